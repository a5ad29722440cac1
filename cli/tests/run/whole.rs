//! `--memory`: a program cannot tell that all of its memory is paged, and its system calls trapped.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::sandbox::{MIB, Sandbox, all_ways, sandbox};

const LIMIT: u64 = 20 * MIB;

// The scenarios take their blocks to start with a page, as they do under `--budget`.
static PROGRAM: LazyLock<PathBuf> =
    LazyLock::new(|| crate::scenario_program::build("whole", &["-Dmalloc=valloc"]));

pub fn stage(sandbox: &Sandbox, limit: u64, flags: &[&str], scenario: &str) -> Command {
    sandbox.import(&PROGRAM, "scenarios");
    sandbox.limited(limit, &[flags, &["./scenarios", scenario]].concat())
}

pub fn stage_plain(sandbox: &Sandbox, scenario: &str) -> Command {
    sandbox.import(&PROGRAM, "scenarios");
    sandbox.plain(&["./scenarios", scenario])
}

fn ends_as_it_does_plain(scenario: &str) {
    let reference = sandbox();
    let plain = reference.run(&mut stage_plain(&reference, scenario));
    assert!(plain.stderr.is_empty() && matches!(plain.status.code(), Some(0 | 7)), "{plain:?}");
    for sandbox in all_ways() {
        let paged = sandbox.run(&mut stage(&sandbox, LIMIT, &[], scenario));
        let way = (sandbox.user, sandbox.by_signals);
        // A slow machine is told that it does little but wait.
        let complaints = paged.stderr.lines().filter(|line| !line.contains("waiting for pages")).count();
        assert!(
            (paged.status, &paged.stdout, complaints) == (plain.status, &plain.stdout, 0),
            "{way:?} {paged:?}"
        );
    }
}

macro_rules! scenarios {
    ($($test:ident: $($scenario:literal)+,)*) => { $(#[test] fn $test() { $(ends_as_it_does_plain($scenario);)+ })* };
}

scenarios! {
    mappings_change_as_the_kernel_changes_them: "mappings",
    a_terabyte_may_be_reserved_and_committed_in_parts: "reservation",
    the_break_and_zeroed_variables_are_paged: "break_and_variables",
    a_mapping_grows_in_place_or_moves: "growth" "moves",
    a_move_leaves_the_neighbours_as_they_were: "rejoining",
    generated_code_runs_and_data_does_not: "generated_code",
    advice_keeps_its_meaning: "madvise",
    any_signal_can_be_blocked_awaited_and_handled: "masks",
    a_stack_overflow_reaches_its_handler_and_a_crash_is_a_crash: "overflow",
    a_signal_finds_an_evicted_coroutine_stack: "coroutine",
    waits_restart_or_end_as_the_handler_asks: "restart",
    no_signal_is_lost_or_doubled_in_a_storm: "storm",
    the_next_program_inherits_masks_and_ignored_signals: "exec_signals",
    calls_take_evicted_structures: "structures" "nested_pointers",
    transfers_take_buffers_larger_than_the_limit: "stdio" "sockets" "direct",
    the_kernel_may_keep_a_buffer: "async_io",
    locks_work_in_evicted_memory: "robust_mutex" "waits",
    children_get_snapshots_however_they_are_made: "fork" "raw_children" "handler_forks",
    forks_race_with_threads: "threads",
    a_program_may_give_up_root: "another_user",
    a_process_ends_with_its_last_thread: "main_exits" "last_exits_raw" "inline_exit" "thread_forks",
}

#[test]
fn a_child_that_fits_can_grow_what_its_parent_has_paged() {
    for sandbox in all_ways() {
        let outcome = sandbox.run(&mut stage(&sandbox, 256 * MIB, &[], "inherited_growth"));
        assert_eq!(outcome.stdout, "passed\n", "{outcome:?}");
    }
}

#[test]
fn threads_and_forks_that_resize_blocks_at_random_lose_nothing() {
    for (sandbox, limit) in all_ways().zip([48, 100, 130]) {
        let outcome = sandbox.run(&mut stage(&sandbox, limit * MIB, &[], "churn"));
        assert_eq!(outcome.stdout, "passed\n", "{outcome:?}");
    }
}

/// These count on more than the kernel alone promises.
#[test]
fn a_guard_page_and_a_zero_copy_send_keep_their_bytes() {
    for (sandbox, scenario) in all_ways().map(|it| (it, "guard")).chain([(sandbox(), "zerocopy")]) {
        assert_eq!(sandbox.run(&mut stage(&sandbox, LIMIT, &[], scenario)).stdout, "passed\n", "{scenario}");
    }
}

#[test]
fn the_environment_and_descriptors_are_the_programs_own() {
    let script = "dd if=/dev/zero of=/dev/null bs=40M count=1 status=none; env; env -i env; ls /proc/self/fd";
    for sandbox in all_ways() {
        let plain = sandbox.run(&mut sandbox.plain(&["sh", "-c", script])).assert_clean();
        assert_eq!(
            sandbox.run(&mut sandbox.limited(LIMIT, &["sh", "-c", script])).assert_clean().stdout,
            plain.stdout
        );
    }
}

#[test]
fn a_budget_holds_without_userfaultfd_whatever_the_program_does_with_signals() {
    let sandbox = all_ways().last().unwrap();
    sandbox.import(&PROGRAM, "scenarios");
    for scenario in ["masks", "overflow", "fork", "stdio"] {
        let outcome = sandbox.run(&mut sandbox.paged(&["--stats", "./scenarios", scenario]));
        outcome.assert_says(0, "a budget of 16 MiB for each process");
        assert!(outcome.stdout == "passed\n" && outcome.stderr.contains("\nscenarios ("), "{outcome:?}");
    }
}

/// Any other function of the C library might use state that lies in paged memory, or make a trapped call.
#[test]
fn the_layer_imports_only_functions_without_state() {
    let sandbox = sandbox();
    sandbox.run(&mut sandbox.limited(LIMIT, &["true"])).assert_clean();
    let listing = "nm -D --undefined-only .cache/pagetide/layer-*.so | awk '$1 == \"U\" { sub(/@.*/, \"\"); print $2 }'";
    let imports = sandbox.run(&mut sandbox.plain(&["sh", "-c", listing])).assert_clean().stdout;
    let allowed = ["bcmp", "memchr", "memcmp", "memcpy", "memmove", "memset", "strlen"];
    assert!(imports.contains("memcpy") && imports.lines().all(|name| allowed.contains(&name)), "{imports}");
}
