//! One thread's part in the count of those that [run](crate::vm::Running).

use std::cell::Cell;
use std::sync::Arc;

use super::address_space::AddressSpace;
use crate::vm::Running;

/// Every thread that may touch the memory has one, from before it begins.
pub struct Presence {
    running: Arc<Running>,
    is_counted: Cell<bool>,
    /// A thread of another process never rests. It can be killed alone, and would leave its standstill behind.
    may_rest: bool,
}

impl Presence {
    /// For a thread that is about to run in `space`, and that is its owner's unless it `is_borrower`.
    pub fn new(space: &AddressSpace, is_borrower: bool) -> Self {
        let running = space.client.running.clone();
        running.enter();
        Self { running, is_counted: Cell::new(true), may_rest: !is_borrower }
    }

    /// Runs `wait`, in which the thread uses no memory of the program's but what it has pinned and touched. It holds
    /// none of the engine's locks.
    #[inline(always)]
    pub fn rest<T>(&self, wait: impl FnOnce() -> T) -> T {
        let rests = self.may_rest && self.is_counted.replace(false);
        if rests {
            self.running.leave();
        }
        let result = wait();
        if rests {
            self.running.enter();
            self.is_counted.set(true);
        }
        result
    }

    /// For a thread that will touch the memory no more.
    pub fn end(&self) {
        if self.is_counted.replace(false) {
            self.running.leave();
        }
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.end();
    }
}
