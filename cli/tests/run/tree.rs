//! `--memory`: one limit serves all the processes, and says what it is doing.

use std::io::Write;
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use seccompiler::{BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition};
use seccompiler::{SeccompFilter, SeccompRule};

use crate::sandbox::{MIB, Outcome, Sandbox, all_ways, sandbox};
use crate::whole::stage;

#[test]
fn workers_share_the_limit() {
    for sandbox in all_ways() {
        let outcome = sandbox.watch(&mut stage(&sandbox, 48 * MIB, &[], "workers"));
        assert!(outcome.stdout == "passed\n" && outcome.peak_pss > 16 * MIB, "{outcome:?}");
        outcome.assert_within(48 * MIB);
    }
}

#[test]
fn huge_pages_that_were_once_shared_are_paged_too() {
    let sandbox = sandbox();
    let outcome = sandbox.run(&mut stage(&sandbox, 128 * MIB, &[], "once_shared"));
    assert_eq!(outcome.stdout, "passed\n", "{outcome:?}");
}

#[test]
fn memory_that_children_do_not_inherit_is_paged_too() {
    for sandbox in all_ways() {
        let outcome = sandbox.watch(&mut stage(&sandbox, 24 * MIB, &[], "unforked"));
        assert_eq!(outcome.stdout, "passed\n", "{outcome:?}");
        outcome.assert_within(24 * MIB);
    }
}

#[test]
fn an_idle_stopped_or_killed_process_gives_way_and_stays_in_the_statistics() {
    for scenario in ["beside_idle", "beside_stopped", "after_killed"] {
        let sandbox = sandbox();
        let outcome =
            sandbox.run(&mut stage(&sandbox, 96 * MIB, &["--stats", "--report", "run.html"], scenario));
        outcome.assert_says(0, "s lost to paging");
        assert!(outcome.stderr.contains("\nscenarios ("), "{outcome:?}");
        assert!(sandbox.output("run.html").contains("All memory in RAM"));
    }
}

#[test]
fn a_job_that_fits_is_not_paged_with_or_without_a_size() {
    let sandbox = sandbox();
    sandbox
        .run(&mut stage(&sandbox, 1024 * MIB, &["--stats"], "workers"))
        .assert_says(0, "nothing was paged");
    let bare = ["./pagetide", "run", "--stats", "--", "./scenarios", "workers"];
    sandbox.run(&mut sandbox.plain(&bare)).assert_says(0, "nothing was paged");
}

#[test]
fn the_job_goes_on_within_its_share_when_the_supervisor_is_killed() {
    let sandbox = sandbox();
    let mut child = stage(&sandbox, 48 * MIB, &[], "orphan").stdin(Stdio::piped()).spawn().unwrap();
    sandbox.wait_until(&child, || sandbox.output("stdout") == "filled\n");
    kill(Pid::from_raw(child.id() as i32), Signal::SIGKILL).unwrap();
    child.stdin.take().unwrap().write_all(b"\n").unwrap();
    sandbox.wait_until(&child, || {
        sandbox.output("stdout") != "filled\n" || !sandbox.output("stderr").is_empty()
    });
    assert_eq!(sandbox.finish(child).stdout, "filled\npassed\n");
}

/// Lets the command end once it has said all of `words`.
fn until_it_says(sandbox: &Sandbox, command: &mut std::process::Command, words: &[&str]) -> Outcome {
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    sandbox.wait_until(&child, || words.iter().all(|word| sandbox.output("stderr").contains(word)));
    drop(child.stdin.take());
    sandbox.finish(child)
}

#[test]
fn what_cannot_be_paged_is_named() {
    let sandbox = sandbox();
    let outcome =
        until_it_says(&sandbox, &mut stage(&sandbox, 32 * MIB, &[], "shared_memory"), &["above its limit"]);
    outcome.assert_says(0, "being shared memory, above all in scenarios");
    let hog = "char all[64 << 20]; int main(void) { __builtin_memset(all, 1, sizeof all); return read(0, all, 1); }";
    if !sandbox.compile(&format!("#include <unistd.h>\n{hog}"), "static", &["-static"]) {
        return crate::sandbox::skip("a static C library");
    }
    // It cannot be traced unless it can be read, and has no loader to preload the layer.
    std::fs::set_permissions(sandbox.path("static"), std::os::unix::fs::PermissionsExt::from_mode(0o111))
        .unwrap();
    let outcome = until_it_says(
        &sandbox,
        &mut sandbox.limited(32 * MIB, &["sh", "-c", "./static; :"]),
        &["above its limit"],
    );
    outcome.assert_says(0, "being a program that pagetide cannot enter, above all in static");
}

#[test]
fn thrashing_gets_one_line_with_a_size_that_ends_it() {
    let sandbox = sandbox();
    let mut command = stage(&sandbox, 24 * MIB, &["--progress"], "thrash");
    let outcome = until_it_says(&sandbox, &mut command, &["waiting for pages", "of 24 MiB in RAM"]);
    let advice: Vec<_> = outcome.stderr.split("would fit in --memory ").skip(1).collect();
    let enough: u64 = advice[0].split('M').next().unwrap().parse().unwrap();
    assert!(advice.len() == 1 && (128..256).contains(&enough), "{outcome:?}");
}

#[test]
fn where_calls_cannot_be_trapped_it_says_what_is_covered() {
    let dispatch = SeccompCondition::new(0, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, 59).unwrap();
    let calls = [(libc::SYS_prctl, vec![SeccompRule::new(vec![dispatch]).unwrap()])].into();
    let (refusal, machine) =
        (SeccompAction::Errno(libc::EINVAL as u32), std::env::consts::ARCH.try_into().unwrap());
    let filter: BpfProgram =
        SeccompFilter::new(calls, SeccompAction::Allow, refusal, machine).unwrap().try_into().unwrap();
    seccompiler::apply_filter(&filter).unwrap();
    let words = ["--stats", "dd", "if=/dev/zero", "of=/dev/null", "bs=64M", "count=1", "status=none"];
    for sandbox in all_ways() {
        let outcome = sandbox.run(&mut sandbox.limited(16 * MIB, &words));
        if sandbox.by_signals {
            outcome.assert_says(125, "cannot be paged without userfaultfd here");
        } else {
            outcome.assert_says(0, "its small ones and its own mappings have no limit");
            outcome.assert_says(0, "\ndd (");
        }
    }
}
