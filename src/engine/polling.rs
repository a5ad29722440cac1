//! When the pager's threads look again at once instead of sleeping.
//!
//! A fast disk answers a small read in about the time that an idle core takes to wake, and a fault that
//! sleeps wakes a core three times: for the handler, for the interrupt and for the program.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sys::process::now;

/// How long polling goes on after a small read has started, in nanoseconds.
const WINDOW: u64 = 200_000;
/// A yield that takes this long has let a computing thread run, which a sleeper would preempt on waking.
const DISPLACED: u64 = 1_000_000;

#[derive(Default)]
pub struct Polling {
    until: AtomicU64,
}

impl Polling {
    pub fn extend(&self) {
        self.until.store(now() + WINDOW, Relaxed);
    }

    /// Offers the core to other threads. Returns whether the caller should then poll, not sleep.
    pub fn pause(&self) -> bool {
        let start = now();
        if start >= self.until.load(Relaxed) {
            return false;
        }
        std::thread::yield_now();
        now() - start < DISPLACED
    }
}
