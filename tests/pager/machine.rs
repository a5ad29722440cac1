//! Tests that need a machine to themselves. tests/guest/init sets one up and names its parts.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;

use pagetide::Mechanism::*;
use pagetide::{ErrorKind, Pager};

use crate::conditions::{announce, assert_ended, in_fork, works};
use crate::errors::assert_error;
use crate::read_errors::expect_sigbus;
use crate::support::{MIB, assert_filled, fill, filled, in_own_process, pager};
use crate::write_errors::outlast;

pub fn part(name: &str) -> PathBuf {
    std::env::var_os(format!("PAGETIDE_TEST_{name}")).expect("this test runs in tests/guest/run").into()
}

/// Otherwise a broken probe would have the other tests skipped instead of failed.
#[test]
#[ignore = "runs in the guest"]
fn the_probes_find_what_these_kernels_are_known_to_have() {
    let moves = !fs::read_to_string("/proc/sys/kernel/osrelease").unwrap().starts_with("6.1.");
    let found =
        [KernelFaults, IoUring, DirectIo, SoftDirty, PageMove, HugePages, PageTableReclaim].map(works);
    assert_eq!(found, [true, true, true, true, moves, moves, false]);
}

#[test]
#[ignore = "runs in the guest"]
fn a_job_four_times_its_cgroup_finishes_where_a_vec_is_killed() {
    const LIMIT: usize = 32 * MIB;
    assert_eq!(fs::read_to_string("/proc/swaps").unwrap().lines().count(), 1, "the machine has swap");
    let confined = |name: &str, job: fn()| {
        let group = part("CGROUP").join(name);
        fs::create_dir(&group).unwrap();
        fs::write(group.join("memory.max"), LIMIT.to_string()).unwrap();
        let status = in_fork(|| {
            fs::write(group.join("cgroup.procs"), "0").unwrap();
            job();
        });
        let read = |file| fs::read_to_string(group.join(file)).unwrap();
        let peak = read("memory.peak").trim().parse::<usize>().unwrap() / MIB;
        announce(format_args!("128 MiB in a {name}, memory.max 32 MiB: peak {peak} MiB, {status}"));
        (status, read("memory.events").contains("oom_kill 1"))
    };
    fn job(words: &mut [u64]) {
        fill(words);
        assert_filled(std::hint::black_box(words));
    }
    let _deadline = crate::support::deadline();
    let (status, killed) = confined("Vec", || job(&mut vec![0; 4 * LIMIT / 8]));
    assert!(killed && status.signal() == Some(libc::SIGKILL));
    let (status, killed) = confined("Region", || job(pager(24 * MIB).region(4 * LIMIT).unwrap().view_mut()));
    assert!(!killed && status.success());
}

#[test]
#[ignore = "runs in the guest"]
fn a_disk_that_really_fills_up() {
    let output = in_own_process(|| {
        let builder = Pager::builder().budget(MIB).swap_dir(part("SMALL_DISK"));
        let reserving = builder.clone().reserve_disk(true).build().unwrap();
        assert_error(reserving.region(64 * MIB), ErrorKind::StorageFull, &["No space left"]);
        let (mut reserved, pager) = (reserving.region(4 * MIB).unwrap(), builder.build().unwrap());

        let mut ballast: File = tempfile::tempfile_in(part("SMALL_DISK")).unwrap();
        while ballast.write_all(&vec![1; MIB]).is_ok() {}
        ballast.sync_all().unwrap();
        fill(reserved.view_mut());
        reserved.page_out(..).unwrap();
        assert_filled(reserved.view());
        outlast(&pager, 4 * MIB, ErrorKind::StorageFull, || drop(ballast));
    });
    assert_ended(&output, None, &["No space left"]);
}

#[test]
#[ignore = "runs in the guest"]
fn a_disk_that_is_really_unplugged() {
    let output = in_own_process(|| {
        let pager = Pager::builder().budget(MIB).swap_dir(part("DOOMED_DISK")).build().unwrap();
        let stored = filled(&pager, MIB);
        stored.page_out(..).unwrap();
        fs::write(part("UNPLUG"), "1").unwrap();
        assert_filled(filled(&pager, 3 * MIB).view());
        assert_eq!(pager.write_error().unwrap().kind(), ErrorKind::Io);
        expect_sigbus(&stored[8192]);
    });
    assert_ended(&output, None, &["cannot write to the swap file"]);
    assert_ended(&output, None, &["region offset 8192", "Input/output error"]);
}
