//! The clock, and every way in which one of the engine's threads waits for another.
//!
//! Unit tests get `sched_simulated.rs` in its place.
//!
//! The locks are the standard library's, which are bare futexes. Those of `parking_lot` share a table of
//! waiters with the program, which a fork leaves stale and an allocator may page.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
pub use std::thread::{sleep, yield_now};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

pub type Thread = std::thread::JoinHandle<()>;

pub fn start(name: &'static str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    std::thread::Builder::new().name(name.into()).spawn(work)
}

pub fn abort() -> ! {
    std::process::abort()
}

/// Monotonic nanoseconds.
pub fn now() -> u64 {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}

/// Locks a mutex that has no rank, poisoned or not.
#[inline]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A lock on which threads can also wait for a condition. `sys::lock` gives it a rank.
#[derive(Default)]
pub struct BareMonitor<T> {
    mutex: Mutex<T>,
    changed: Condvar,
    sleepers: AtomicUsize,
}

impl<T> BareMonitor<T> {
    /// One on which nobody waits yet.
    pub fn new(value: T) -> Self {
        Self { mutex: Mutex::new(value), changed: Condvar::new(), sleepers: 0.into() }
    }

    /// Locks at once.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.mutex)
    }

    /// Locks once `ready` holds, or after `patience`.
    #[inline]
    pub fn lock_when(&self, patience: Duration, ready: impl Fn(&T) -> bool) -> MutexGuard<'_, T> {
        let guard = self.lock();
        if ready(&guard) {
            return guard;
        }
        self.sleepers.fetch_add(1, SeqCst);
        let waited = self.changed.wait_timeout_while(guard, patience, |value| !ready(value));
        self.sleepers.fetch_sub(1, SeqCst);
        waited.unwrap_or_else(PoisonError::into_inner).0
    }

    /// Has the waiting threads look again. Costs a system call only if there are some.
    pub fn notify(&self) {
        if self.sleepers.load(SeqCst) > 0 {
            self.changed.notify_all();
        }
    }
}

/// Marks a stretch in which nothing slow may happen. The simulation checks that.
pub struct Brief;

impl Brief {
    pub fn begin() -> Self {
        Self
    }
}

/// Marks work that is too slow for a [`Brief`] stretch.
pub fn slow(_what: &str) {}

/// Marks a threshold that the simulation is too small to reach, and lowers in half of its runs.
pub fn threshold(value: usize) -> usize {
    value
}
