//! The decisions, on made-up sequences of accesses.

use std::collections::HashMap;

use super::*;

const PAGE: usize = 4096;
const MIB: usize = 1 << 20;
const LEN: usize = 1 << 32;

/// Carries out what a prefetcher decides. Nothing is evicted, although memory is said to be short.
struct Rig {
    prefetcher: Prefetcher,
    table: Table<(), ()>,
    outlook: Outlook,
    is_fresh: bool,
    now: u64,
    /// By offset.
    is_marker: HashMap<usize, bool>,
    misses: usize,
    faults: usize,
}

impl Rig {
    fn new(len: usize, room: usize) -> Self {
        let merges = room >= 16 * MIB;
        Self {
            prefetcher: Prefetcher::new(PAGE, true),
            table: Table::default(),
            outlook: Outlook {
                len,
                span: len,
                room,
                allowance: room,
                is_tight: true,
                allows_whole: merges,
                allows_sizes: merges,
                streamed: 0,
            },
            is_fresh: false,
            now: 0,
            is_marker: HashMap::new(),
            misses: 0,
            faults: 0,
        }
    }

    fn load(&mut self, range: Range<usize>, marker: Option<usize>) {
        for offset in range.step_by(PAGE) {
            self.is_marker.entry(offset).or_insert_with(|| {
                let claim = self.table.admit(offset..offset + PAGE);
                self.table.settle(claim);
                marker == Some(offset)
            });
        }
    }

    fn miss(&mut self, access: Access) -> Option<Progress> {
        let Plan { reach, stream, followers, .. } =
            self.prefetcher.plan(access, self.is_fresh, &self.table, self.outlook);
        let page = access.offset..access.offset + PAGE;
        let range = match reach {
            Reach::Page => page,
            Reach::Cluster(len) => cluster(page.start..page.start + len, &self.table),
            Reach::Block(len) => block(page, len, &(0..self.outlook.span), &self.table),
            Reach::Extent => extent_of(page.start),
        };
        followers.into_iter().chain([range]).for_each(|range| self.load(range, None));
        self.misses += 1;
        stream
    }

    fn touch(&mut self, page: usize) {
        let access = Access { offset: page * PAGE, is_write: false, time: self.now };
        let progress = match self.is_marker.get_mut(&access.offset).map(std::mem::take) {
            Some(false) => return,
            Some(true) => self.prefetcher.follow(access, self.outlook),
            None => self.miss(access),
        };
        self.faults += 1;
        let Some(Progress { wanted, marker_every, covered, .. }) = progress else { return };
        self.outlook.streamed += covered as u64;
        for range in wanted.ranges(0..self.outlook.span).filter(|range| !range.is_empty()) {
            let is_marked = (range.start / wanted.step.unsigned_abs()).is_multiple_of(marker_every);
            let mut absent = range.clone().step_by(PAGE).filter(|page| !self.is_marker.contains_key(page));
            let leading = if wanted.step < 0 { absent.next_back() } else { absent.next() };
            self.load(range, leading.filter(|_| is_marked));
        }
    }

    /// Returns the misses and the pages that were loaded.
    fn play(&mut self, pages: impl Iterator<Item = usize>) -> (usize, usize) {
        let before = (self.misses, self.is_marker.len());
        pages.for_each(|page| self.touch(page));
        (self.misses - before.0, self.is_marker.len() - before.1)
    }

    fn is_in_window(&self, page: usize, now: u64) -> bool {
        self.prefetcher.is_in_window(&(page * PAGE..(page + 1) * PAGE), now)
    }
}

fn random_pages(seed: u64, len: usize, count: usize) -> impl Iterator<Item = usize> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(move |_| random.usize(..len / PAGE))
}

#[test]
fn streams_stop_missing_once_recognised() {
    for room in [256 * MIB, 8 * MIB] {
        let misses = |pages: &mut dyn Iterator<Item = usize>| Rig::new(LEN, room).play(pages).0;
        assert_eq!(misses(&mut (100..50_000)), 3, "forward");
        assert_eq!(misses(&mut (100..50_000).rev()), 3, "backward");
        assert_eq!(misses(&mut (7..900_000).step_by(101)), 4, "strided");
        assert_eq!(misses(&mut (7..900_000).step_by(101).rev()), 4, "strided backward");
    }
}

