//! The decisions, driven by made-up traces.

use super::*;
use crate::base::{EXTENT, MILLISECOND};
use crate::control::Replacement;

const PAGE: usize = 4096;
/// In extents.
const ROOM: usize = 48;

fn batch(bytes: usize, is_urgent: bool) -> Batch {
    Batch { bytes, largest_block: 16 * PAGE, is_urgent }
}

struct Rig {
    set: ResidentSet<()>,
    replacer: Replacer,
    streams: u32,
}

impl Rig {
    fn new(drops_behind: bool) -> Self {
        let set =
            ResidentSet::new(PAGE, crate::policy::by_name("clock-dirty").unwrap(), ROOM * EXTENT, false);
        Self { set, replacer: Replacer::new(drops_behind, true), streams: 0 }
    }

    /// Does what the engine would for a reference to the unit `range`. Returns whether it missed.
    fn touch(&mut self, range: Range<usize>, streamed: bool) -> bool {
        let Self { set, replacer, .. } = self;
        set.set_time(set.now() + MILLISECOND);
        if let Some((start, unit)) = set.unit_at(range.start) {
            if !unit.is_mapped() {
                replacer.note_reference(set, start);
                let mut claim = set.claim(start).unwrap();
                claim.frame = None;
                set.settle(claim);
            }
            return false;
        }
        while set.totals().resident + range.len() > ROOM * EXTENT {
            let victims = replacer.take_victims(set, batch(range.len(), false), &Shield::default());
            victims.into_iter().for_each(|victim| _ = set.remove(victim));
            for mut sample in replacer.take_samples(set, &Shield::default(), false) {
                sample.frame = Some(());
                set.settle(sample);
            }
        }
        let claim = set.admit(range);
        if streamed {
            set.mark_streamed(&claim, false);
        }
        set.settle(claim);
        true
    }

    /// One stream over these extents. Returns how many missed.
    fn scan(&mut self, extents: Range<usize>) -> usize {
        self.streams += 1;
        let pass = Pass { stream: self.streams, is_final: true, room: ROOM * EXTENT };
        let step = |number: &usize| {
            let range = number * EXTENT..(number + 1) * EXTENT;
            let missed = self.touch(range.clone(), true);
            self.replacer.note_pass(&mut self.set, pass, range);
            missed
        };
        extents.filter(step).count()
    }

    fn resident_among(&self, extents: Range<usize>) -> usize {
        self.set.units_in(extents.start * EXTENT..extents.end * EXTENT).count()
    }
}

#[test]
fn dropping_behind_keeps_the_start_of_a_loop() {
    let misses = |drops_behind| {
        let mut rig = Rig::new(drops_behind);
        [0; 5].map(|_| rig.scan(0..60))[1..].iter().sum::<usize>() / 4
    };
    assert!(misses(true) < 60 - ROOM + 8, "{}", misses(true));
    assert_eq!(misses(false), 60);
}

#[test]
fn a_scan_leaves_the_rest_alone_but_a_new_loop_gets_in() {
    let mut rig = Rig::new(true);
    (0..40).for_each(|number| _ = rig.touch(number * EXTENT..(number + 1) * EXTENT, false));
    rig.scan(100..400);
    assert_eq!(rig.resident_among(0..40), 40);
    assert_eq!([0; 5].map(|_| rig.scan(500..530))[4], 0);
}

#[test]
fn read_ahead_outlasts_a_newer_page_only_while_its_stream_moves() {
    for (window, victim) in [(Some(0..4 * EXTENT), 9 * EXTENT), (None, EXTENT)] {
        let mut rig = Rig::new(true);
        rig.touch(EXTENT..2 * EXTENT, true);
        rig.touch(9 * EXTENT..9 * EXTENT + PAGE, false);
        let is_in_window =
            |range: &Range<usize>, _| window.as_ref().is_some_and(|it| it.contains(&range.start));
        let shield = Shield { is_in_window: &is_in_window, ..Shield::default() };
        assert_eq!(rig.replacer.take_victims(&mut rig.set, batch(PAGE, false), &shield)[0].offset(), victim);
    }
}

#[test]
fn extents_with_one_hot_page_each_make_way_for_single_pages() {
    let mut rig = Rig::new(true);
    (0..ROOM).for_each(|number| _ = rig.touch(number * EXTENT..(number + 1) * EXTENT, false));
    let mut misses_in_a_pass = || {
        // Ten extents' worth of pages elsewhere, with the first page of every extent in between.
        let others = (100 * EXTENT..110 * EXTENT).step_by(PAGE);
        let offsets = others.zip((0..ROOM * EXTENT).step_by(EXTENT).cycle()).flat_map(<[_; 2]>::from);
        let touch = |&offset: &usize| {
            let missed = rig.touch(offset..offset + PAGE, false);
            rig.replacer.note_stray_miss(usize::from(missed) * PAGE);
            missed
        };
        offsets.filter(touch).count()
    };
    assert_eq!([0; 4].map(|_| misses_in_a_pass())[3], 0);
}

