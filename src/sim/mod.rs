//! The whole engine, threads and all, on a simulated kernel and store.
//!
//! A seed fixes the program, the order in which threads run, and when the kernel and the store misbehave.
//! `PAGETIDE_SIM_SEEDS=7..8` repeats one run, and a longer range searches further.

pub mod kernel;
mod mm;
pub mod process;
mod program;
pub mod seeds;
mod stir;
pub mod store;
mod tier;
mod vma_tree;
mod world;

use self::kernel::{PAGE, Quirks};
use self::store::Failures;
use self::world::{Scenario, run};
use crate::base::mechanism::Mechanism::{HugePages, PageMove, PageTableReclaim};
use crate::base::settings::OnWriteError;
use crate::control::Replacement;

#[track_caller]
fn check(scenario: Scenario, seeds: u64, events: &[&str]) {
    seeds::check(|seed| run(scenario, seed), seeds, events);
}

#[track_caller]
fn fails(scenario: Scenario, with: &str) {
    seeds::fails(|seed| run(scenario, seed), with);
}

fn pages() -> Scenario {
    Scenario::default()
}

fn extents() -> Scenario {
    Scenario { budget: 20 << 20, len: 14 << 20, steps: 40, ..pages() }
}

fn copying(scenario: Scenario) -> Scenario {
    Scenario { mechanisms: &[PageTableReclaim], ..scenario }
}

fn with(quirks: Quirks, scenario: Scenario) -> Scenario {
    Scenario { quirks, ..scenario }
}

#[test]
fn a_seed_fixes_the_run() {
    let scenario = with(Quirks::RESTLESS, pages());
    assert_eq!(run(scenario, 1), run(scenario, 1));
    assert_ne!(run(scenario, 1), run(scenario, 2));
}

#[test]
fn a_quiet_kernel() {
    check(pages(), 10, &["stall", "flush", "pin", "direct I/O", "moved to grow"]);
    check(copying(pages()), 10, &["stall"]);
    check(extents(), 2, &["huge move"]);
    check(copying(extents()), 2, &[]);
}

#[test]
fn every_thread_advances_in_the_smallest_budget() {
    check(Scenario { budget: 256 << 10, threads: 24, steps: 15, ..pages() }, 6, &["stall"]);
}

#[test]
fn every_way_of_choosing_a_region() {
    for replacement in [Replacement::Global, Replacement::Priority] {
        check(Scenario { replacement, ..pages() }, 5, &["stall"]);
    }
}

#[test]
fn a_budget_that_is_granted_from_outside() {
    check(Scenario { grant_wanders: true, ..pages() }, 6, &["new grant"]);
}

#[test]
fn moves_that_the_kernel_does_not_count() {
    let quirks = Quirks { uncounted_moves: true, short_calls: true, ..Quirks::default() };
    check(with(quirks, pages()), 6, &["uncounted move", "short call"]);
    check(with(quirks, extents()), 2, &["uncounted move"]);
}

#[test]
fn a_migrating_huge_page_that_is_said_to_be_absent() {
    check(with(Quirks { migrates: true, ..Quirks::default() }, extents()), 2, &["absent while migrating"]);
}

#[test]
fn a_migrating_huge_page_that_would_crash_the_kernel() {
    let quirks = Quirks { migrates: true, crashes_on_migration: true, ..Quirks::default() };
    check(with(quirks, extents()), 2, &["migration seen"]);
    fails(Scenario { knows_flaws: false, ..with(quirks, extents()) }, "kernel crash");
}

#[test]
fn pages_in_the_kernels_own_swap() {
    let quirks = Quirks { swaps: true, ..Quirks::default() };
    check(with(quirks, pages()), 10, &["protection carried along", "swapped page taken for a hole", "busy"]);
    check(with(quirks, copying(pages())), 6, &["swapped page taken for a hole"]);
    check(with(quirks, extents()), 2, &["protection carried along"]);
}

#[test]
fn swap_that_is_turned_on_under_a_kernel_that_would_crash() {
    let quirks = Quirks { swaps: true, crashes_on_swap: true, ..Quirks::default() };
    check(with(quirks, pages()), 6, &["swapped page taken for a hole"]);
    fails(Scenario { knows_flaws: false, ..with(quirks, pages()) }, "kernel crash");
}

#[test]
fn ksm_that_is_turned_on_late() {
    let quirks = Quirks { merges: true, ..Quirks::default() };
    check(with(quirks, pages()), 10, &["protection dropped by merging", "busy"]);
    check(with(quirks, copying(pages())), 6, &["merging forbidden"]);
}

#[test]
fn huge_pages_that_are_split_joined_and_held() {
    let quirks = Quirks { splits_and_joins: true, ..Quirks::default() };
    check(with(quirks, extents()), 2, &["protection dropped by splitting"]);
    let joined = Scenario { budget: 5 << 20, len: 2 << 20, steps: 60, ..with(quirks, pages()) };
    check(joined, 2, &["joined", "endless move"]);
}

#[test]
fn page_tables_that_take_an_mremap_to_free() {
    check(Scenario { mechanisms: &[PageMove, HugePages], ..extents() }, 2, &["refused during a remap"]);
}

#[test]
fn a_sandbox_that_refuses_process_vm_writev() {
    check(with(Quirks { is_sandboxed: true, ..Quirks::default() }, copying(pages())), 5, &["refused read"]);
}

#[test]
fn a_store_that_fails_to_write() {
    for on_write_error in [OnWriteError::ExceedBudget, OnWriteError::Wait] {
        let failures = Failures { writes: true, ..Failures::default() };
        check(Scenario { failures, on_write_error, ..pages() }, 6, &["failed write"]);
    }
}

#[test]
fn a_store_that_fails_to_read() {
    let failures = Failures { reads: true, ..Failures::default() };
    check(Scenario { failures, ..pages() }, 6, &["failed read", "corrupt read", "SIGBUS"]);
    check(Scenario { failures, ..extents() }, 2, &["failed read"]);
}

#[test]
fn a_compressed_tier() {
    // The program's pages compress so well that the tier spills only when it has many and the budget shrinks.
    let tiered =
        Scenario { has_tier: true, budget: 1 << 20, len: 800 * PAGE, grant_wanders: true, ..pages() };
    // Only the tier's spills, and the reads of what it has spilled, use the heap.
    let events = ["hit in the tier", "write from the heap", "read to the heap"];
    check(tiered, 4, &events);
    let failures = Failures { reads: true, writes: true };
    check(Scenario { failures, ..with(Quirks::RESTLESS, tiered) }, 4, &events);
    check(Scenario { has_tier: true, ..extents() }, 2, &["hit in the tier"]);
    assert_eq!(run(tiered, 1), run(tiered, 1));
}

#[test]
fn everything_at_once() {
    let failures = Failures { reads: true, writes: true };
    let all = |scenario| Scenario { failures, grant_wanders: true, ..with(Quirks::RESTLESS, scenario) };
    check(all(pages()), 15, &[]);
    check(all(extents()), 2, &[]);
}

#[test]
fn a_lost_store_is_noticed() {
    fails(with(Quirks { forgets_protection: true, ..Quirks::default() }, pages()), "wrong byte");
}

#[test]
fn a_lost_wake_up_is_noticed() {
    fails(with(Quirks { forgets_wakes: true, ..Quirks::default() }, pages()), "hang");
}
