//! `--memory`: no growth outruns the limit, with a supervisor or without, and a job that fits is left alone.

use crate::sandbox::{MIB, Sandbox, all_ways, both_ways, sandbox};
use crate::whole::stage;

const LIMIT: u64 = 64 * MIB;

/// The main case, which has no userfaultfd.
fn container() -> Sandbox {
    all_ways().last().unwrap()
}

/// The scenario stops its supervisor before it grows, and lets it go on when it has finished.
fn without_supervisor(sandbox: &Sandbox, limit: u64, scenario: &str) -> std::process::Command {
    stage(sandbox, limit, &[], scenario);
    let script = format!("kill -STOP $PPID; ./scenarios {scenario}; kill -CONT $PPID");
    let mut command = sandbox.limited(limit, &["sh", "-c", &script]);
    command.env("PAGETIDE_TEST_LIMIT", limit.to_string());
    command
}

/// The simulation has the other combinations, and `tests/container` a limit that kills.
fn keeps_within_the_limit(scenario: &str) {
    for (sandbox, is_supervised) in [(container(), false), (sandbox(), true)] {
        let mut command = match is_supervised {
            true => stage(&sandbox, LIMIT, &[], scenario),
            false => without_supervisor(&sandbox, LIMIT, scenario),
        };
        let outcome = sandbox.watch(&mut command);
        assert!(outcome.stdout == "passed\n" && outcome.complaints().is_empty(), "{sandbox} {outcome}");
        outcome.assert_within(LIMIT);
    }
}

#[test]
fn threads_that_grow_at_once_keep_within_the_limit() {
    keeps_within_the_limit("threads_at_once");
    keeps_within_the_limit("huge_pages_at_once");
}

#[test]
fn the_heap_gives_way_to_a_burst_of_what_cannot_be_paged() {
    keeps_within_the_limit("stacks_at_once");
    keeps_within_the_limit("unpageable_at_once");
}

#[test]
fn calls_work_on_untouched_parts_of_what_cannot_be_paged() {
    for sandbox in both_ways() {
        for scenario in [
            "buffers_in_untouched_stack",
            "unpageable_behind_gates",
            "unpageable_made_in_steps",
            "shared_memory_written_by_another",
            "unpageable_under_new_restrictions",
            "stacks_of_many_fibres",
        ] {
            let outcome = sandbox.run(&mut stage(&sandbox, 24 * MIB, &[], scenario));
            assert!(outcome.stdout == "passed\n" && outcome.complaints().is_empty(), "{sandbox} {outcome}");
        }
    }
}

#[test]
fn children_that_grow_at_once_keep_within_the_limit() {
    keeps_within_the_limit("children_at_once");
}

#[test]
fn forks_that_copy_at_once_keep_within_the_limit() {
    keeps_within_the_limit("copies_at_once");
}

#[test]
fn forks_that_page_are_charged_for_copies_that_no_gate_sees() {
    let sandbox = container();
    let outcome =
        sandbox.watch(&mut without_supervisor(&sandbox, 2 * LIMIT, "ungated_copies_of_paging_forks"));
    assert_eq!(outcome.stdout, "passed\n", "{outcome}");
    outcome.assert_within(2 * LIMIT);
}

#[test]
fn pages_that_an_idle_fork_shares_give_way() {
    keeps_within_the_limit("beside_an_idle_fork");
}

#[test]
fn a_job_that_fits_has_no_pager_and_no_thread_of_ours() {
    for scenario in ["nearly_full", "idle_forks", "scattered_copies", "mapping_up_to_the_data_limit"] {
        let sandbox = container();
        sandbox.run(&mut stage(&sandbox, LIMIT, &["--stats"], scenario)).assert_says(0, "nothing was paged");
    }
}

#[test]
fn processes_without_pagers_write_to_each_others_untouched_memory() {
    for sandbox in all_ways() {
        sandbox.run(&mut stage(&sandbox, LIMIT, &[], "cross_memory_behind_gates")).assert_clean();
    }
}

#[test]
fn no_nudge_reaches_the_next_program() {
    for sandbox in both_ways() {
        let outcome = sandbox.run(&mut stage(&sandbox, 24 * MIB, &[], "programs_beside_a_pager"));
        assert_eq!(outcome.stdout, "passed\n", "{sandbox} {outcome}");
    }
}