#[test]
fn a_stream_reads_ahead_only_what_its_speed_calls_for() {
    let mut rig = Rig::new(LEN, 256 * MIB);
    let mut pages = 0..;
    let mut window_at = |bytes_a_second: usize, seconds: usize| {
        for page in pages.by_ref().take(seconds * bytes_a_second / PAGE) {
            rig.now += (1_000_000_000 * PAGE / bytes_a_second) as u64;
            rig.touch(page);
        }
        assert_eq!(rig.prefetcher.window_bytes(rig.now + 1_000_000_000), 0);
        rig.prefetcher.window_bytes(rig.now)
    };
    assert_eq!(window_at(16 * MIB, 2), 8 * MIB);
    assert_eq!(window_at(512 * MIB, 1), 22 * MIB);
}

#[test]
fn a_stream_is_located_until_it_stops() {
    for step in [1, -1] {
        let mut rig = Rig::new(LEN, 256 * MIB);
        let page = |count: isize| (100_000 + step * count) as usize;
        rig.play((0..=5000).map(page));
        let found = [0, 5000, 8000, 20_000].map(|count| rig.is_in_window(page(count), 0));
        assert_eq!(found, [false, true, true, false]);
        assert!(!rig.is_in_window(page(5000), 100_000_000));
    }
}

#[test]
fn interleaved_streams_are_told_apart() {
    let pages = (0..10_000).flat_map(|step| [step, 100_003 - step, 200_017 + step, 300_000 + 37 * step]);
    assert_eq!(Rig::new(LEN, 256 * MIB).play(pages).0, 3 + 3 + 3 + 4);
}

#[test]
fn hundreds_of_streams_share_the_room() {
    for count in [80, 200] {
        let mut rig = Rig::new(LEN, 256 * MIB);
        let starts: Vec<_> = random_pages(1, 256 * PAGE, count).zip((0..).step_by(1024)).collect();
        let (misses, _) = rig.play((0..400).flat_map(|step| starts.iter().map(move |(a, b)| a + b + step)));
        assert!(misses <= 5 * count && rig.faults < 30 * count, "{misses} misses, {} faults", rig.faults);
        assert!(rig.prefetcher.window_bytes(0) <= 192 * MIB, "{}", rig.prefetcher.window_bytes(0));
    }
}

#[test]
fn thousands_of_runs_in_a_fixed_order_seldom_miss_and_those_that_end_cost_little() {
    for direction in [1, -1] {
        let mut rig = Rig::new(LEN, 256 * MIB);
        let starts: Vec<_> = random_pages(1, 16 * PAGE, 5000).zip((200..).step_by(200)).collect();
        let mut walk = |steps: Range<isize>, runs: usize| {
            let page =
                |step: isize| move |(a, b): &(usize, usize)| (a + b).wrapping_add_signed(direction * step);
            rig.play(steps.flat_map(|step| starts[..runs].iter().map(page(step))))
        };
        walk(0..8, 5000);
        let (misses, loaded) = walk(8..24, 5000);
        assert!(misses < 16 * 5000 / 20 && loaded < 20 * 5000, "{misses} misses loaded {loaded}");
        walk(24..100, 1000);
        let (_, loaded) = walk(100..150, 1000);
        assert!(loaded < 2 * 50 * 1000, "{loaded} for a fifth of them");
    }
}

#[test]
fn a_sparse_sweep_does_not_keep_a_dense_stream_going() {
    let mut rig = Rig::new(LEN, 256 * MIB);
    let mut random = fastrand::Rng::with_seed(1);
    rig.play(0..10_000);
    let (_, loaded) = rig.play((10_000..500_000).step_by(100).map(|page| page + random.usize(..90)));
    assert!(loaded < 50_000, "{loaded}");
}

