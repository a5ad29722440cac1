//! A page that cannot be read back is never made up.

use std::hint::black_box;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize, Ordering::SeqCst};

use nix::unistd::gettid;
use pagetide::internals::{self, Mishap, Operation};
use pagetide::{ErrorKind, Pager, Region};

use crate::conditions::{assert_ended, eventually, mappers, on_signal, page_size};
use crate::errors::assert_error;
use crate::support::{MIB, alone, assert_filled, filled, in_own_process, pager, swap_files};

/// Ends the process: with success if reading `byte` raises `SIGBUS` in this thread, at that address.
pub fn expect_sigbus(byte: &u8) -> ! {
    static THREAD: AtomicI32 = AtomicI32::new(0);
    static ADDRESS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn caught(_: i32, info: &libc::siginfo_t, _: *mut libc::c_void) {
        // SAFETY: a `SIGBUS` has an address, and `_exit` may be called in a handler.
        unsafe {
            let expected = (THREAD.load(SeqCst), ADDRESS.load(SeqCst));
            libc::_exit(((gettid().as_raw(), info.si_addr() as usize) != expected).into());
        }
    }
    THREAD.store(gettid().as_raw(), SeqCst);
    ADDRESS.store(std::ptr::from_ref(byte) as usize, SeqCst);
    on_signal(libc::SIGBUS, caught);
    panic!("read {} from a page that is lost", *black_box(byte));
}

/// A region that is all in swap, on a disk whose reads meet `mishap(len)`.
fn stored(len: usize, mishap: impl Fn(usize) -> Option<Mishap> + Send + Sync + 'static) -> Region {
    let injector =
        move |operation, _, len| if operation == Operation::Read { mishap(len as usize) } else { None };
    let pager = internals::inject(Pager::builder().budget(16 * MIB), Arc::new(injector)).build().unwrap();
    let region = filled(&pager, len);
    region.page_out(..).unwrap();
    region
}

/// Flips one bit of the swap file, in the block that holds `page`.
fn damage(pager: &Pager, page: &[u8]) {
    let path = format!("/proc/self/fd/{}", swap_files(pager).leak()[0].as_raw_fd());
    let swap = std::fs::File::options().read(true).write(true).open(path).unwrap();
    let mut block = vec![0; page.len()];
    let mut offsets = (0..).step_by(page.len());
    let offset = offsets.find(|&at| swap.read_exact_at(&mut block, at).map(|()| block == page).unwrap());
    swap.write_all_at(&[page[100] ^ 4], offset.unwrap() + 100).unwrap();
    swap.sync_data().unwrap();
}

#[test]
fn a_failed_read_raises_sigbus_in_the_faulting_thread() {
    let output = in_own_process(|| {
        let region = stored(MIB, |_| Some(Mishap::Errno(libc::EIO)));
        std::thread::spawn(move || expect_sigbus(&region[65536 + 5])).join().unwrap();
    });
    assert_ended(&output, None, &["region offset 65536", "Input/output error", "SIGBUS"]);
}

#[test]
fn a_flipped_bit_on_disk_ends_the_process_with_sigbus() {
    let output = in_own_process(|| {
        let pager = pager(16 * MIB);
        let region = filled(&pager, 8 * MIB);
        let page = region[5 * MIB..][..page_size()].to_vec();
        region.page_out(..).unwrap();
        damage(&pager, &page);
        assert_filled(region.view());
    });
    assert_ended(&output, Some(libc::SIGBUS), &["region offset 5242880", "checksum mismatch at file offset"]);
}

#[test]
fn a_lost_page_costs_only_that_page() {
    alone(|| {
        for builder in mappers() {
            let pager = builder.budget(16 * MIB).build().unwrap();
            let mut region = filled(&pager, 8 * MIB);
            let (mut expected, lost) = (region.to_vec(), 5 * MIB..5 * MIB + page_size());
            region.page_out(..).unwrap();
            damage(&pager, &expected[lost.clone()]);
            for _ in 0..2 {
                assert_error(region.pin(4 * MIB..6 * MIB), ErrorKind::Io, &["checksum", "5242880"]);
                assert_eq!(region.stats().pinned_bytes, 0);
                assert!(region[..lost.start] == expected[..lost.start]);
                assert!(region[lost.end..] == expected[lost.end..]);
                region.page_out(..).unwrap();
            }
            region.discard(lost.clone()).unwrap();
            expected[lost.clone()].fill(0);
            (region[lost.start], expected[lost.start]) = (9, 9);
            region.page_out(..).unwrap();
            assert!(region[..] == expected[..]);
        }
    });
}

#[test]
fn failed_read_ahead_harms_nobody() {
    static FAILURES: AtomicUsize = AtomicUsize::new(0);
    static ALL_FAIL: AtomicBool = AtomicBool::new(true);
    let output = in_own_process(|| {
        let region = stored(6 * MIB, |len| {
            let mishaps = [Mishap::Errno(libc::EIO), Mishap::Corrupt];
            (len > page_size() || ALL_FAIL.load(SeqCst)).then(|| mishaps[FAILURES.fetch_add(1, SeqCst) % 2])
        });
        for (before, range) in [0..1, MIB..MIB + 1, 2 * MIB..4 * MIB].into_iter().enumerate() {
            region.prefetch(range);
            eventually(|| FAILURES.load(SeqCst) > before && region.stats().resident_bytes == 0);
        }
        ALL_FAIL.store(false, SeqCst);
        assert_filled(region.view());
        assert!(FAILURES.load(SeqCst) > 3, "the scan was not read ahead");
    });
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
