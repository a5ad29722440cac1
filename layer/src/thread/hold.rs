//! Keeps a thread at the layer's door, where it has no lock, while a tracer that shares its memory stops it.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::SeqCst};

use crate::arch::Context;
use crate::kernel::{futex, thread_id};

const FREE: u32 = 0;
const ASKED: u32 = 1;
const HELD: u32 = 2;
/// The thread is ending, and takes no more locks that it would not give up.
const GONE: u32 = 3;

#[derive(Default)]
pub struct Hold {
    stage: AtomicU32,
    /// The address of the program's registers, while the thread is held or stopped there.
    context: AtomicUsize,
}

impl Hold {
    fn advance(&self, from: u32, to: u32) -> bool {
        let has_moved = self.stage.compare_exchange(from, to, SeqCst, SeqCst).is_ok();
        futex::wake_all(&self.stage);
        has_moved
    }

    /// For the tracer: has `stop` send the thread its `SIGSTOP` while it is held.
    pub fn during<T>(&self, nudge: impl FnOnce() -> bool, stop: impl FnOnce() -> T) -> T {
        if !self.advance(FREE, ASKED) {
            return stop();
        }
        if !nudge() && self.advance(ASKED, FREE) {
            return stop();
        }
        futex::wait_until(&self.stage, |stage| stage != ASKED);
        let result = stop();
        self.advance(HELD, FREE);
        result
    }

    #[inline]
    pub fn is_asked(&self) -> bool {
        self.stage.load(SeqCst) == ASKED
    }

    /// For the thread, as it is about to go on at `context`.
    pub fn submit(&self, context: &Context) {
        if self.is_asked() {
            self.context.store(&raw const *context as usize, SeqCst);
            self.advance(ASKED, HELD);
            futex::wait_until(&self.stage, |stage| stage != HELD);
            // The signal has been sent by now, so the thread stops as this call returns at the latest.
            thread_id();
            self.context.store(0, SeqCst);
        }
    }

    /// For a thread that will not come to the door again.
    pub fn end(&self) {
        if self.stage.swap(GONE, SeqCst) == ASKED {
            futex::wake_all(&self.stage);
        }
    }

    /// # Safety
    /// The thread must be stopped.
    pub unsafe fn context(&self) -> Option<Context> {
        // SAFETY: it stays on the thread's stack for as long as the address is here.
        unsafe { (self.context.load(SeqCst) as *const Context).as_ref() }.copied()
    }
}
