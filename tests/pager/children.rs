//! Forked children and spawned commands.

use std::hint::black_box;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;

use pagetide::{Advice, ErrorKind};

use crate::conditions::{in_fork, mappers, page_size, scaled, under_eviction};
use crate::errors::assert_error;
use crate::support::{MIB, alone, assert_filled, fill, filled, pager, swap_bytes};

#[test]
fn a_child_crashes_rather_than_read_zeros() {
    alone(|| {
        let region = filled(&pager(16 * MIB), 4 * MIB);
        region.page_out(..MIB).unwrap();
        for byte in [&region[0], &region[3 * MIB]] {
            let touch = || {
                // Asks for the very address, as an allocator might by chance.
                let (wanted, flags) = (std::ptr::from_ref(byte), libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
                // SAFETY: without `MAP_FIXED` nothing is replaced.
                unsafe { libc::mmap(wanted as *mut _, page_size(), libc::PROT_READ, flags, -1, 0) };
                black_box(*black_box(byte));
            };
            assert_eq!(in_fork(touch).signal(), Some(libc::SIGSEGV));
        }
        assert_filled(region.view());
    });
}

#[test]
fn a_child_cannot_disturb_its_parent_and_can_have_a_pager_of_its_own() {
    alone(|| {
        let parent = pager(MIB);
        let region = filled(&parent, 3 * MIB);
        region.page_out(..).unwrap();
        let (pin, stored) = (region.pin(..1).unwrap(), swap_bytes(&parent));
        let mut inherited = Some((parent, region, pin));
        let status = in_fork(|| {
            let (parent, mut region, pin) = inherited.take().unwrap();
            assert_error(region.discard(..), ErrorKind::Forked, &["parent", "build a new one"]);
            assert_error(region.pin(..1), ErrorKind::Forked, &[]);
            assert_error(region.resize(9 * MIB), ErrorKind::Forked, &[]);
            assert_error(region.page_out(..), ErrorKind::Forked, &[]);
            assert_error(region.advise(.., Advice::DoneWith), ErrorKind::Forked, &[]);
            assert_error(parent.region(MIB), ErrorKind::Forked, &[]);
            assert_error(parent.set_budget(2 * MIB), ErrorKind::Forked, &[]);
            region.prefetch(..);
            drop((pin, region, parent));
            assert_filled(filled(&pager(MIB), 3 * MIB).view());
        });
        assert!(status.success(), "{status}");
        let (parent, region, _pin) = inherited.unwrap();
        assert_eq!(swap_bytes(&parent), stored);
        assert_filled(region.view());
    });
}

#[test]
fn commands_run_under_paging_load_and_inherit_no_descriptor() {
    alone(|| {
        let list_descriptors = |fork: bool| {
            let mut command = Command::new("ls");
            if fork {
                // SAFETY: the hook does nothing. Having one makes `Command` use a real fork.
                unsafe { command.pre_exec(|| Ok(())) };
            }
            let output = command.arg("/proc/self/fd").output().unwrap();
            assert!(output.status.success());
            output.stdout
        };
        let before = list_descriptors(false);
        for builder in mappers() {
            under_eviction(&builder.budget(2 * MIB).build().unwrap(), || {
                (0..scaled(24)).for_each(|round| assert_eq!(list_descriptors(round % 2 == 0), before));
            });
        }
    });
}

/// A page that a fork has shared must be copied by the next store, and cannot be moved until then.
#[test]
fn a_fork_leaves_eviction_nothing_more_to_do() {
    fn own_kernel_faults() -> i64 {
        // SAFETY: all zeros is a valid `rusage`, and the pointer is to one.
        unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
            usage.ru_minflt
        }
    }
    alone(|| {
        for builder in mappers() {
            let pager = builder.budget(8 * MIB).build().unwrap();
            let (mut rewritten, untouched) = (filled(&pager, 2 * MIB), filled(&pager, 2 * MIB));
            assert!(in_fork(|| ()).success());
            untouched.page_out(..).unwrap();
            assert_eq!(untouched.stats().resident_bytes, 0);
            let before = own_kernel_faults();
            fill(rewritten.view_mut());
            // Clearing the soft-dirty bits makes stores fault too.
            let clears_bits = pager.mechanisms().contains(pagetide::Mechanism::SoftDirty);
            assert!(own_kernel_faults() - before < 16 || clears_bits);
            assert_filled(untouched.view());
        }
    });
}