#[test]
fn the_tokens_pages_stay_however_urgent_the_need() {
    let mut rig = Rig::new(true);
    (0..8).for_each(|page| _ = rig.touch(page * PAGE..(page + 1) * PAGE, false));
    let shield = Shield { token_pages: vec![0, 5 * PAGE], ..Shield::default() };
    let victims = rig.replacer.take_victims(&mut rig.set, batch(EXTENT, true), &shield);
    assert_eq!(Vec::from_iter(victims.iter().map(|claim| claim.offset() / PAGE)), [1, 2, 3, 4, 6, 7]);
}

#[test]
fn donors_come_in_the_order_of_the_mode() {
    let standings = [
        Standing { priority: 1, last_use: 30, excess: 8, surplus: 64, is_empty: false },
        Standing { priority: 2, last_use: 10, excess: -4, surplus: 64, is_empty: false },
        Standing { priority: 0, last_use: 20, excess: 2, surplus: 64, is_empty: false },
        Standing { priority: -9, last_use: 1, excess: 99, surplus: 0, is_empty: false },
        Standing { is_empty: true, ..Standing::default() },
    ];
    for (mode, expected) in [
        (Replacement::Local, [(1, 8), (3, 2), (2, 64), (4, 0)]),
        (Replacement::Global, [(2, 64), (3, 64), (1, 64), (4, 0)]),
        (Replacement::Priority, [(3, 64), (1, 64), (2, 64), (4, 0)]),
    ] {
        let mut donors = Donors::new(mode);
        (1..).zip(standings).for_each(|(id, standing)| donors.update(id, Some(standing)));
        assert_eq!(Vec::from_iter(donors.in_order()), expected, "{mode:?}");
        donors.update(3, None);
        assert_eq!([0; 4].map(|_| donors.next_bystander().unwrap()), [1, 2, 4, 1]);
    }
}

/// Loose pages in a room of `LOOSE_ROOM` extents. Every page is changed.
struct LooseRig {
    set: ResidentSet<()>,
    replacer: Replacer,
    misses: usize,
}

const LOOSE_ROOM: usize = 45;

impl LooseRig {
    fn new() -> Self {
        let set = ResidentSet::new(PAGE, crate::policy::by_name("clock-dirty").unwrap(), 0, true);
        Self { set, replacer: Replacer::new(true, true), misses: 0 }
    }

    /// Returns whether it was a miss.
    fn touch(&mut self, range: Range<usize>) -> bool {
        if self.set.overlaps(range.clone()) {
            return false;
        }
        while self.set.totals().resident + range.len() > LOOSE_ROOM * EXTENT {
            for victim in self.replacer.take_victims(&mut self.set, batch(EXTENT, false), &Shield::default())
            {
                self.set.remove(victim);
            }
        }
        self.misses += range.len() / PAGE;
        let mut claim = self.set.admit(range);
        claim.dirty.note_write();
        self.set.settle(claim);
        true
    }
}

#[test]
fn a_walk_that_is_a_tenth_too_long_misses_little_more_than_that() {
    const STEP: usize = 16 * PAGE;
    let len = 50 * EXTENT;
    let mut rig = LooseRig::new();
    for pass in 0..10 {
        for start in (0..len).step_by(STEP) {
            if rig.touch(start..start + STEP) {
                rig.replacer.note_walk(start);
            }
        }
        rig.misses *= usize::from(pass > 0);
    }
    assert_eq!(rig.set.unit_count(), 0);
    assert!(rig.misses / 9 < len / PAGE / 4, "{} in each pass", rig.misses / 9);
}

#[test]
fn hot_loose_pages_are_spared_for_most_laps() {
    let hot = || (0..LOOSE_ROOM).map(|extent| extent * EXTENT..extent * EXTENT + PAGE);
    let hot_misses = |is_told: bool| {
        let mut rig = LooseRig::new();
        let mut random = fastrand::Rng::with_seed(1);
        let mut misses = 0;
        for _ in 0..4000 {
            for page in (0..128).map(|_| random.usize(..2 * LOOSE_ROOM * EXTENT / PAGE) * PAGE) {
                rig.touch(page..page + PAGE);
            }
            for page in hot() {
                let has_missed = rig.touch(page.clone());
                misses += usize::from(has_missed);
                if has_missed && is_told {
                    rig.replacer.note_hot(page);
                }
            }
        }
        misses
    };
    assert!(hot_misses(true) < hot_misses(false) / 2);
}

#[test]
fn loose_pages_that_are_busy_or_the_tokens_stay_and_their_neighbours_go() {
    let mut rig = LooseRig::new();
    rig.touch(0..16 * PAGE);
    let is_busy = |pages: &Range<usize>| pages.contains(&(9 * PAGE));
    let shield = Shield { token_pages: vec![2 * PAGE], is_busy: &is_busy, ..Shield::default() };
    for victim in rig.replacer.take_victims(&mut rig.set, batch(EXTENT, true), &shield) {
        rig.set.remove(victim);
    }
    assert!(rig.set.loose().runs(0..EXTENT).eq([2 * PAGE..3 * PAGE, 9 * PAGE..10 * PAGE]));
}
