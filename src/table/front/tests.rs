//! The front, with a made-up clock and a program that touches given extents in each tick.

use super::super::{Found, Waiter};
use super::*;

const RESIDENT: usize = 64;

struct Rig {
    table: Table<()>,
    /// How many extents the region has.
    length: usize,
    misses: usize,
    evicted: usize,
    is_watched: bool,
}

impl Rig {
    /// A stream has just written the first `RESIDENT` extents.
    fn new(length: usize) -> Self {
        let table = Table::new(4096, 4096, crate::policy::by_name("clock-dirty").unwrap());
        let mut rig = Self { table, length, misses: 0, evicted: 0, is_watched: true };
        (0..RESIDENT).for_each(|number| rig.load(number * EXTENT));
        rig.table.expect_front();
        rig
    }

    fn load(&mut self, start: usize) {
        let claim = self.table.admit(start..start + EXTENT);
        self.table.settle(claim);
    }

    fn touch(&mut self, offset: usize) {
        if self.table.unit_at(offset).is_some_and(|(_, unit)| unit.is_mapped()) {
            return;
        }
        if let Found::Claimed(claim) = self.table.fault(Waiter { offset, since: 0 }) {
            return self.table.settle(Claim { frame: None, ..claim });
        }
        self.misses += 1;
        self.table.end_lull(offset);
        self.load(offset);
    }

    fn tick(&mut self, touched: impl IntoIterator<Item = usize>) {
        touched.into_iter().for_each(|number| self.touch(number * EXTENT));
        self.table.set_time(self.table.now + FRONT_TICK);
        let probes = self.is_watched.then(|| self.table.probe_front(&[], false)).flatten();
        let Some(probes) = probes else { return self.is_watched = false };
        let (wanted, finished) = self.table.exchange_at_front(&[], |_, start| start < self.length * EXTENT);
        probes.into_iter().for_each(|claim| self.table.settle(Claim { frame: Some(()), ..claim }));
        wanted.into_iter().for_each(|start| self.load(start));
        self.evicted += finished.len();
        finished.into_iter().for_each(|claim| _ = self.table.remove(claim));
        assert!(self.table.unit_count() <= RESIDENT + self.misses);
    }

    /// Works through `extents`, two in a tick, and looks a little ahead.
    fn climb(&mut self, extents: Range<usize>) {
        extents.clone().step_by(2).for_each(|front| self.tick(front..(front + 5).min(extents.end)));
    }
}

#[test]
fn a_rising_front_never_misses_and_nothing_leaves_in_vain() {
    let mut rig = Rig::new(400);
    rig.climb(0..400);
    assert_eq!((rig.misses, rig.evicted), (0, 400 - RESIDENT));
}

#[test]
fn other_programs_keep_their_extents_and_are_soon_left_alone() {
    let mut random = fastrand::Rng::with_seed(1);
    let programs: [&mut dyn FnMut(usize) -> Vec<usize>; 4] = [
        &mut |_| Vec::new(),
        &mut |_| (40..50).collect(),
        &mut |tick| (0..RESIDENT / 2).map(|number| tick % 2 * RESIDENT / 2 + number).collect(),
        &mut |_| (0..40).map(|_| random.usize(..RESIDENT)).collect(),
    ];
    for (number, program) in programs.into_iter().enumerate() {
        let mut rig = Rig::new(400);
        (0..100).for_each(|tick| rig.tick(program(tick)));
        assert_eq!((rig.evicted, rig.is_watched), (0, false), "program {number}");
    }
}

#[test]
fn a_slow_loop_is_mistaken_for_a_front_only_at_first() {
    let mut rig = Rig::new(400);
    let evicted_in_each_pass = [0; 8].map(|_| {
        rig.table.expect_front();
        rig.is_watched = true;
        rig.climb(0..RESIDENT);
        std::mem::take(&mut rig.evicted)
    });
    assert!(evicted_in_each_pass[0] > 0 && evicted_in_each_pass[4..] == [0; 4], "{evicted_in_each_pass:?}");
}
