//! The kernel's own swap. tests/guest/restless turns it on.

use std::fs;
use std::process::Command;

use pagetide::Mechanism::PageMove;
use pagetide::{Advice, ErrorKind, Pager};

use super::churn::Load;
use super::stir::{Activity, addresses, advise, has_swap};
use crate::conditions::{assert_ended, eventually, lacks, mappers};
use crate::errors::assert_error;
use crate::machine::part;
use crate::support::{MIB, alone, assert_filled, filled, in_own_process, pager, status_bytes};

fn swap_out(bytes: &[u8]) {
    assert!(has_swap(), "this test runs under tests/guest/restless");
    let before = status_bytes("VmSwap");
    eventually(|| advise(addresses(bytes), libc::MADV_PAGEOUT).is_ok() && status_bytes("VmSwap") > before);
}

/// Guards against taking a swapped page, which is absent to `mincore`, for a hole.
#[test]
#[ignore = "runs in the guest, under tests/guest/restless"]
fn the_kernel_may_swap_what_is_resident() {
    alone(|| {
        for builder in mappers() {
            let pager = builder.budget(24 * MIB).build().unwrap();
            for len in [MIB, 8 * MIB] {
                let mut region = filled(&pager, len);
                let mut expected = region.to_vec();
                for round in 0..2 {
                    swap_out(&region);
                    (0..len).step_by(30_000).for_each(|at| (region[at], expected[at]) = (round, round));
                    region.page_out(..).unwrap();
                    assert!(region[..] == expected[..]);
                }
            }
        }
    });
}

/// Growing moves each page to a frame and back, and a swapped one takes its protection along.
#[test]
#[ignore = "runs in the guest, under tests/guest/restless"]
fn protected_pages_leave_their_protection_behind() {
    alone(|| {
        let pager = pager(24 * MIB);
        for (len, advice) in [(MIB / 4, Advice::Random), (6 * MIB, Advice::Sequential)] {
            let mut region = filled(&pager, len);
            region.page_out(..).unwrap();
            region.advise(.., advice).unwrap();
            assert_filled(region.view());
            swap_out(&region);
            region.resize(16 * MIB).unwrap();
            assert_filled(&region.view()[..len / 8]);
            region[..len].fill(7);
            region.page_out(..).unwrap();
            assert!(region[..len].iter().all(|&byte| byte == 7));
        }
    });
}

#[test]
#[ignore = "runs in the guest, under tests/guest/restless"]
fn a_cgroup_smaller_than_the_budget() {
    alone(|| {
        let group = part("CGROUP").join(format!("small-{}", std::process::id()));
        fs::create_dir(&group).unwrap();
        fs::write(group.join("memory.max"), (6 * MIB).to_string()).unwrap();
        fs::write(group.join("cgroup.procs"), "0").unwrap();
        let before = Activity::so_far();
        Load::single_pages(8 * MIB).in_anonymous_region(Pager::builder());
        fs::write(group.join("memory.max"), (14 * MIB).to_string()).unwrap();
        Load::whole_extents().in_anonymous_region(Pager::builder());
        assert!(Activity::so_far().since(before).swapped() > 0);
    });
}

fn assume_kernel(release: &str) {
    // SAFETY: the test has its process to itself, and no pager is running.
    unsafe { std::env::set_var("PAGETIDE_ASSUME_KERNEL", release) };
}

#[test]
fn a_kernel_whose_moves_crash_on_swap_moves_pages_only_without_it() {
    if lacks(&[PageMove]) {
        return;
    }
    alone(|| {
        let builder = Pager::builder().budget(MIB);
        assume_kernel("recent");
        assert_error(
            builder.clone().build(),
            ErrorKind::InvalidInput,
            &["PAGETIDE_ASSUME_KERNEL", "6.12.37"],
        );
        assume_kernel("6.8.0-45-generic");
        assert_eq!(pager(MIB).mechanisms().contains(PageMove), !has_swap());
        if has_swap() {
            assert_error(builder.require(PageMove).build(), ErrorKind::Unsupported, &["with swap", "6.16"]);
        }
    });
}

#[test]
#[ignore = "runs in the guest, before it has swap"]
fn such_a_kernel_stops_moving_pages_when_swap_is_turned_on() {
    if lacks(&[PageMove]) {
        return;
    }
    let output = in_own_process(|| {
        let switch = |command| assert!(Command::new(command).arg(part("SWAP")).status().unwrap().success());
        assume_kernel("6.8");
        let pager = pager(MIB);
        let region = filled(&pager, 2 * MIB);
        assert!(pager.mechanisms().contains(PageMove));
        switch("swapon");
        assert_filled(filled(&pager, 2 * MIB).view());
        assert_filled(region.view());
        switch("swapoff");
    });
    assert_ended(&output, None, &["swap was turned on", "copied from now on"]);
}
