//! How a thread in its signal handler tells a pager of a fault, and waits.
//!
//! That side takes no lock, allocates nothing and needs no descriptor. The pager's may be in another table.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crossbeam_queue::ArrayQueue;

use crate::base::tuning::MOST_SIGNAL_TRAPS;
use crate::sys::futex;
use crate::sys::sched::yield_now;
use crate::vm::wait_queues::{WaitQueue, WaitQueues};

/// An access that page protection has stopped.
#[derive(Clone, Copy)]
pub struct Stop {
    pub address: usize,
    pub thread: u32,
    /// The `PROT_` bit that it needs.
    pub access: i32,
}

pub struct Traps {
    stops: ArrayQueue<Stop>,
    wait_queues: WaitQueues,
    handlers: WaitQueue,
    is_dismissed: AtomicBool,
}

impl Traps {
    pub fn new() -> Self {
        let stops = ArrayQueue::new(MOST_SIGNAL_TRAPS);
        Self {
            stops,
            wait_queues: WaitQueues::new(),
            handlers: WaitQueue::default(),
            is_dismissed: false.into(),
        }
    }

    /// Returns when the access may work, or when the thread's other signals have waited long enough.
    pub fn raise(&self, stop: Stop) {
        if !self.wait_queues.wait_after(stop.address, || self.tell_handler(stop)) {
            yield_now();
        }
    }

    fn tell_handler(&self, stop: Stop) -> bool {
        let has_room = self.stops.push(stop).is_ok();
        // The handler on this CPU can run as soon as we sleep.
        if self.handlers.stir() && !futex::wake(futex::this_cpu(), &self.handlers.wakes, 1) {
            futex::wake(futex::ANY, &self.handlers.wakes, 1);
        }
        has_room
    }

    pub fn take(&self) -> Option<Stop> {
        self.stops.pop()
    }

    pub fn wake(&self, range: Range<usize>) {
        self.wait_queues.wake(range);
    }

    /// Sleeps until there may be one to take.
    pub fn wait(&self) {
        let seen = self.handlers.wakes.load(SeqCst);
        if self.stops.is_empty() && !self.is_dismissed.load(SeqCst) {
            self.handlers.sleep(|wakes| futex::wait_in(futex::this_cpu(), wakes, seen));
        }
    }

    /// Ends every `wait`, now and later.
    pub fn dismiss(&self) {
        self.is_dismissed.store(true, SeqCst);
        self.handlers.stir();
        futex::wake(futex::ANY, &self.handlers.wakes, i32::MAX);
    }
}
