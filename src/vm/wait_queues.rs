//! Where threads sleep that wait for a page in a signal handler, and not in the kernel.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::base::tuning::SIGNAL_DELAY;
use crate::sys::futex;
use crate::sys::memory::page_size;

/// Threads that wait for different pages seldom share a wait queue.
const QUEUES: usize = 251;

#[derive(Default)]
pub struct WaitQueue {
    pub wakes: AtomicU32,
    sleepers: AtomicU32,
}

impl WaitQueue {
    pub fn sleep(&self, wait: impl FnOnce(&AtomicU32)) {
        self.sleepers.fetch_add(1, SeqCst);
        wait(&self.wakes);
        self.sleepers.fetch_sub(1, SeqCst);
    }

    /// Returns whether anyone may have to be woken.
    pub fn stir(&self) -> bool {
        self.wakes.fetch_add(1, SeqCst);
        self.sleepers.load(SeqCst) > 0
    }
}

pub struct WaitQueues {
    all: [WaitQueue; QUEUES],
    page_size: usize,
}

impl WaitQueues {
    pub fn new() -> Self {
        Self { all: std::array::from_fn(|_| WaitQueue::default()), page_size: page_size() }
    }

    /// Calls `ask`. If that returns true, sleeps until `address` has been woken since, or the thread's other signals
    /// have waited long enough.
    pub fn wait_after(&self, address: usize, ask: impl FnOnce() -> bool) -> bool {
        let queue = &self.all[address / self.page_size % QUEUES];
        let seen = queue.wakes.load(SeqCst);
        let has_asked = ask();
        if has_asked && queue.wakes.load(SeqCst) == seen {
            queue.sleep(|wakes| futex::wait(wakes, seen, SIGNAL_DELAY));
        }
        has_asked
    }

    pub fn wake(&self, range: Range<usize>) {
        for page in (range.start / self.page_size..range.end.div_ceil(self.page_size)).take(QUEUES) {
            let queue = &self.all[page % QUEUES];
            if queue.stir() {
                futex::wake(futex::ANY, &queue.wakes, i32::MAX);
            }
        }
    }
}
