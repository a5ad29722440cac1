//! The memory that one thread's system call is using.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use pagetide::internals::job::Visit;

use super::process::Memory;
use crate::arch::ADDRESSES;
use crate::job::Job;

/// Whatever the limit is. One part of a transfer is one visit, if it is to another process's memory.
pub const LONGEST_PIN: usize = Visit::LONGEST;

/// The most that a transfer pins at a time. It is a power of two, which suits direct I/O.
pub fn longest_pin() -> usize {
    1 << (Job::get().control_block.limit.load(Relaxed) / 64).clamp(256 << 10, LONGEST_PIN).ilog2()
}

/// Ranges that one thread has pinned, and that it unpins together.
pub struct ThreadPins {
    memory: Cell<&'static Memory>,
    ranges: RefCell<Vec<Range<usize>>>,
}

impl ThreadPins {
    pub fn new(memory: &'static Memory) -> Self {
        Self { memory: memory.into(), ranges: RefCell::default() }
    }

    pub fn memory(&self) -> &'static Memory {
        self.memory.get()
    }

    /// Has the kernel find these bytes in RAM, and writable if it `writes`, until they are unpinned.
    #[inline]
    pub fn pin(&self, start: usize, len: usize, writes: bool) {
        if len > 0 && ADDRESSES.contains(&start) {
            let range = start..start.saturating_add(len).min(ADDRESSES.end);
            self.memory().pin(&range, writes);
            self.ranges.borrow_mut().push(range);
        }
    }

    #[inline]
    pub fn unpin_all(&self) {
        for range in self.ranges.borrow_mut().drain(..).rev() {
            self.memory().space.unpin(&range);
        }
    }

    /// Drops the pins so far, once `pin` has made new ones. What is in both stays pinned throughout.
    #[inline]
    pub fn replace(&self, pin: impl FnOnce(&Self)) {
        let old = self.ranges.take();
        pin(self);
        for range in &old {
            self.memory().space.unpin(range);
        }
    }

    /// For a forked child, whose memory has none of these pins.
    pub fn move_to(&self, memory: &'static Memory) {
        self.memory.set(memory);
        self.ranges.take();
    }
}
