//! How fast the store is.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::base::tuning::tier::{
    FIRST_READ_TIME, GAUGE_TIME, LEAST_TIMED, LONGEST_READ_TIME, SLOW_BYTES_PER_MICROSECOND,
};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;
use crate::sys::sched::now;

pub struct Gauge {
    /// A moving mean. No lock guards it, as a sample that is lost in a race does no harm.
    read_time: AtomicU64,
    /// Set under the lock of `writes`, and read without it.
    is_slow: AtomicBool,
    writes: Mutex<Writes, LEAF>,
}

#[derive(Default)]
struct Writes {
    in_flight: usize,
    since: u64,
    /// The time with a write in flight, and the bytes written, since the last verdict.
    busy: u64,
    bytes: u64,
}

/// A large write in flight.
pub struct TimedWrite {
    gauge: Arc<Gauge>,
    bytes: usize,
}

impl Writes {
    fn advance(&mut self) {
        let time = now();
        self.busy += if self.in_flight > 0 { time - self.since } else { 0 };
        self.since = time;
    }
}

impl Gauge {
    pub(super) fn new() -> Self {
        Self { read_time: FIRST_READ_TIME.into(), is_slow: false.into(), writes: Mutex::default() }
    }

    /// Nanoseconds for one block.
    pub(super) fn read_time(&self) -> u64 {
        self.read_time.load(Relaxed)
    }

    pub fn note_read(&self, time: u64) {
        self.read_time.store((self.read_time() * 15 + time.min(LONGEST_READ_TIME)) / 16, Relaxed);
    }

    /// Whether compressing a stream takes less time than it saves.
    pub(super) fn is_slow(&self) -> bool {
        self.is_slow.load(Relaxed)
    }

    /// Times a write until the result is dropped, unless it is too small to show the speed.
    pub fn time_write(self: &Arc<Self>, bytes: usize) -> Option<TimedWrite> {
        if bytes < LEAST_TIMED {
            return None;
        }
        let mut writes = self.writes.lock();
        writes.advance();
        writes.in_flight += 1;
        Some(TimedWrite { gauge: self.clone(), bytes })
    }
}

impl Drop for TimedWrite {
    fn drop(&mut self) {
        let mut writes = self.gauge.writes.lock();
        writes.advance();
        writes.in_flight -= 1;
        writes.bytes += self.bytes as u64;
        if writes.busy >= GAUGE_TIME {
            self.gauge.is_slow.store(writes.bytes < writes.busy / 1000 * SLOW_BYTES_PER_MICROSECOND, Relaxed);
            writes.busy = 0;
            writes.bytes = 0;
        }
    }
}
