//! A signal handler that has interrupted the allocator must not fault. So that this depends on the program alone, the
//! methods that a program calls all the time use the allocator only while signals are blocked.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use nix::sys::signal::{SigSet, Signal};
use pagetide::Advice;

use crate::support::{MIB, deadline, filled, pager};

thread_local! {
    /// While this thread is watched, how often it has entered the allocator where a signal could interrupt it.
    static EXPOSED: Cell<Option<usize>> = const { Cell::new(None) };
}

struct Watched;

#[global_allocator]
static ALLOCATOR: Watched = Watched;

fn note_entry() {
    let is_exposed = || !SigSet::thread_get_mask().is_ok_and(|mask| mask.contains(Signal::SIGUSR1));
    EXPOSED.set(EXPOSED.get().map(|count| count + usize::from(is_exposed())));
}

// SAFETY: every call goes on to the system's allocator as it is.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note_entry();
        // SAFETY: the caller makes the same promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        note_entry();
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        note_entry();
        // SAFETY: as above.
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        note_entry();
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

fn exposed_in<T>(call: impl FnOnce() -> T) -> usize {
    EXPOSED.set(Some(0));
    drop(std::hint::black_box(call()));
    EXPOSED.take().unwrap()
}

#[test]
fn methods_use_the_allocator_only_with_signals_blocked() {
    let _deadline = deadline();
    assert_eq!(exposed_in(|| vec![1u8; 100]), 2);
    let pager = pager(MIB);
    let mut region = filled(&pager, 4 * MIB);
    assert!(region.stats().evictions > 0);
    assert_eq!(exposed_in(|| region.stats()), 0);
    assert_eq!(exposed_in(|| pager.stats()), 0);
    assert_eq!(exposed_in(|| region.advise(.., Advice::Random).unwrap()), 0);
    assert_eq!(exposed_in(|| region.prefetch(..MIB / 4)), 0);
    assert_eq!(exposed_in(|| region.pin(..MIB / 4).unwrap()), 0);
    assert_eq!(exposed_in(|| region.page_out(..).unwrap()), 0);
    assert_eq!(exposed_in(|| region.discard(..MIB).unwrap()), 0);
    assert_eq!(exposed_in(|| pager.set_budget(2 * MIB).unwrap()), 0);
}
