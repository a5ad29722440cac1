//! `--memory`: a program that the layer cannot serve runs as it does plain, and one line says so.

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::sandbox::{Outcome, Sandbox, all_ways, sandbox, skip};
use crate::whole::{LIMIT, stage, stage_plain};

const NOTICE: &str = "is not paged";

#[track_caller]
fn assert_as_plain_with_one_notice(sandbox: &Sandbox, paged: &Outcome, plain: &Outcome) {
    assert!((paged.status, &paged.stdout) == (plain.status, &plain.stdout), "{sandbox} {paged}plain {plain}");
    assert!(matches!(paged.complaints()[..], [line] if line.contains(NOTICE)), "{sandbox} {paged}");
}

fn scenario_is_left_alone(scenario: &str) {
    let reference = sandbox();
    let plain = reference.run(&mut stage_plain(&reference, scenario)).assert_clean();
    for sandbox in all_ways() {
        let paged = sandbox.run(&mut stage(&sandbox, LIMIT, &[], scenario));
        assert_as_plain_with_one_notice(&sandbox, &paged, &plain);
    }
}

/// `None` if the compiler, or the library that a flag needs, is missing.
fn build_filler(sandbox: &Sandbox, compiler: &str, flags: &[&str]) -> Option<PathBuf> {
    let (program, mut cc) = (sandbox.path("filler"), Command::new(compiler));
    cc.args(["-O1", "-g", "-Wall", "-Wextra", "tests/run/unserved/filler.c", "-o"]).arg(&program).args(flags);
    cc.status().is_ok_and(|status| status.success()).then_some(program)
}

fn run_paged(sandbox: &Sandbox, filler: &Path, words: &[&str]) -> Outcome {
    sandbox.import(filler, "filler");
    sandbox.run(&mut sandbox.limited(LIMIT, words))
}

fn filler_is_left_alone(package: &str, compiler: &str, flags: &[&str], words: &[&str]) {
    let reference = sandbox();
    let Some(filler) = build_filler(&reference, compiler, flags) else { return skip(package) };
    let plain = reference.run(&mut reference.plain(words));
    // Some releases of the sanitizers do not start on kernels that place mappings more randomly.
    if plain.status.code() != Some(7) {
        return skip(&format!("{package} that works here"));
    }
    for sandbox in all_ways() {
        let paged = run_paged(&sandbox, &filler, words);
        assert_as_plain_with_one_notice(&sandbox, &paged, &plain);
        assert!(paged.complaints()[0].contains("filler"), "{sandbox} {paged}");
    }
}

#[test]
fn a_musl_program_as_the_command() {
    filler_is_left_alone("musl-tools", "musl-gcc", &[], &["./filler"]);
}

#[test]
fn a_musl_program_as_a_child() {
    filler_is_left_alone("musl-tools", "musl-gcc", &[], &["sh", "-c", "./filler; exit $?"]);
}

#[test]
fn a_program_under_address_sanitizer() {
    filler_is_left_alone("libasan", "cc", &["-fsanitize=address"], &["./filler"]);
}

#[test]
fn a_program_with_its_sanitizer_linked_in() {
    filler_is_left_alone("libasan", "cc", &["-fsanitize=address", "-static-libasan"], &["./filler"]);
}

#[test]
fn a_program_under_thread_sanitizer() {
    filler_is_left_alone("libtsan", "cc", &["-fsanitize=thread"], &["./filler"]);
}

#[test]
fn a_program_under_gdb_stops_only_at_its_breakpoint() {
    let commands =
        ["break filled", "run", "print words[1000]", "print words[3000000]", "continue", "print $_exitcode"];
    // Reading the C library's symbols within the limit would take most of the time.
    let mut words = vec!["gdb", "-quiet", "-nx", "-batch", "-iex", "set auto-solib-add off"];
    words.extend(commands.into_iter().flat_map(|command| ["-ex", command]));
    words.push("./filler");
    // The other lines hold process ids.
    let findings = |outcome: &Outcome| -> Vec<String> {
        let is_finding =
            |line: &&str| line.starts_with('$') || line.starts_with("sum ") || line.contains("signal");
        outcome.stdout.lines().filter(is_finding).map(String::from).collect()
    };

    let reference = sandbox();
    let filler = build_filler(&reference, "cc", &[]).unwrap();
    let Ok(gdb) = reference.plain(&words).spawn() else { return skip("gdb") };
    let plain = reference.finish(gdb);
    assert!(findings(&plain).last().is_some_and(|line| line == "$3 = 7"), "{plain}");
    for sandbox in all_ways() {
        sandbox.import(&filler, "filler");
        // The program is not paged under a debugger, and would leave that too little of the usual limit.
        let paged = sandbox.run(&mut sandbox.limited(4 * LIMIT, &words));
        assert!((paged.status, findings(&paged)) == (plain.status, findings(&plain)), "{sandbox} {paged}");
        // The debugger has other children traced too, to see what the kernel can do. Each may get its own line.
        let notices: Vec<_> = paged.stderr.lines().filter(|line| line.contains(NOTICE)).collect();
        let mut processes: Vec<_> = notices.iter().map(|line| line.split(['(', ')']).nth(1)).collect();
        processes.sort_unstable();
        processes.dedup();
        assert!(!notices.is_empty() && processes.len() == notices.len(), "{sandbox} {paged}");
    }
}

#[test]
fn a_traced_child_stops_only_where_it_does_plain() {
    scenario_is_left_alone("traced_fork");
}

#[test]
fn a_child_of_vfork_may_ask_to_be_traced_and_exec() {
    scenario_is_left_alone("traced_vfork");
}

#[test]
fn a_seccomp_allow_list_before_the_memory_is_filled() {
    scenario_is_left_alone("filter_then_fill");
}

#[test]
fn a_seccomp_allow_list_after_the_memory_is_evicted() {
    scenario_is_left_alone("fill_then_filter");
}

#[test]
fn a_seccomp_filter_for_all_threads() {
    scenario_is_left_alone("filter_all_threads");
}

#[test]
fn a_seccomp_filter_leaves_other_threads_their_signals() {
    scenario_is_left_alone("filter_beside_signal_state");
}

#[test]
fn seccomps_strict_mode() {
    scenario_is_left_alone("strict_mode");
}
