//! Random programs, on each mechanism and each kind of kernel.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::job::Setting;
use super::program::{self, EXTENT_PAGES, Shape};
use super::task::Task;
use super::tree::Limit;
use crate::base::mechanism::Mechanism::{
    self, GuardPages, HugePages, PageMove, PageTableReclaim, SignalFaults,
};
use crate::sim::kernel::{PAGE, Quirks};
use crate::sim::seeds::{self, Report};
use crate::sys::memory::READ_WRITE;
use crate::sys::sched::{self, sleep};

/// What a job has in a default container.
const PROTECTION: &[Mechanism] = &[SignalFaults, HugePages, GuardPages];
/// The same before Linux 6.13.
const HIDING: &[Mechanism] = &[SignalFaults, HugePages];
const MOVES: &[Mechanism] = &[PageMove, HugePages, PageTableReclaim];
const COPIES: &[Mechanism] = &[];

/// What must have happened to paged memory in a few runs of any scenario of small mappings.
const CALLS: &[&str] = &[
    "evicted",
    "pinned",
    "visited",
    "unmapped",
    "unmapped without a trip",
    "emptied",
    "emptied without a trip",
    "protected",
    "resized",
    "moved",
    "replaced while in use",
    "the program's own SIGSEGV",
    "forked with stored pages",
];

#[derive(Clone, Copy)]
struct Scenario {
    setting: Setting,
    shape: Shape,
}

impl Scenario {
    /// Many small mappings.
    fn pages(mechanisms: &'static [Mechanism]) -> Self {
        let quirks = Quirks { refuses_calls: true, ..Quirks::default() };
        Self {
            setting: Setting { quirks, ..Setting::new(mechanisms) },
            shape: Shape {
                pages: 640,
                longest: 64,
                longest_run: 64,
                threads: 3,
                steps: 60,
                fork_every: 100,
                most_forks: usize::MAX,
            },
        }
    }

    /// Large mappings with a page here and there, so that extents empty and lose their page tables.
    fn sparse(mechanisms: &'static [Mechanism]) -> Self {
        let Self { setting, shape } = Self::pages(mechanisms);
        Self {
            setting,
            shape: Shape { pages: 12 * EXTENT_PAGES, longest: 2 * EXTENT_PAGES, longest_run: 16, ..shape },
        }
    }

    /// Extents that are filled, and so move whole.
    fn extents(mechanisms: &'static [Mechanism]) -> Self {
        let Self { setting, shape } = Self::sparse(mechanisms);
        let shape = Shape { pages: 20 * EXTENT_PAGES, longest_run: shape.longest, steps: 40, ..shape };
        Self { setting: Setting { limit: Limit::ForEach(20 << 20), ..setting }, shape }
    }

    /// Small mappings amid extents that have been filled and evicted whole, as under an allocator that decommits.
    fn parts_of_extents(mechanisms: &'static [Mechanism]) -> Self {
        let Self { setting, shape } = Self::extents(mechanisms);
        Self { setting, shape: Shape { pages: 24 * EXTENT_PAGES, longest: 256, longest_run: 256, ..shape } }
    }

    /// A few forks that grow together in `room` pages, with no supervisor.
    fn bounded(mechanisms: &'static [Mechanism], room: usize) -> Self {
        let Self { setting, shape } = Self::pages(mechanisms);
        Self {
            setting: Setting { limit: Limit::Fixed { room: room * PAGE, enforced: room * PAGE }, ..setting },
            shape: Shape { steps: 96, fork_every: 20, most_forks: 3, ..shape },
        }
    }

    fn with(self, change: impl FnOnce(&mut Setting)) -> Self {
        let mut setting = self.setting;
        change(&mut setting);
        Self { setting, ..self }
    }

    /// A job has a tier unless it is told not to, so two runs in three get one.
    fn run(mut self, seed: u64) -> Result<Report, String> {
        self.setting.has_tier |= !seed.is_multiple_of(3);
        seeds::run(seed, move || {
            let task = Arc::new(Task::new(self.setting, self.shape.pages));
            program::fill(&task, self.shape);
            program::run(&task, self.shape);
            std::mem::take(&mut task.kernel.tables().events)
        })
    }

