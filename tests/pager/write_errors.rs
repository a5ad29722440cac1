//! A swap file that cannot be written loses nothing.

use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use pagetide::internals::{self, Mishap, Operation};
use pagetide::{ErrorKind, OnWriteError, Pager, PagerBuilder};

use crate::conditions::{assert_ended, eventually, mappers, signal_thread};
use crate::errors::assert_error;
use crate::support::{KIB, MIB, alone, assert_filled, fill, filled, in_own_process, swap_bytes, word};

/// Makes writes fail with `errno` for as long as the returned flag is set. It starts set.
fn failing(builder: PagerBuilder, errno: i32) -> (PagerBuilder, Arc<AtomicBool>) {
    let broken = Arc::new(AtomicBool::new(true));
    let flag = broken.clone();
    let injector = move |operation, _, _| {
        (operation == Operation::Write && flag.load(SeqCst)).then_some(Mishap::Errno(errno))
    };
    (internals::inject(builder, Arc::new(injector)), broken)
}

/// Fills `len` bytes that the disk will not take, and then has `repair` put the disk right.
pub fn outlast(pager: &Pager, len: usize, kind: ErrorKind, repair: impl FnOnce()) {
    let budget = pager.budget() as u64;
    let region = filled(pager, len);
    assert_filled(region.view());
    assert!(pager.stats().resident_bytes > budget);
    assert_eq!(pager.write_error().expect("the condition can be queried").kind(), kind);
    assert_eq!(region.page_out(..).unwrap_err().kind(), kind);
    repair();
    eventually(|| pager.write_error().is_none());
    assert!(pager.stats().resident_bytes <= budget);
    assert_filled(region.view());
    assert!(pager.stats().resident_bytes <= budget);
}

#[test]
fn a_full_disk_is_reported_once_and_paging_resumes() {
    let output = in_own_process(|| {
        let (builder, broken) = failing(Pager::builder().budget(MIB), libc::ENOSPC);
        outlast(&builder.build().unwrap(), 4 * MIB, ErrorKind::StorageFull, || broken.store(false, SeqCst));
    });
    assert_ended(&output, None, &["swap file", "No space left", "free some space", "above the budget"]);
}

#[test]
fn whole_extents_outlast_a_failing_disk() {
    alone(|| {
        for builder in mappers() {
            let (builder, broken) = failing(builder.budget(16 * MIB), libc::EIO);
            outlast(&builder.build().unwrap(), 24 * MIB, ErrorKind::Io, || broken.store(false, SeqCst));
        }
    });
}

fn limit_file_size(bytes: u64) {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the pointer is to a limit.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) }, 0);
}

/// The kernel cuts one write short, refuses the next, and sends a signal that ends most programs.
#[test]
fn a_limit_on_file_size_is_a_full_disk() {
    let output = in_own_process(|| {
        limit_file_size((MIB + 64 * KIB) as u64);
        let reserving = Pager::builder().budget(MIB).reserve_disk(true).build().unwrap();
        drop(reserving.region(MIB).unwrap());
        assert_error(reserving.region(2 * MIB), ErrorKind::StorageFull, &["reserve", "File too large"]);
        let pager = Pager::builder().budget(MIB).build().unwrap();
        outlast(&pager, 4 * MIB, ErrorKind::StorageFull, || limit_file_size(libc::RLIM_INFINITY));
    });
    assert_ended(&output, None, &["File too large"]);
}

#[test]
fn a_failed_overwrite_keeps_the_newer_bytes() {
    alone(|| {
        for builder in mappers() {
            let (builder, broken) = failing(builder.budget(16 * MIB), libc::EIO);
            let mut region = filled(&builder.build().unwrap(), 5 * MIB);
            for round in 1..4 {
                broken.store(false, SeqCst);
                region.page_out(..).unwrap();
                region.view_mut::<u64>().iter_mut().step_by(5000).for_each(|word| *word += 1);
                broken.store(true, SeqCst);
                assert_error(region.page_out(..), ErrorKind::Io, &["Input/output error"]);
                let expected = |index| word(index) + if index % 5000 == 0 { round } else { 0 };
                assert!(region.view::<u64>().iter().enumerate().all(|(at, &found)| found == expected(at)));
            }
        }
    });
}

#[test]
fn waiting_keeps_to_the_budget() {
    let output = in_own_process(|| {
        let builder = Pager::builder().budget(MIB).on_write_error(OnWriteError::Wait);
        let (builder, broken) = failing(builder, libc::ENOSPC);
        let pager = builder.build().unwrap();
        let mut region = pager.region(4 * MIB).unwrap();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| fill(region.view_mut()));
            eventually(|| pager.write_error().is_some());
            std::thread::sleep(Duration::from_millis(300));
            assert!(!writer.is_finished() && pager.stats().resident_bytes <= MIB as u64);
            broken.store(false, SeqCst);
        });
        assert_filled(region.view());
    });
    assert_ended(&output, None, &["No space left", "wait"]);
}

#[test]
fn a_pin_that_waits_for_the_disk_can_be_interrupted() {
    let output = in_own_process(|| {
        let builder = Pager::builder().budget(MIB).on_write_error(OnWriteError::Wait);
        let pager = failing(builder, libc::ENOSPC).0.build().unwrap();
        let (_dirty, wanted) = (filled(&pager, 512 * KIB), pager.region(600 * KIB).unwrap());
        let (watcher, pinner) = (pager.clone(), nix::unistd::gettid());
        std::thread::spawn(move || {
            eventually(|| watcher.write_error().is_some());
            signal_thread(pinner, libc::SIGTERM);
        });
        drop(wanted.pin(..));
    });
    assert_eq!(output.status.signal(), Some(libc::SIGTERM), "{output:?}");
}

#[test]
fn stopping_is_an_option() {
    let output = in_own_process(|| {
        let builder = Pager::builder().budget(MIB).on_write_error(OnWriteError::Abort);
        filled(&failing(builder, libc::EDQUOT).0.build().unwrap(), 4 * MIB);
    });
    assert_ended(&output, Some(libc::SIGABRT), &["quota", "ending the process"]);
}

#[test]
fn reserved_disk_is_taken_at_once_and_given_back() {
    alone(|| {
        let pager = Pager::builder().budget(MIB).reserve_disk(true).build().unwrap();
        assert_error(pager.region(15 << 40), ErrorKind::StorageFull, &["cannot reserve", "free some space"]);
        let mut region = pager.region(4 * MIB).unwrap();
        assert!(swap_bytes(&pager) >= 4 * MIB);
        fill(region.view_mut());
        region.discard(..).unwrap();
        assert!((4 * MIB..5 * MIB).contains(&swap_bytes(&pager)));
        drop(region);
        assert!(swap_bytes(&pager) < 64 * KIB);
    });
}
