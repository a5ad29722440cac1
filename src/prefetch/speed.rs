//! How fast a stream moves. Times are in nanoseconds.

use crate::base::tuning::{LEAD_TIME, STREAM_GRACE};

/// The bytes that a stream has lately covered, and the time that took.
pub struct Speed {
    bytes: u64,
    time: u64,
    moved_at: u64,
}

impl Speed {
    /// For a stream that has just been recognised, after this many bytes.
    pub fn new(bytes: isize, now: u64) -> Self {
        Self { bytes: bytes as u64, time: 0, moved_at: now }
    }

    /// Takes in a move, and returns how far the stream will get in `LEAD_TIME`.
    pub fn lead_after(&mut self, bytes: isize, now: u64) -> usize {
        // One long pause says little about the speed after it.
        self.time += now.saturating_sub(std::mem::replace(&mut self.moved_at, now)).min(STREAM_GRACE / 4);
        self.bytes += bytes as u64;
        if self.time > STREAM_GRACE {
            (self.bytes, self.time) = (self.bytes / 2, self.time / 2);
        }
        (self.bytes.saturating_mul(LEAD_TIME) / self.time.max(1)) as usize
    }

    /// Whether the stream has been still for as long as it used to take over `bytes`.
    pub fn has_stopped(&self, bytes: isize, now: u64) -> bool {
        let usual = self.time.saturating_mul(bytes as u64) / self.bytes.max(1);
        now >= self.moved_at + usual.clamp(LEAD_TIME, STREAM_GRACE)
    }
}
