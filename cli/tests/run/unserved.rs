//! `--memory`: a program that the layer cannot serve runs as it does plain, and one line says so.

use crate::filler::build;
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
    let filler = build(&reference, "cc", "filler.c", &[]).unwrap();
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
fn strace_shows_what_it_does_plain() {
    let words =
        ["strace", "-qq", "-o", "trace", "-f", "sh", "-c", "trap : USR1; kill -USR1 $$; /bin/true; :"];
    // The rest of each line has addresses and ids.
    let calls = |sandbox: &Sandbox| -> Vec<String> {
        let word = |line: &str| {
            line.split_whitespace()
                .find(|word| word.contains('(') || word.starts_with("SIG"))
                .map(String::from)
        };
        let trace = sandbox.output("trace");
        let mut names: Vec<String> = trace
            .lines()
            .filter(|line| !line.contains("resumed"))
            .filter_map(word)
            .map(|word| word.split('(').next().unwrap().into())
            .collect();
        names.sort_unstable();
        names
    };
    let reference = sandbox();
    let Ok(strace) = reference.plain(&words).spawn() else { return skip("strace") };
    reference.finish(strace).assert_clean();
    assert!(calls(&reference).contains(&"SIGUSR1".into()));
    for sandbox in all_ways() {
        sandbox.run(&mut sandbox.limited(LIMIT, &words)).assert_says(0, NOTICE);
        assert_eq!(calls(&sandbox), calls(&reference));
    }
}

#[test]
fn a_program_that_is_run_under_a_filter_cannot_use_the_layers_exemption() {
    scenario_is_left_alone("filter_then_exec");
}

#[test]
fn a_filter_with_a_listener_leaves_other_threads_their_signals() {
    scenario_is_left_alone("filter_beside_signal_state");
}

#[test]
fn seccomps_strict_mode() {
    scenario_is_left_alone("strict_mode");
}
