//! Random programs, on each mechanism and each kind of kernel.

use std::sync::Arc;

use super::job::Setting;
use super::program::{self, EXTENT_PAGES, Shape};
use super::task::Task;
use crate::base::mechanism::Mechanism::{self, HugePages, PageMove, PageTableReclaim, SignalFaults};
use crate::sim::kernel::Quirks;
use crate::sim::seeds::{self, Events, Report};
use crate::sys::sched::now;

/// What a job has in a default container.
const PROTECTION: &[Mechanism] = &[SignalFaults, HugePages];
const MOVES: &[Mechanism] = &[PageMove, HugePages, PageTableReclaim];
const COPIES: &[Mechanism] = &[];

/// What must have happened to paged memory in a few runs of any scenario of small mappings.
const CALLS: &[&str] = &[
    "evicted",
    "pinned",
    "visited",
    "unmapped",
    "emptied",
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
            shape: Shape { pages: 640, longest: 64, longest_run: 64, threads: 3, steps: 60, fork_every: 100 },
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
        Self { setting: Setting { budget: 20 << 20, ..setting }, shape }
    }

    /// Small mappings amid extents that have been filled and evicted whole, as under an allocator that decommits.
    fn parts_of_extents(mechanisms: &'static [Mechanism]) -> Self {
        let Self { setting, shape } = Self::extents(mechanisms);
        Self { setting, shape: Shape { pages: 24 * EXTENT_PAGES, longest: 256, longest_run: 256, ..shape } }
    }

    fn with(self, change: impl FnOnce(&mut Setting)) -> Self {
        let mut setting = self.setting;
        change(&mut setting);
        Self { setting, ..self }
    }

    fn run(self, seed: u64) -> Result<Report, String> {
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
    Scenario::pages(PROTECTION).check(12, &events);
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
fn a_compressed_tier_on_a_disk_that_fills_up() {
    for mechanisms in [PROTECTION, MOVES] {
        let tiered = Scenario::pages(mechanisms)
            .with(|setting| (setting.has_tier, setting.budget) = (true, 448 << 10));
        tiered.check(6, &["hit in the tier", "write from the heap", "forked with stored pages"]);
        tiered.with(|setting| setting.failures.writes = true).check(12, &["failed write"]);
    }
}

#[test]
fn forks_that_share_pages_are_throttled() {
    for mechanisms in [PROTECTION, MOVES] {
        let mut scenario = Scenario::pages(mechanisms).with(|setting| setting.budget = 2 << 20);
        scenario.shape.fork_every = 40;
        scenario.check(6, &["forked with shared pages", "throttled"]);
    }
}

#[test]
fn what_is_loaded_before_a_fork_is_not_allowed_again_after_it() {
    for mechanisms in [PROTECTION, MOVES] {
        let Scenario { setting, shape } = Scenario::pages(mechanisms);
        let play = move || {
            let task = Arc::new(Task::new(setting, shape.pages));
            program::fill(&task, shape);
            program::run(&task, Shape { fork_every: u32::MAX, ..shape });
            let throttle = &task.job.throttle;
            assert!(!throttle.is_engaged(now()) && task.job.loaded_bytes() > 0);
            assert_eq!(throttle.taken(), task.job.loaded_bytes());
            Events::new()
        };
        seeds::check(|seed| seeds::run(seed, play), 2, &[]);
    }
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
