//! Where threads sleep that wait for a page in a signal handler, and not in the kernel.

use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::base::tuning::{SIGNAL_DELAY, WAITERS_PER_DELAY};
use crate::sys::futex;
use crate::sys::memory::page_size;

/// Threads that wait for different pages seldom share a wait queue.
const QUEUES: usize = 2039;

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
    all: Box<[WaitQueue]>,
    /// How many threads are waiting in all.
    waiting: AtomicU32,
    page_size: usize,
}

impl WaitQueues {
    pub fn new() -> Self {
        let all = (0..QUEUES).map(|_| WaitQueue::default()).collect();
        Self { all, waiting: 0.into(), page_size: page_size() }
    }

    /// Calls `ask`. If that returns true, sleeps until `address` has been woken since, or the thread's other signals
    /// have waited long enough.
    pub fn wait_after(&self, address: usize, ask: impl FnOnce() -> bool) -> bool {
        let queue = &self.all[address / self.page_size % QUEUES];
        let seen = queue.wakes.load(SeqCst);
        let has_asked = ask();
        if has_asked && queue.wakes.load(SeqCst) == seen {
            let others = self.waiting.fetch_add(1, SeqCst);
            let patience = SIGNAL_DELAY * (1 + others / WAITERS_PER_DELAY);
            queue.sleep(|wakes| futex::wait(wakes, seen, patience));
            self.waiting.fetch_sub(1, SeqCst);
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
