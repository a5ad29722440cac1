//! `--memory`: a program cannot tell that all of its memory is paged, and its system calls trapped.

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use crate::sandbox::{MIB, Sandbox, all_ways, both_ways, is_root, sandbox, skip};

pub const LIMIT: u64 = 20 * MIB;

// The scenarios take their blocks to start with a page, as they do under `--budget`.
static PROGRAM: LazyLock<PathBuf> =
    LazyLock::new(|| crate::scenario_program::build("whole", &["-Dmalloc=valloc"]));

pub fn stage(sandbox: &Sandbox, limit: u64, flags: &[&str], scenario: &str) -> Command {
    sandbox.import(&PROGRAM, "scenarios");
    let mut command = sandbox.limited(limit, &[flags, &["./scenarios", scenario]].concat());
    // With this, the scenario waits until its memory has been evicted.
    command.env("PAGETIDE_TEST_LIMIT", limit.to_string());
    command
}

pub fn stage_plain(sandbox: &Sandbox, scenario: &str) -> Command {
    sandbox.import(&PROGRAM, "scenarios");
    sandbox.plain(&["./scenarios", scenario])
}

fn ends_as_it_does_plain(scenario: &str, ways: impl Iterator<Item = Sandbox>) {
    let reference = sandbox();
    let plain = reference.run(&mut stage_plain(&reference, scenario));
    assert!(plain.stderr.is_empty() && matches!(plain.status.code(), Some(0 | 7)), "{plain:?}");
    for sandbox in ways {
        let paged = sandbox.run(&mut stage(&sandbox, LIMIT, &[], scenario));
        // A slow machine is told that it does little but wait.
        let complaints = paged.stderr.lines().filter(|line| !line.contains("waiting for pages")).count();
        assert!(
            (paged.status, &paged.stdout, complaints) == (plain.status, &plain.stdout, 0),
            "{scenario}, {sandbox} {paged}"
        );
    }
}