#[test]
fn a_stride_is_no_burst_even_where_bursts_have_paid() {
    let mut rig = Rig::new(LEN, 256 * MIB);
    let mut pages = Vec::from_iter(0..EXTENT / PAGE);
    fastrand::Rng::with_seed(1).shuffle(&mut pages);
    let misses_in = |extent: usize| rig.play(pages.iter().map(|page| extent * EXTENT / PAGE + page)).0;
    let misses = [0, 30, 10, 70, 20, 50].map(misses_in);
    assert!(misses[0] > 50 && misses[5] == 4, "bursts should have come to pay: {misses:?}");
    let (misses, loaded) = rig.play((102_400..121_400).step_by(19));
    assert!(misses <= 4 && loaded < 1100, "{misses} misses loaded {loaded}");
}

#[test]
fn clusters_are_loaded_only_while_misses_come_in_them() {
    let mut rig = Rig::new(16 * LEN, 256 * MIB);
    let mut records = |seed, pages: usize| {
        rig.play(random_pages(seed, 16 * LEN - MIB, 1000).flat_map(|start| start..start + pages))
    };
    assert_eq!(records(1, 1), (1000, 1000));
    let (misses, loaded) = records(2, 2);
    assert!(misses < 1150 && loaded < 2100, "{misses} misses loaded {loaded}");
    let (misses, loaded) = records(3, 8);
    assert!(misses < 1500 && loaded < 9000, "{misses} misses loaded {loaded}");
    records(4, 1);
    assert!(records(5, 1).1 < 1050);
}

#[test]
fn a_scan_that_begins_in_clusters_is_dense() {
    let mut rig = Rig::new(LEN, 256 * MIB);
    rig.play(random_pages(1, LEN / 2, 200).flat_map(|start| start..start + 4));
    assert!(rig.play(LEN / 2 / PAGE + 77..LEN / 2 / PAGE + 20_000).0 <= 4);
}

#[test]
fn random_access_loads_little_else() {
    for (len, room, count) in [(LEN, 256 * MIB, 50_000), (64 * MIB, 8 * MIB, 2000), (4 * MIB, MIB, 200)] {
        let (misses, loaded) = Rig::new(len, room).play(random_pages(1, len, count));
        assert!(loaded <= misses + misses / 20, "{misses} misses loaded {loaded} of {len}");
    }
}

#[test]
fn binary_searches_load_little_else() {
    let probes = random_pages(1, LEN, 3000).flat_map(|wanted| {
        (1..=(LEN / PAGE).ilog2()).rev().map(move |level| wanted >> level << level | 1 << (level - 1))
    });
    let (misses, loaded) = Rig::new(LEN, 256 * MIB).play(probes);
    assert!(loaded < misses + misses / 5, "{misses} misses loaded {loaded}");
}

#[test]
fn first_touches_come_in_growing_blocks_while_there_is_room() {
    for (is_tight, expected) in [(false, 1..8), (true, 50..513)] {
        let mut rig = Rig::new(LEN, 256 * MIB);
        let mut pages = Vec::from_iter(0..EXTENT / PAGE);
        (rig.is_fresh, rig.outlook.is_tight) = (true, is_tight);
        fastrand::Rng::with_seed(1).shuffle(&mut pages);
        let (misses, _) = rig.play(pages.into_iter());
        assert!(expected.contains(&misses), "{misses} misses");
    }
}

#[test]
fn a_random_miss_does_not_revive_a_stream_that_has_stopped() {
    let mut rig = Rig::new(LEN, 256 * MIB);
    rig.play(0..50_000);
    let marker = rig.is_marker.iter().filter(|&(_, &is_marker)| is_marker).map(|(&offset, _)| offset).min();
    let far_in = Access { offset: marker.unwrap() + MIB, is_write: false, time: rig.now };
    let much_later = Access { time: rig.now + 60_000_000_000, ..far_in };
    assert!(rig.prefetcher.follow(much_later, rig.outlook).is_none());
    assert!(rig.prefetcher.follow(far_in, rig.outlook).is_some());
}
