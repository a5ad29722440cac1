//! What a pager costs a program that runs under `ulimit -v`.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use pagetide::{ErrorKind, Pager};

use crate::errors::assert_error;
use crate::restless::churn::Load;
use crate::support::{MIB, alone, assert_filled, filled, pager, status_bytes};

/// Leaves the process `bytes` more than it has.
fn allow(bytes: usize) {
    let (_, most) = getrlimit(Resource::RLIMIT_AS).unwrap();
    setrlimit(Resource::RLIMIT_AS, (status_bytes("VmSize") + bytes) as u64, most).unwrap();
}

/// Without this, glibc gives each thread 64 MiB of its own.
fn share_one_arena() {
    // SAFETY: the call takes no pointers.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
}

#[test]
fn the_budget_and_the_data_are_nearly_enough() {
    alone(|| {
        share_one_arena();
        for (budget, load) in [(2 * MIB, Load::single_pages(2 * MIB)), (16 * MIB, Load::whole_extents())] {
            let pager = pager(budget);
            // Once its threads run, they have their stacks.
            assert_filled(filled(&pager, MIB).view());
            allow(budget + load.len + 12 * MIB);
            load.in_region_of(&pager);
            allow(1 << 40);
        }
    });
}

#[test]
fn a_limit_that_leaves_no_room_for_the_budget_is_an_error_and_not_a_crash() {
    alone(|| {
        share_one_arena();
        let pager = Pager::builder().budget(256 * MIB).build().unwrap();
        allow(400 * MIB);
        assert_error(pager.region(300 * MIB), ErrorKind::Io, &["256 MiB", "ulimit -v", "lower the budget"]);
        assert_filled(filled(&pager, 8 * MIB).view());
    });
}
