//! Bounds how fast processes that share pages take memory.
//!
//! Their budgets cannot. The kernel copies a shared page for a write without asking the pager, and a page that one of
//! them evicts stays in RAM for the others. So they count what they take, and wait once they have taken all that was
//! free when they were last measured.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::base::tuning::THROTTLE_LAPSE;

/// It lies in memory that the processes share. All zeros is one that is not engaged.
#[derive(Default)]
#[repr(C)]
pub struct Throttle {
    engaged_until: AtomicU64,
    taken: AtomicUsize,
    allowed: AtomicUsize,
}

impl Throttle {
    /// Pages are shared, or are about to be. This lapses, so nobody waits for a supervisor that has gone.
    pub fn engage(&self, now: u64) {
        self.engaged_until.fetch_max(now + THROTTLE_LAPSE, SeqCst);
    }

    /// Whether pages have been shared lately.
    pub fn is_engaged(&self, now: u64) -> bool {
        now < self.engaged_until.load(SeqCst)
    }

    /// Counts bytes that have been loaded or copied.
    pub fn take(&self, bytes: usize) {
        self.taken.fetch_add(bytes, SeqCst);
    }

    /// All that has been counted so far.
    pub fn taken(&self) -> usize {
        self.taken.load(SeqCst)
    }

    /// Lets `taken` rise to `total`.
    pub fn allow(&self, total: usize) {
        self.allowed.store(total, SeqCst);
    }

    /// Whether faults are to wait.
    pub fn is_exhausted(&self) -> bool {
        self.taken() >= self.allowed.load(SeqCst)
    }
}
