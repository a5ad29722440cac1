//! `--memory`: the file that a job's processes share, whatever happens to it and whoever else is on the machine.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Stdio;

use crate::sandbox::{Outcome, Sandbox, sandboxes, skip};
use crate::whole::{LIMIT, stage_plain};

/// A scenario that fails unless it is paged.
const PAGED: &str = "./scenarios cross_memory";
const AS_ANOTHER_USER: &str = "setpriv --reuid 65533 --regid 65533 --clear-groups";

/// Runs `job` under the limit, with a /dev/shm of its own that `setup` has prepared. `None` without root.
fn with_own_shm(setup: &str, job: &str) -> Option<Outcome> {
    let sandbox = as_root()?;
    stage_plain(&sandbox, "");
    let script = format!(
        "set -e; mkdir -m 1777 swap; mount -t tmpfs -o size=1M shm /dev/shm; {setup}
         PAGETIDE_TEST_LIMIT={LIMIT} exec ./pagetide run --memory {LIMIT} --swap-dir swap --stats -- sh -c '{job}'"
    );
    Some(sandbox.run(&mut sandbox.plain(&["unshare", "--mount", "sh", "-c", &script])))
}

fn as_root() -> Option<Sandbox> {
    let is_root = sandboxes().count() > 1;
    if !is_root {
        skip("root");
    }
    sandboxes().next().filter(|_| is_root)
}

/// Only a pager that has a slot is in the statistics.
#[track_caller]
fn assert_shared_the_limit(outcome: &Outcome) {
    assert!(outcome.stdout == "passed\n" && outcome.stderr.contains("\nscenarios ("), "{outcome}");
}

#[test]
fn dev_shm_may_be_full_before_the_job_or_be_filled_by_it() {
    let fill = "cat /dev/zero >/dev/shm/filler 2>/dev/null || true";
    for (setup, job) in [(fill, PAGED.to_owned()), ("", format!("{fill}; {PAGED}"))] {
        with_own_shm(setup, &job).inspect(assert_shared_the_limit);
    }
}

#[test]
fn dev_shm_may_be_cleaned() {
    with_own_shm("", &format!("rm -r /dev/shm/pagetide-*; {PAGED}")).inspect(assert_shared_the_limit);
}

#[test]
fn a_process_that_cannot_reach_it_keeps_to_the_limit_by_itself_and_says_so() {
    let job = format!("rm -r /dev/shm/pagetide-*; {AS_ANOTHER_USER} ./scenarios fork");
    let Some(outcome) = with_own_shm("", &job) else { return };
    assert!(outcome.stdout == "passed\n" && outcome.stderr.contains("is paged by itself"), "{outcome}");
}

#[test]
fn root_may_become_another_user_after_a_strict_umask() {
    with_own_shm("umask 077", &format!("{AS_ANOTHER_USER} ./scenarios fork"))
        .inspect(assert_shared_the_limit);
}

#[test]
fn a_program_that_cannot_load_the_layer_is_named() {
    let job = format!("chmod 700 .cache/pagetide; {AS_ANOTHER_USER} sh -c /bin/true");
    let Some(outcome) = with_own_shm("", &job) else { return };
    outcome.assert_says(0, "runs a program that is not paged");
}

#[test]
fn roots_has_a_name_that_nobody_can_learn_and_does_not_say_where_pages_go() {
    let Some(sandbox) = as_root() else { return };
    let mut job =
        sandbox.limited(LIMIT, &["sh", "-c", "echo begun; read line"]).stdin(Stdio::piped()).spawn().unwrap();
    sandbox.wait_until(&job, || !sandbox.output("stdout").is_empty());
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", job.id())).unwrap();
    let mut files = descriptors.filter_map(|entry| entry.ok()?.path().read_link().ok());
    let control_block: PathBuf = files.find(|path| path.starts_with("/dev/shm")).unwrap();
    let name = control_block.file_name().unwrap().to_str().unwrap();
    assert!(name.len() == 32 && name.chars().all(|digit| digit.is_ascii_hexdigit()), "{name}");
    assert_eq!(control_block.parent().unwrap().metadata().unwrap().mode() & 0o777, 0o711);
    let bytes = std::fs::read(&control_block).unwrap();
    assert!(memchr::memmem::find(&bytes, b"PAGETIDE_SWAP_DIR").is_none());
    drop(job.stdin.take());
    sandbox.finish(job);
}