    #[track_caller]
    fn check(self, count: u64, events: &[&str]) {
        seeds::check(|seed| self.run(seed), count, events);
    }
}

#[test]
fn a_seed_fixes_the_run() {
    for mechanisms in [PROTECTION, MOVES] {
        let scenario = Scenario::pages(mechanisms).with(|setting| setting.has_tier = true);
        assert_eq!(scenario.run(1), scenario.run(1));
        assert_ne!(scenario.run(1), scenario.run(2));
    }
}

#[test]
fn small_mappings_by_protection() {
    let events = [CALLS, &["moved in parts", "not moved", "refused after unmapping"]].concat();
    Scenario::pages(PROTECTION)
        .check(9, &[&events[..], &["stopped by a guard", "protected halfway", "filled in place"]].concat());
    Scenario::pages(HIDING).check(6, &["evicted", "filled in place"]);
}

#[test]
fn small_mappings_by_userfaultfd() {
    Scenario::pages(MOVES).check(6, &[CALLS, &["refused during a remap"]].concat());
    Scenario::pages(COPIES).check(6, CALLS);
}

#[test]
fn sparse_mappings_by_protection() {
    Scenario::sparse(PROTECTION).check(15, &["evicted"]);
}

#[test]
fn sparse_mappings_by_userfaultfd() {
    Scenario::sparse(MOVES).check(3, &["evicted"]);
    Scenario::sparse(COPIES).check(3, &["evicted"]);
}

#[test]
fn whole_extents_by_protection() {
    Scenario::extents(PROTECTION).check(4, &["evicted", "a VMA left bare"]);
}

#[test]
fn parts_of_extents_by_protection() {
    Scenario::parts_of_extents(PROTECTION).check(4, &["a VMA left bare"]);
}

#[test]
fn whole_extents_by_userfaultfd() {
    Scenario::extents(MOVES).check(2, &["evicted", "huge move"]);
}

#[test]
fn small_discards_in_an_extent_take_one_trip_at_most() {
    for mechanisms in [PROTECTION, MOVES] {
        let Scenario { setting, shape } = Scenario::extents(mechanisms);
        let play = move || {
            let task = Arc::new(Task::new(setting, shape.pages));
            let supervisor = task.start_supervisor();
            task.job.tree.tighten();
            let pages = 0..12 * EXTENT_PAGES;
            while task.mmap(Some(0), pages.len(), READ_WRITE).is_err() {}
            pages.clone().for_each(|page| task.access(1, page, true));
            sleep(Duration::from_millis(200));
            for extent in pages.step_by(EXTENT_PAGES) {
                let resident = || task.space.pager().unwrap().engine().stats(None).resident_bytes;
                let resident_before = resident();
                let trips_before = task.trips.load(Relaxed);
                for start in (extent + 1..extent + 64).step_by(8) {
                    task.dontneed(start..start + 3).unwrap();
                }
                let trips = task.trips.load(Relaxed) - trips_before;
                assert!(trips <= 1);
                if trips == 0 && resident() < resident_before {
                    task.note("resident pages emptied without a trip");
                }
            }
            task.check_all();
            task.exit();
            supervisor.join().unwrap();
            std::mem::take(&mut task.kernel.tables().events)
        };
        seeds::check(|seed| seeds::run(seed, play), 2, &["resident pages emptied without a trip"]);
    }
}

