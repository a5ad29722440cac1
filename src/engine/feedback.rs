//! What one area tells the page-fault-frequency controller, and what it is told. Sizes are in bytes.

use std::ops::Range;

use crate::control::{Meter, Pff, Reading};

pub struct Feedback {
    block_size: usize,
    pff: Pff,
    meter: Meter,
    working_set: usize,
    paused_until: u64,
}

impl Feedback {
    pub fn new(block_size: usize, pff: Pff) -> Self {
        Self { block_size, pff, meter: Meter::default(), working_set: 0, paused_until: 0 }
    }

    pub fn set_pff(&mut self, pff: Pff) {
        self.pff = pff;
    }

    fn blocks(&self, range: &Range<usize>) -> (u64, usize) {
        ((range.start / self.block_size) as u64, range.len() / self.block_size)
    }

    /// `range` is about to be loaded, on demand or ahead of it, and is among the `accounted` bytes. If it is
    /// `promoted`, that says nothing of what more memory would save.
    pub fn note_miss(&mut self, range: &Range<usize>, accounted: usize, promoted: bool) {
        let (first, count) = self.blocks(range);
        if promoted {
            self.meter.guessed(first, count);
        } else {
            self.meter.missed(first, count, (accounted / self.block_size).saturating_sub(count));
        }
    }

    /// `range` is about to leave the `accounted` bytes.
    pub fn note_eviction(&mut self, range: &Range<usize>, accounted: usize) {
        let (first, count) = self.blocks(range);
        self.meter.evicted(first, count, (accounted / self.block_size).saturating_sub(count));
    }

    pub fn note_discard(&mut self, range: &Range<usize>) {
        let (first, count) = self.blocks(range);
        self.meter.forget(first, count);
    }

    /// The settings, and what has been seen since the last call. `budget` is in blocks.
    pub fn read(&mut self, budget: usize) -> (Pff, Reading) {
        (self.pff, self.meter.read(budget))
    }

    pub fn apply(&mut self, working_set: usize, paused_until: u64) {
        (self.working_set, self.paused_until) = (working_set, paused_until);
    }

    pub fn working_set(&self) -> usize {
        self.working_set
    }

    /// Whether load control has the area's misses wait.
    pub fn is_paused(&self, now: u64) -> bool {
        now < self.paused_until
    }
}