macro_rules! scenarios {
    ($ways:ident; $($test:ident: $($scenario:literal)+,)*) => {
        $(#[test] fn $test() { $(ends_as_it_does_plain($scenario, $ways());)+ })*
    };
}

// Root does more in these, or the kernel treats it otherwise.
scenarios! {
    all_ways;
    children_and_grandchildren_get_snapshots: "fork",
    the_kernel_may_keep_a_buffer: "async_io",
    a_program_may_give_up_root: "another_user",
    root_may_enter_a_mount_namespace: "mount_namespace",
    a_fork_needs_no_free_descriptor: "fork_without_descriptors",
    requests_of_drivers_take_evicted_structures: "extent_map" "own_userfaultfd",
    asynchronous_io_takes_an_evicted_list_of_buffers: "async_vectors",
    one_process_copies_from_and_to_the_evicted_pages_of_another: "cross_memory" "cross_memory_of_a_new_child" "cross_memory_of_a_borrower",
}

scenarios! {
    both_ways;
    mappings_change_as_the_kernel_changes_them: "mappings",
    a_terabyte_may_be_reserved_and_committed_in_parts: "reservation",
    the_break_and_zeroed_variables_are_paged: "break_and_variables",
    no_thread_sees_a_page_half_filled: "heap_beside_napping_threads",
    a_table_that_is_filled_at_random_starts_as_zeros: "table_filled_at_random",
    scattered_holes_survive_advice_forks_and_moves: "changes_to_a_scattered_heap",
    a_mapping_grows_in_place_or_moves: "growth" "moves",
    a_move_leaves_the_neighbours_as_they_were: "rejoining",
    generated_code_runs_and_data_does_not: "generated_code",
    advice_keeps_its_meaning: "madvise" "discard_by_a_vfork_child",
    small_calls_take_no_trip_to_another_thread: "small_calls",
    any_signal_can_be_blocked_awaited_and_handled: "masks",
    a_stack_overflow_reaches_its_handler_and_a_crash_is_a_crash: "overflow",
    a_signal_finds_an_evicted_coroutine_stack: "coroutine",
    waits_restart_or_end_as_the_handler_asks: "restart",
    no_signal_is_lost_or_doubled_in_a_storm: "storm",
    the_next_program_inherits_masks_and_ignored_signals: "exec_signals",
    calls_take_evicted_structures: "structures" "nested_pointers",
    transfers_take_buffers_larger_than_the_limit: "stdio" "sockets" "direct",
    locks_work_in_evicted_memory: "robust_mutex" "waits",
    children_get_snapshots_however_they_are_made: "raw_children" "handler_forks",
    forks_race_with_threads: "threads",
    a_process_ends_with_its_last_thread: "main_exits" "last_exits_raw" "inline_exit" "thread_forks",
    a_sparse_mapping_that_moves_while_page_tables_are_dropped_keeps_its_page: "sparse_moves",
    the_target_of_a_move_may_be_in_use: "replaced_while_in_use",
    loading_half_an_extent_spares_a_new_mapping_in_the_other: "young_neighbours",
    a_child_inherits_a_mapping_that_grew_while_it_was_loaded: "growth_before_a_fork",
    a_discard_that_is_refused_in_part_leaves_zeros_in_the_rest: "partly_refused_discard",
    the_layer_puts_nothing_in_a_hole_of_the_programs: "refilled_hole",
    proc_mem_reads_and_writes_evicted_pages: "mem_at_offsets" "mem_after_seeking" "mem_with_vectors",
    proc_mem_is_known_by_any_name_or_descriptor: "mem_by_other_names",
    proc_mem_writes_code_and_constants: "mem_of_protected_pages",
    proc_mem_reaches_the_evicted_pages_of_a_child: "mem_of_a_child",
    a_batch_of_zero_copy_sends_keeps_its_bytes: "zerocopy_batch",
    a_reset_after_a_long_read_is_no_clean_end: "reset_after_data",
    credentials_do_not_cut_a_long_read_short: "waitall_with_credentials",
    a_long_transfer_wakes_when_the_kernels_would: "shutdown_under_a_writer" "tail_below_the_low_mark",
    long_appends_stay_whole: "long_appends",
    a_failing_exec_does_not_hold_a_fork_up: "forks_beside_failing_execs",
    a_child_of_vfork_may_return: "vfork_children_that_return",
    a_timer_does_not_cut_a_long_write_short: "write_under_a_timer",
    a_long_write_up_to_the_size_limit_raises_no_signal: "write_up_to_the_size_limit",
    futexes_that_are_not_private_work_in_evicted_memory: "shared_futex" "shared_futex_list" "priority_futex",
    robust_mutexes_are_released_at_an_exit: "robust_exit" "robust_exit_of_a_first_thread" "robust_exit_by_another_thread",
    robust_mutexes_are_released_at_an_exec: "robust_exec",
    robust_mutexes_are_released_at_a_fatal_signal: "robust_signal" "robust_crash",
    a_blocked_read_outlasts_changes_to_its_buffer: "discard_under_a_reader" "failed_move_under_a_reader",
    a_crash_handler_may_raise_its_signal_again: "raised_again",
    a_sigsys_that_is_sent_is_neither_lost_nor_taken_for_a_call: "sent_sigsys",
    a_blocked_signal_ends_no_wait_and_reaches_a_signalfd: "blocked_and_sent",
    a_pipe_closes_after_the_descriptors_are_unshared: "unsharing_close" "unshared_descriptors",
    advice_to_use_huge_pages_does_not_break_the_limit: "huge_page_advice",
    a_break_that_grows_untouched_until_it_fails_takes_no_memory: "endless_break",
    a_blocked_read_keeps_none_of_its_buffer_in_ram: "blocked_readers",
    a_read_that_waits_ends_as_the_kernels_would: "endings_of_reads" "close_under_a_reader",
    readers_of_one_descriptor_get_whole_records: "competing_readers",
    a_batch_of_messages_is_received_as_the_kernel_would: "received_batches",
    nudges_neither_lengthen_nor_end_a_wait: "nudged_timeouts" "nudged_descriptor_timeouts" "signal_among_nudges",
    a_stopped_process_survives_the_nudges_that_have_gathered: "backlog_of_nudges",
    nudges_cut_no_transfer_short: "nudged_transfers",
    a_call_brings_in_little_of_the_room_that_it_is_given: "ample_room" "request_in_a_linked_heap",
    a_refused_lock_of_all_memory_reads_nothing_back: "refused_mlockall",
    a_new_program_sees_itself_as_it_does_plain: "own_view" "own_view_from_a_thread",
    a_new_program_keeps_its_children_locks_and_namespaces: "ended_child_before_exec" "lock_before_exec" "own_lock_before_exec" "namespace_before_exec",
    a_program_may_unmap_its_vdso: "without_vdso",
    an_exec_that_fails_loses_no_signal: "signals_during_failing_execs" "exec_under_a_timer",
    code_that_is_read_shows_no_patch: "code_reads_itself" "kernel_reads_code" "code_is_listed_whole",
    code_that_is_written_runs_as_written: "code_is_rewritten" "sealed_code" "generated_calls",
    a_patched_site_keeps_its_meaning: "branch_into_a_patch" "own_segment_base" "fork_at_a_patched_site",
    patches_come_and_go_beside_threads_and_signals: "patches_beside_threads",
    a_program_is_paged_under_its_own_allow_list: "filter_then_fill" "fill_then_filter" "filter_all_threads",
    a_filter_decides_as_the_kernel_would: "filter_answers" "filter_traps_under_a_timer" "random_filters",
    a_program_is_paged_under_landlock: "landlock_then_fill",
    writable_terabytes_are_adopted_without_a_walk: "writable_reservation",
}

#[test]
fn scattered_holes_split_no_mapping_where_the_kernel_has_guards() {
    for sandbox in both_ways() {
        let outcome = sandbox.run(&mut stage(&sandbox, LIMIT, &["--stats"], "mappings_of_a_scattered_heap"));
        outcome.assert_says(0, "came back from tiers");
        if !outcome.stdout.starts_with("guarded") {
            return skip("guard-pages");
        }
    }
}

#[test]
fn a_scattered_heap_is_paged_without_guards_too() {
    for sandbox in both_ways() {
        let mut command = stage(&sandbox, LIMIT, &["--stats"], "heap_beside_napping_threads");
        sandbox.run(command.env("PAGETIDE_DISABLE", "guard-pages")).assert_says(0, "came back from tiers");
    }
}

/// The scenario uses up what a limit allows, and then has the pager need more. Root is above some of them.
fn assert_limit_is_named(scenario: &str, remedy: &str) {
    for sandbox in all_ways().skip(usize::from(is_root())) {
        let outcome = sandbox.run(&mut stage(&sandbox, LIMIT, &[], scenario));
        assert!(matches!(outcome.complaints()[..], [line] if line.contains(remedy)), "{sandbox} {outcome}");
    }
}

#[test]
fn a_limit_on_data_that_stops_the_pager_is_named() {
    assert_limit_is_named("data_used_up", "raise `ulimit -d`");
}

#[test]
fn a_limit_on_address_space_that_stops_the_pager_is_named() {
    assert_limit_is_named("addresses_used_up", "raise `ulimit -v`");
}

#[test]
fn a_limit_on_locked_memory_that_stops_the_pager_is_named() {
    assert_limit_is_named("locks_used_up", "raise `ulimit -l`");
}

#[test]
fn a_limit_on_processes_that_stops_the_pager_is_named() {
    assert_limit_is_named("threads_used_up", "raise `ulimit -u`");
}

#[test]
fn a_spawned_child_outlives_its_parent_with_its_arguments() {
    for sandbox in all_ways() {
        let outcome = sandbox.run(&mut stage(&sandbox, LIMIT, &[], "orphaned_spawn"));
        outcome.assert_says(0, "a child that it has spawned still runs in its memory");
        assert!(outcome.stdout == "its argument\npassed\n", "{sandbox} {outcome}");
    }
}

#[test]
fn threads_that_only_map_fill_and_check_read_no_zero() {
    for sandbox in both_ways() {
        let outcome = sandbox.run(&mut stage(&sandbox, 64 * MIB, &[], "filling_beside_a_stream"));
        assert!(outcome.stdout == "passed\n", "{sandbox} {outcome}");
    }
}

/// A line may say that the process is no longer paged, or why its child is ended.
#[test]
fn a_user_namespace_can_be_entered_and_a_killed_parent_leaves_its_child_no_wrong_byte() {
    for sandbox in all_ways() {
        for scenario in ["user_namespace", "vfork_child_of_a_killed_parent"] {
            let outcome = sandbox.run(&mut stage(&sandbox, LIMIT, &[], scenario));
            assert!(
                outcome.stdout == "passed\n" && outcome.complaints().len() <= 1,
                "{scenario}, {sandbox} {outcome}"
            );
        }
    }
}

/// Their pagers alone may be more than the limit, which it is right to say.
#[test]
fn hundreds_of_forked_waiters_are_woken_by_a_parent_that_pages() {
    for sandbox in both_ways() {
        let outcome = sandbox.run(&mut stage(&sandbox, 32 * MIB, &[], "forked_waiters"));
        assert!(outcome.status.success() && outcome.stdout == "passed\n", "{sandbox} {outcome}");
    }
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
    for sandbox in all_ways() {
        for scenario in ["guard", "zerocopy"] {
            let outcome = sandbox.run(&mut stage(&sandbox, LIMIT, &[], scenario));
            assert!(outcome.stdout == "passed\n", "{scenario}, {sandbox} {outcome}");
        }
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

/// A program may have no C library. The layer relocates itself, and knows only the relative kind.
#[test]
fn the_layer_imports_nothing() {
    let sandbox = sandbox();
    sandbox.run(&mut sandbox.limited(LIMIT, &["true"])).assert_clean();
    let listing = "readelf -W --dynamic --relocs --dyn-syms .cache/pagetide/layer-*.so";
    let listing = sandbox.run(&mut sandbox.plain(&["sh", "-c", listing])).assert_clean().stdout;
    let is_foreign = |line: &&str| {
        let is_relocation =
            line.contains("R_X86_64_") && !line.contains("_RELATIVE") && !line.contains("_DTPMOD64");
        is_relocation
            || ["(NEEDED)", "(RELR)", "(JMPREL)", "GLOBAL", "WEAK"].iter().any(|word| line.contains(word))
    };
    assert!(listing.contains("_RELATIVE"));
    assert_eq!(listing.lines().find(is_foreign), None);
}
