//! The memory that one thread's system call is using.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::Memory;
use crate::job::Job;

/// Numbers outside this range are no addresses of the program's.
pub const ADDRESSES: Range<usize> = 1 << 16..1 << 56;

/// Whatever the limit is.
pub const LONGEST_LOAN: usize = 8 << 20;

/// The most that a transfer lends at a time. It is a power of two, which suits direct I/O.
pub fn longest_loan() -> usize {
    1 << (Job::get().control_block.limit.load(Relaxed) / 64).clamp(256 << 10, LONGEST_LOAN).ilog2()
}

pub struct Loans {
    memory: Cell<&'static Memory>,
    ranges: RefCell<Vec<Range<usize>>>,
}

impl Loans {
    pub fn new(memory: &'static Memory) -> Self {
        Self { memory: memory.into(), ranges: RefCell::default() }
    }

    pub fn memory(&self) -> &'static Memory {
        self.memory.get()
    }

    /// Has the kernel find these bytes in RAM, and writable if it `writes`, until the loans end.
    pub fn lend(&self, start: usize, len: usize, writes: bool) {
        if len > 0 && ADDRESSES.contains(&start) {
            let range = start..start.saturating_add(len).min(ADDRESSES.end);
            self.memory().hold(&range, writes);
            self.ranges.borrow_mut().push(range);
        }
    }

    pub fn end(&self) {
        self.ranges.borrow_mut().drain(..).rev().for_each(|range| self.memory().release(&range));
    }

    /// Ends the loans so far, once `lend` has made new ones. What is in both is never let go.
    pub fn replace(&self, lend: impl FnOnce(&Self)) {
        let old = self.ranges.take();
        lend(self);
        old.iter().for_each(|range| self.memory().release(range));
    }

    /// For a forked child, whose memory knows of no loan.
    pub fn move_to(&self, memory: &'static Memory) {
        self.memory.set(memory);
        self.ranges.take();
    }
}