#[test]
fn a_table_that_threads_fill_at_random_does_not_fault_for_each_page() {
    for mechanisms in [PROTECTION, HIDING, MOVES] {
        let Scenario { setting, shape } =
            Scenario::extents(mechanisms).with(|setting| setting.has_tier = true);
        let play = move |seed| {
            let task = Arc::new(Task::new(setting, shape.pages));
            let supervisor = task.start_supervisor();
            task.job.tree.tighten();
            let ballast = 0..12 * EXTENT_PAGES;
            let table = ballast.end..ballast.end + 2 * EXTENT_PAGES;
            for pages in [&ballast, &table] {
                while task.mmap(Some(pages.start), pages.len(), READ_WRITE).is_err() {}
            }
            ballast.for_each(|page| task.access(1, page, true));
            let zero_faults = || task.space.pager().unwrap().engine().stats(None).zero_faults as usize;
            let before = zero_faults();
            let mut pages = Vec::from_iter(table.clone());
            fastrand::Rng::with_seed(seed).shuffle(&mut pages);
            let halves = pages.chunks(pages.len() / 2).map(<[_]>::to_vec);
            let fill = |(thread, half): (u32, Vec<usize>)| {
                let task = task.clone();
                let work = move || half.into_iter().for_each(|page| task.access(thread, page, true));
                sched::start("filler", work).unwrap()
            };
            let fillers: Vec<_> = (2..).zip(halves).map(fill).collect();
            fillers.into_iter().for_each(|filler| filler.join().unwrap());
            // Once the evictor has had some of an extent, its holes are filled singly.
            if (1..table.len() / 4).contains(&(zero_faults() - before)) {
                task.note("filled in few faults");
            }
            task.check_all();
            task.exit();
            supervisor.join().unwrap();
            std::mem::take(&mut task.kernel.tables().events)
        };
        seeds::check(|seed| seeds::run(seed, move || play(seed)), 2, &["filled in few faults"]);
    }
}

#[test]
fn a_compressed_tier_on_a_disk_that_fills_up() {
    for mechanisms in [PROTECTION, MOVES] {
        let tiered = Scenario::pages(mechanisms)
            .with(|setting| (setting.has_tier, setting.limit) = (true, Limit::ForEach(448 << 10)));
        tiered.check(6, &["hit in the tier", "write from the heap", "forked with stored pages"]);
        tiered.with(|setting| setting.failures.writes = true).check(12, &["failed write"]);
    }
}

#[test]
fn threads_and_forks_keep_to_their_credit_without_a_supervisor() {
    for mechanisms in [PROTECTION, MOVES] {
        let events = ["stopped at a gate", "forked behind gates", "copies audited", "nudged", "evicted"];
        Scenario::bounded(mechanisms, 800).check(6, &events);
        Scenario::bounded(mechanisms, 520).check(3, &["forked with stored pages", "evicted"]);
    }
}

#[test]
fn a_job_that_fits_gets_no_pager_however_it_forks() {
    let scenario = Scenario::bounded(PROTECTION, 3000);
    scenario.check(3, &["stopped at a gate", "forked behind gates"]);
    assert!(!scenario.run(0).unwrap().events.contains_key("pinned"));
}

#[test]
fn growth_beyond_the_limit_is_noticed() {
    let limit = Limit::Fixed { room: 1600 * PAGE, enforced: 600 * PAGE };
    let scenario = Scenario::bounded(PROTECTION, 0).with(|setting| setting.limit = limit);
    seeds::fails(|seed| scenario.run(seed), "beyond the limit");
}

#[test]
fn a_kernel_that_moves_several_vmas_at_once() {
    for mechanisms in [PROTECTION, COPIES] {
        Scenario::pages(mechanisms)
            .with(|setting| setting.quirks.moves_several_vmas = true)
            .check(6, &["moved"]);
    }
}

#[test]
fn a_kernel_that_will_not_force_its_way_into_pages() {
    Scenario::pages(PROTECTION)
        .with(|setting| setting.quirks.is_sandboxed = true)
        .check(6, &["filled elsewhere"]);
}

#[test]
fn a_restless_kernel() {
    let restless = |setting: &mut Setting| setting.quirks = Quirks { merges: false, ..Quirks::RESTLESS };
    Scenario::pages(MOVES).with(restless).check(6, &["uncounted move", "short call"]);
}

#[test]
fn a_lost_write_is_noticed() {
    let scenario = Scenario::pages(COPIES).with(|setting| setting.quirks.forgets_protection = true);
    seeds::fails(|seed| scenario.run(seed), "wrong byte");
}
