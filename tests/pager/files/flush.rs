//! When changes reach the file, and what happens when they cannot.

use std::sync::atomic::{AtomicI32, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pagetide::internals::{self, Mishap, Operation};
use pagetide::{ErrorKind, FileMode, Mechanism, Pager};

use super::{assert_same, contents, file_of, map, noise};
use crate::conditions::meanwhile;
use crate::errors::assert_error;
use crate::support::{KIB, MIB, deadline, pager};

/// A pager whose every `operation` fails with the number in the second result, unless that is zero.
fn failing(operation: Operation) -> (Pager, Arc<AtomicI32>) {
    let errno = Arc::new(AtomicI32::new(0));
    let shared = errno.clone();
    let injector = Arc::new(move |asked, _, _| {
        Some(shared.load(SeqCst)).filter(|&errno| errno != 0 && asked == operation).map(Mishap::Errno)
    });
    (internals::inject(Pager::builder().budget(MIB), injector).build().unwrap(), errno)
}

#[test]
fn write_on_flush_changes_exactly_the_bytes_asked_and_only_in_flush() {
    let _deadline = deadline();
    for (budget, len) in [(256 * KIB, MIB + 99), (16 * MIB, 24 * MIB + 99)] {
        let mut expected = noise(len);
        let file = file_of(&expected);
        let mut region = map(&pager(budget), &file, FileMode::WriteOnFlush);
        region.iter_mut().for_each(|byte| *byte = !*byte);
        assert!(region.stats().bytes_written > 0, "nothing spilled");
        let _pin = region.pin(40 * KIB..48 * KIB).unwrap();
        let in_pin = 41 * KIB..41 * KIB + 3;
        for range in [0..0, 1..2, 4095..4097, 8192..12_288, in_pin, len / 4 + 1..len / 2, len - 50..len] {
            region.flush(range.clone()).unwrap();
            expected[range.clone()].iter_mut().for_each(|byte| *byte = !*byte);
            assert_same(&contents(&file), &expected, &format!("after flushing {range:?}"));
        }
        region.page_out(..).unwrap();
        drop(region);
        assert_same(&contents(&file), &expected, "after the drop");
    }
}

#[test]
fn only_read_write_regions_are_written_back_in_the_background() {
    let _deadline = deadline();
    let (pager, before) = (pager(4 * MIB), noise(100_000));
    let [(held_file, mut held), (file, mut region)] =
        [FileMode::WriteOnFlush, FileMode::ReadWrite].map(|mode| {
            let file = file_of(&before);
            let region = map(&pager, &file, mode);
            (file, region)
        });
    held.fill(1);
    // The second round shows that a cleaned page is watched again.
    for value in [2, 3] {
        region.fill(value);
        while region.stats().dirty_bytes > 0 {
            std::thread::sleep(Duration::from_millis(50));
        }
        assert_same(&contents(&file), &vec![value; before.len()], "written back");
    }
    assert_eq!(region.stats().evictions, 0);
    assert_same(&contents(&held_file), &before, "never flushed");
}

#[test]
fn a_flush_syncs_after_its_last_write_and_skips_what_is_clean() {
    let _deadline = deadline();
    for mode in [FileMode::ReadWrite, FileMode::WriteOnFlush] {
        let log = Arc::new(Mutex::new(Vec::new()));
        let shared = log.clone();
        let injector = Arc::new(move |operation, offset, len| {
            shared.lock().unwrap().extend((operation != Operation::Read).then_some((operation, offset, len)));
            None
        });
        let pager = internals::inject(Pager::builder().budget(8 * MIB), injector).build().unwrap();
        let mut region = map(&pager, &file_of(&noise(MIB)), mode);
        assert_same(&region, &noise(MIB), "the region");
        region[512 * KIB] ^= 1;
        log.lock().unwrap().clear();
        region.flush(..).unwrap();
        region.flush(..).unwrap();
        // SAFETY: the call takes no pointers.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as u64;
        let sync = (Operation::Sync, 0, 0);
        assert_eq!(log.lock().unwrap().clone(), [(Operation::Write, 512 << 10, page), sync, sync]);
    }
}

#[test]
fn a_flush_reports_errors_and_succeeds_later() {
    let _deadline = deadline();
    for (operation, number, kind, words) in [
        (Operation::Write, libc::EIO, ErrorKind::Io, ["cannot write", "mapped file", "Input/output"]),
        (Operation::Write, libc::ENOSPC, ErrorKind::StorageFull, ["mapped file", "No space", "free some"]),
        (Operation::Sync, libc::EIO, ErrorKind::Io, ["cannot sync", "mapped file", "Input/output"]),
    ] {
        for mode in [FileMode::ReadWrite, FileMode::WriteOnFlush] {
            let (pager, errno) = failing(operation);
            let (file, wanted) = (file_of(&vec![0; 3 * MIB + 5]), noise(3 * MIB + 5));
            let mut region = map(&pager, &file, mode);
            region.copy_from_slice(&wanted);
            region.page_out(..).unwrap();
            region[..8].fill(0);
            region[..8].copy_from_slice(&wanted[..8]);
            errno.store(number, SeqCst);
            assert_error(region.flush(..), kind, &words);
            assert_error(region.flush(..), kind, &words);
            errno.store(0, SeqCst);
            assert_same(&region, &wanted, "the region after the failure");
            region.flush(..).unwrap();
            assert_same(&contents(&file), &wanted, "the file after the retry");
        }
    }
}

#[test]
fn changes_that_eviction_cannot_write_are_kept_for_a_flush() {
    let _deadline = deadline();
    let (pager, errno) = failing(Operation::Write);
    let (file, wanted) = (file_of(&vec![0; 2 * MIB]), noise(2 * MIB));
    let mut region = map(&pager, &file, FileMode::ReadWrite);
    errno.store(libc::ENOSPC, SeqCst);
    region.copy_from_slice(&wanted);
    assert_eq!(pager.write_error().map(|error| error.kind()), Some(ErrorKind::StorageFull));
    assert_error(region.flush(..), ErrorKind::StorageFull, &["mapped file"]);
    errno.store(0, SeqCst);
    region.flush(..).unwrap();
    assert_same(&contents(&file), &wanted, "the file");
}

#[test]
fn short_transfers_are_resumed() {
    let _deadline = deadline();
    for builder in [Pager::builder(), Pager::builder().disable(Mechanism::DirectIo)] {
        let pager = internals::inject(builder.budget(MIB), Arc::new(|_, _, _| Some(Mishap::Short)));
        let before = noise(2 * MIB + 4097);
        let file = file_of(&before);
        let mut region = map(&pager.build().unwrap(), &file, FileMode::ReadWrite);
        region.iter_mut().for_each(|byte| *byte = !*byte);
        region.flush(..).unwrap();
        assert_same(&contents(&file), &Vec::from_iter(before.iter().map(|byte| !byte)), "the file");
    }
}

#[test]
fn an_unreadable_page_fails_a_flush_only_if_it_had_changes() {
    let _deadline = deadline();
    let (pager, errno) = failing(Operation::Read);
    let file = file_of(&noise(MIB));
    let mut region = map(&pager, &file, FileMode::WriteOnFlush);
    region[MIB - 1] ^= 1;
    region.page_out(..).unwrap();
    errno.store(libc::EIO, SeqCst);
    assert_error(region.pin(0..1), ErrorKind::Io, &["mapped file"]);
    region.flush(..MIB / 2).unwrap();
    assert_error(region.flush(..), ErrorKind::Io, &["swap file"]);
    assert_same(&contents(&file), &noise(MIB), "the file");
}

#[test]
fn a_truncated_file_fails_a_flush_and_does_not_grow_back() {
    let _deadline = deadline();
    for mode in [FileMode::ReadWrite, FileMode::WriteOnFlush] {
        for is_evicted in [false, true] {
            let file = file_of(&noise(MIB));
            let mut region = map(&pager(MIB), &file, mode);
            region[MIB - 1] ^= 1;
            if is_evicted {
                region.page_out(..).unwrap();
            }
            file.set_len(1000).unwrap();
            assert_error(region.flush(..), ErrorKind::Io, &["truncated", "1000"]);
            drop(region);
            assert_same(&contents(&file), &noise(MIB)[..1000], "the file");
        }
    }
}

#[test]
fn flushes_that_make_no_sense() {
    let _deadline = deadline();
    let (pager, file) = (pager(MIB), file_of(b"abc"));
    assert_error(
        map(&pager, &file, FileMode::CopyOnWrite).flush(..),
        ErrorKind::InvalidInput,
        &["ReadWrite"],
    );
    assert_error(map(&pager, &file, FileMode::ReadWrite).flush(..4), ErrorKind::OutOfBounds, &["0..3"]);
}

#[test]
fn threads_flush_and_read_at_once() {
    let _deadline = deadline();
    for mode in [FileMode::ReadWrite, FileMode::WriteOnFlush] {
        let (file, wanted) = (file_of(&vec![0; 2 * MIB]), noise(2 * MIB));
        let mut region = map(&pager(512 * KIB), &file, mode);
        region.copy_from_slice(&wanted);
        std::thread::scope(|scope| {
            for range in [0..MIB + 1, MIB + 1..2 * MIB, 7..2 * MIB - 7] {
                scope.spawn(|| {
                    region.flush(range.clone()).unwrap();
                    assert_same(&super::read(&file, range.clone()), &wanted[range], "the file");
                });
            }
            assert_same(&region, &wanted, "the region");
        });
    }
}

/// Can fail only on the Btrfs of older kernels such as 6.1, which checksums a direct write before the disk reads it.
#[test]
fn pinned_pages_that_change_during_a_flush_leave_the_file_readable() {
    let _deadline = deadline();
    let file = file_of(&noise(256 * KIB));
    let mut region = map(&pager(2 * MIB), &file, FileMode::WriteOnFlush);
    let (_pin, start) = (region.pin(..).unwrap(), region.as_mut_ptr() as usize);
    // SAFETY: the word is in the region, and no other thread of the program looks at it.
    let change = |offset| unsafe { AtomicU64::from_ptr((start + offset) as *mut u64) }.fetch_add(1, SeqCst);
    meanwhile(
        || (0..256 * KIB).step_by(4 * KIB).for_each(|offset| _ = change(offset)),
        || {
            for _ in 0..8 {
                region.flush(..).unwrap();
                assert_same(&contents(&file)[8..4 * KIB], &noise(256 * KIB)[8..4 * KIB], "an untouched part");
            }
        },
    );
}
