//! `pagetide doctor`, on this machine and under a container's restrictions.

use std::process::Command;

use pagetide::{Mechanism, Pager};
use seccompiler::{BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition};
use seccompiler::{SeccompFilter, SeccompRule};
use serde_json::Value;

/// The text and the JSON, which must agree with each other and with the exit status.
fn doctor(args: &[&str], disable: &str) -> (String, Value) {
    let [text, json] = [None, Some("--json")].map(|flag| {
        let mut command = Command::new("timeout");
        command.args(["100", env!("CARGO_BIN_EXE_pagetide"), "doctor"]).args(args).args(flag);
        command.env("PAGETIDE_DISABLE", disable).env_remove("PAGETIDE_REQUIRE").output().unwrap()
    });
    let report: Value = serde_json::from_slice(&json.stdout).unwrap();
    let can_run = report["can_run"].as_bool().unwrap();
    assert_eq!([text.status.code(), json.status.code()], [Some(i32::from(!can_run)); 2]);
    let text = String::from_utf8(text.stdout).unwrap();
    assert_eq!(text.contains("pagetide can run here"), can_run, "{text}");
    (text, report)
}

fn row<'a>(report: &'a Value, name: &str) -> &'a Value {
    report["mechanisms"].as_array().unwrap().iter().find(|row| row["name"] == name).unwrap()
}

/// Runs `body` on a thread that, like all it starts, is refused these calls as Docker refuses them.
fn refusing(calls: Vec<(i64, Vec<SeccompRule>)>, body: impl FnOnce() + Send + 'static) {
    let (refusal, machine) = (SeccompAction::Errno(libc::EPERM as u32), std::env::consts::ARCH.try_into());
    let filter =
        SeccompFilter::new(calls.into_iter().collect(), SeccompAction::Allow, refusal, machine.unwrap());
    let program: BpfProgram = filter.unwrap().try_into().unwrap();
    std::thread::spawn(move || seccompiler::apply_filter(&program).map(|()| body()).unwrap()).join().unwrap();
}

#[test]
fn it_reports_what_a_pager_uses_and_a_remedy_for_the_rest() {
    let (text, report) = doctor(&[], "direct-io");
    let pager = Pager::builder().budget(32 << 20).disable(Mechanism::DirectIo).build().unwrap();
    let rows = report["mechanisms"].as_array().unwrap();
    let used = rows.iter().filter(|row| row["used"] == true).map(|row| row["name"].as_str().unwrap());
    assert_eq!(used.collect::<Vec<_>>().join(", "), pager.mechanisms().to_string().replace("none", ""));
    assert_eq!(report["swap_dir"], pager.swap_dir().to_str().unwrap());
    for row in rows {
        assert_eq!(
            row["remedy"].as_str().is_some_and(|remedy| text.contains(remedy)),
            row["available"] == false
        );
    }
}

fn with_argument(call: i64, index: u8, value: u64) -> (i64, Vec<SeccompRule>) {
    let condition = SeccompCondition::new(index, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, value).unwrap();
    (call, vec![SeccompRule::new(vec![condition]).unwrap()])
}

/// A container has no /dev/userfaultfd either, so that device's one request is refused too.
fn userfaultfd() -> Vec<(i64, Vec<SeccompRule>)> {
    vec![(libc::SYS_userfaultfd, vec![]), with_argument(libc::SYS_ioctl, 1, 0xAA00)]
}

#[test]
fn without_syscall_user_dispatch_it_agrees_with_run() {
    const PR_SET_SYSCALL_USER_DISPATCH: u64 = 59;
    for mut calls in [userfaultfd(), Vec::new()] {
        calls.push(with_argument(libc::SYS_prctl, 0, PR_SET_SYSCALL_USER_DISPATCH));
        refusing(calls, || {
            let (text, report) = doctor(&[], "");
            let mut run = Command::new("timeout");
            run.args(["100", env!("CARGO_BIN_EXE_pagetide"), "run", "--memory", "64M", "true"]);
            let run = run.env_remove("PAGETIDE_DISABLE").env_remove("PAGETIDE_REQUIRE").output().unwrap();
            assert_eq!(report["can_run"], run.status.success(), "{text}{run:?}");
            assert!(text.contains("Syscall User Dispatch"), "{text}");
            assert!(run.status.success() || text.contains("--device /dev/userfaultfd"), "{text}");
        });
    }
}

#[test]
fn without_userfaultfd_it_uses_signals_and_gives_the_remedy_that_build_does() {
    refusing(userfaultfd(), || {
        let builder = Pager::builder().budget(32 << 20);
        assert!(builder.clone().build().unwrap().mechanisms().contains(Mechanism::SignalFaults));
        let error = builder.disable(Mechanism::SignalFaults).build().unwrap_err().to_string();
        assert!(error.contains("userfaultfd") && error.contains("seccomp"), "{error}");
        let (text, report) = doctor(&[], "");
        assert!(report["faults"] == "signals" && text.contains("--device /dev/userfaultfd"), "{text}");
        assert_eq!((&report["can_run"], &report["userfaultfd"]), (&true.into(), &false.into()));
        assert!(row(&report, "page-move")["available"].is_null() && report["userfaultfd_remedy"] == error);
        assert_eq!(doctor(&[], "signal-faults").1["problems"][0], error);
    });
}

#[test]
fn without_io_uring_paging_still_works() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        refusing(vec![(call, vec![])], || {
            let (text, report) = doctor(&[], "");
            let io_uring = row(&report, "io-uring");
            assert_eq!(report["can_run"], true, "{text}");
            assert_eq!((&io_uring["available"], &io_uring["used"]), (&false.into(), &false.into()));
            let error = Pager::builder().budget(32 << 20).require(Mechanism::IoUring).build().unwrap_err();
            let remedy = io_uring["remedy"].as_str().unwrap();
            assert!(remedy.contains("seccomp") && error.to_string().contains(remedy), "{error}");
        });
    }
}

#[test]
fn a_bad_swap_directory_or_variable_fails() {
    for (dir, cause) in [("/dev/shm", "tmpfs"), ("/no/such/place", "No such file")] {
        let error = Pager::builder().budget(32 << 20).swap_dir(dir).build().unwrap_err().to_string();
        let (text, report) = doctor(&["--swap-dir", dir], "");
        assert!(text.contains(cause) && report["problems"][0] == error, "{text}");
    }
    let (text, report) = doctor(&[], "turbo");
    assert!(report["can_run"] == false && text.contains("PAGETIDE_DISABLE"), "{text}");
}
