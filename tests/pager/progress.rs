//! Nothing hangs: not with too few frames, not under signals, and not after a panic.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicPtr, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use pagetide::internals::Operation;
use pagetide::policy::{PageId, Policy};
use pagetide::{Advice, Mechanism, Pager, Region, internals};

use crate::conditions::{assert_ended, mappers, meanwhile, on_signal, page_size, scaled, signal_thread};
use crate::support::{
    MIB, alone, assert_filled, deadline, fill, filled, has_own_process, in_own_process, own_process, pager,
};
use crate::threads::atomics;

/// Copies eight bytes, with a single instruction where there is one.
fn copy_word(to: &mut [u8], from: &[u8]) {
    let (to, from) = (&mut to[..8], &from[..8]);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: the instruction copies eight bytes from one slice to the other.
    unsafe {
        std::arch::asm!("movsq", inout("rdi") to.as_mut_ptr() => _, inout("rsi") from.as_ptr() => _);
    }
    #[cfg(not(target_arch = "x86_64"))]
    to.copy_from_slice(from);
}

/// Each thread copies a word to and fro between two page boundaries, which takes four pages at once.
fn straddle(mut region: Region, page: usize, rounds: usize) {
    region.advise(.., Advice::Random).unwrap();
    let threads = region.len() / (4 * page);
    let start = std::sync::Barrier::new(threads);
    std::thread::scope(|scope| {
        for (number, pages) in (1..).zip(region.chunks_mut(4 * page)) {
            let start = &start;
            scope.spawn(move || {
                let (first, second) = pages[page - 4..].split_at_mut(2 * page);
                for round in 0..rounds as u64 {
                    let word = (number << 32 | round).to_le_bytes();
                    copy_word(first, &word);
                    start.wait();
                    copy_word(second, first);
                    assert_eq!(second[..8], word);
                }
            });
        }
    });
    assert!(region.stats().stalls > 0);
}

#[test]
fn more_threads_than_frames_with_accesses_that_straddle_pages() {
    let _deadline = deadline();
    let page = page_size();
    for builder in mappers() {
        let pager = builder.budget(64 * page).build().unwrap();
        straddle(pager.region(80 * 4 * page).unwrap(), page, 1);
        let capped = pager.region_builder().max_resident(16 * page);
        straddle(capped.build(24 * 4 * page).unwrap(), page, scaled(2));
    }
}

/// MRU evicts the page that has just arrived, so on its own it would never let four be there at once.
fn straddle_under_mru(read_time: Duration, instructions: usize) {
    let (_deadline, page) = (deadline(), page_size());
    let disk = move |operation, _, _| {
        std::thread::sleep(if operation == Operation::Read { read_time } else { Duration::ZERO });
        None
    };
    let builder = Pager::builder().budget(64 * page).watermarks(0, 0);
    let pager = internals::inject(builder, Arc::new(disk)).build().unwrap();
    let mru = pagetide::policy::by_name("mru").unwrap();
    let mut region = pager.region_builder().policy(mru).build(256 * page).unwrap();
    region.advise(.., Advice::Random).unwrap();
    fill(region.view_mut());
    for pages in region.chunks_mut(4 * page).skip(32).take(instructions) {
        let (first, second) = pages[page - 4..].split_at_mut(2 * page);
        copy_word(second, first);
        assert_eq!(second[..8], first[..8]);
    }
}

#[test]
fn a_policy_cannot_starve_an_instruction() {
    straddle_under_mru(Duration::ZERO, 32);
}

#[test]
fn a_slow_disk_cannot_starve_an_instruction() {
    straddle_under_mru(Duration::from_millis(150), 1);
}

#[test]
fn signal_handlers_may_fault_whatever_method_they_interrupt() {
    const PAGES: usize = 512;
    static COUNTERS: AtomicPtr<AtomicU64> = AtomicPtr::new(std::ptr::null_mut());
    static CAUGHT: AtomicUsize = AtomicUsize::new(0);
    static HANDLED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: i32, _: &libc::siginfo_t, _: *mut libc::c_void) {
        let page = CAUGHT.fetch_add(1, Relaxed) * 37 % PAGES;
        // SAFETY: the counters outlive the signals.
        unsafe { &*COUNTERS.load(Relaxed).add(page * page_size() / 8) }.fetch_add(1, Relaxed);
        HANDLED.fetch_add(1, Relaxed);
    }
    alone(|| {
        let pager = pager(128 * page_size());
        let (mut tally, data) = (pager.region(PAGES * page_size()).unwrap(), filled(&pager, 2 * MIB));
        COUNTERS.store(atomics(&mut tally).as_ptr().cast_mut(), Relaxed);
        on_signal(libc::SIGUSR1, count);
        let target = nix::unistd::gettid();
        let interrupt = || {
            // A signal for each that was handled leaves the thread some time for its own work.
            if CAUGHT.load(Relaxed) == HANDLED.load(Relaxed) {
                std::thread::sleep(Duration::from_micros(if scaled(2) == 2 { 200 } else { 3000 }));
                signal_thread(target, libc::SIGUSR1);
            }
            std::thread::sleep(Duration::from_micros(50));
        };
        meanwhile(interrupt, || {
            while HANDLED.load(Relaxed) < scaled(1000) {
                assert_filled(data.view());
                for _ in 0..scaled(2000) {
                    // These take the lock that the handler's fault needs.
                    tally.advise(.., Advice::Random).unwrap();
                    assert!(tally.stats().resident_bytes <= pager.budget() as u64);
                }
            }
        });
        assert_eq!(tally.view::<u64>().iter().sum::<u64>(), HANDLED.load(Relaxed) as u64);
    });
}

#[test]
fn a_fault_under_the_allocators_lock_is_reported() {
    const PAGES: usize = 512;
    static PAGED: AtomicPtr<AtomicU64> = AtomicPtr::new(std::ptr::null_mut());
    static CAUGHT: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn touch(_: i32, _: &libc::siginfo_t, _: *mut libc::c_void) {
        let page = CAUGHT.fetch_add(1, Relaxed) * 37 % PAGES;
        // SAFETY: the region is never dropped.
        unsafe { &*PAGED.load(Relaxed).add(page * page_size() / 8) }.fetch_add(1, Relaxed);
    }
    let _deadline = deadline();
    if has_own_process() {
        let mut region = pager(128 * page_size()).region(PAGES * page_size()).unwrap();
        PAGED.store(atomics(&mut region).as_ptr().cast_mut(), Relaxed);
        on_signal(libc::SIGUSR1, touch);
        let target = nix::unistd::gettid();
        let interrupt = || {
            signal_thread(target, libc::SIGUSR1);
            std::thread::sleep(Duration::from_millis(5));
        };
        meanwhile(interrupt, || {
            loop {
                drop(std::hint::black_box(Vec::<u8>::with_capacity(4000)));
            }
        });
    }
    // Every allocation of every thread then takes the same lock.
    let tunables = "glibc.malloc.arena_max=1:glibc.malloc.tcache_count=0:glibc.malloc.mxfast=0";
    let mut child = own_process()
        .env("GLIBC_TUNABLES", tunables)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(child.stderr.take().unwrap()).lines().next().unwrap().unwrap();
    child.kill().unwrap();
    child.wait().unwrap();
    assert!(
        line.starts_with("pagetide: ") && line.contains("stuck") && line.contains("signal handler"),
        "{line}"
    );
}

#[test]
fn a_panic_in_a_policy_ends_the_process() {
    struct Broken;
    impl Policy for Broken {
        fn insert(&mut self, _: PageId) {}
        fn touch(&mut self, _: PageId) {}
        fn remove(&mut self, _: PageId) {}
        fn victim(&mut self) -> Option<PageId> {
            panic!("no idea")
        }
    }
    let output = in_own_process(|| {
        let mut region =
            pager(MIB).region_builder().policy(Box::new(Broken)).drop_behind(false).build(4 * MIB).unwrap();
        // As if the fault came while formatting a message.
        let _stderr = std::io::stderr().lock();
        fill(region.view_mut());
    });
    assert_ended(&output, Some(libc::SIGABRT), &["panic", "ending the process"]);
}

/// Pages a region with a disk that panics on any thread called `name`.
fn panic_in(name: &'static str) {
    let output = in_own_process(|| {
        let injector = move |_, _, _| (std::thread::current().name() == Some(name)).then(|| panic!("broken"));
        let builder = Pager::builder().budget(MIB);
        let builder = if name == "pagetide-io" { builder.disable(Mechanism::IoUring) } else { builder };
        let pager = internals::inject(builder, Arc::new(injector)).build().unwrap();
        assert_filled(filled(&pager, 4 * MIB).view());
    });
    assert_ended(&output, Some(libc::SIGABRT), &[name, "panicked", "ending the process"]);
}

#[test]
fn a_panic_in_a_handler_ends_the_process() {
    if !crate::conditions::lacks(&[Mechanism::IoUring, Mechanism::DirectIo]) {
        panic_in("pagetide-fault");
    }
}

#[test]
fn a_panic_in_an_io_thread_ends_the_process() {
    panic_in("pagetide-io");
}
