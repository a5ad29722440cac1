//! What is charged to the budget, and the frames that are free.

use std::ops::Range;

use super::{Frame, LEAST_COOLED, SIZES, Watermarks};
use crate::sys::memory;
use crate::sys::process::die;

pub struct Pool {
    pub budget: usize,
    pub chosen_marks: Option<Watermarks>,
    /// All that is in use, warm frames included.
    pub charged: usize,
    /// Charged bytes that will be free once their writes finish.
    pub leaving: usize,
    /// The largest request refused since there was last room for it.
    pub shortage: usize,
    pub faults_waiting: bool,
    /// Free frames that still have their pages, by size. Reusing one saves faulting and zeroing it.
    pub warm: [Vec<Frame>; SIZES],
    pub warm_bytes: usize,
    /// A stream is growing into fresh memory.
    pub growing: bool,
    /// Free frames without pages, by size.
    pub vacant: [Vec<usize>; SIZES],
}

impl Pool {
    pub fn marks(&self) -> Watermarks {
        let low = (self.budget / 16).min(8 << 20).max(self.budget / 256);
        let Watermarks { low, high } = self.chosen_marks.unwrap_or(Watermarks { low, high: 2 * low });
        Watermarks { low: low.min(self.budget / 2), high: high.min(self.budget / 2) }
    }

    /// What counts as free already of the bytes being written. Counting half lets the writes in flight
    /// reach twice the high mark, which keeps the disk busy. Marks that the program chose are exact.
    pub fn coming(&self) -> isize {
        self.leaving as isize / if self.chosen_marks.is_some() { 1 } else { 2 }
    }

    pub fn take_warm(&mut self, len: usize) -> Option<Frame> {
        self.warm[len.ilog2() as usize].pop().inspect(|_| self.warm_bytes -= len)
    }

    pub fn put_warm(&mut self, frame: Frame) {
        self.warm_bytes += frame.size();
        self.warm[frame.len.ilog2() as usize].push(frame);
    }

    pub fn put_vacant(&mut self, frame: Frame) {
        self.vacant[frame.len.ilog2() as usize].push(frame.address);
    }

    /// Frees warm frames, largest first, until at most `limit` is charged.
    pub fn cool(&mut self, limit: usize) {
        let (mut cold, mut bytes) = (Vec::new(), 0);
        while (self.charged > limit || (1..LEAST_COOLED).contains(&bytes))
            && let Some(frame) = (0..SIZES).rev().find_map(|size| self.take_warm(1 << size))
        {
            self.charged -= frame.size();
            bytes += frame.size();
            cold.push(frame);
        }
        free_pages(cold.iter().map(Frame::range).collect());
        cold.into_iter().for_each(|frame| self.put_vacant(frame));
    }
}

pub fn free_pages(frames: Vec<Range<usize>>) {
    // SAFETY: callers own these frames and are done with their contents.
    unsafe { memory::release_all(frames) }
        .unwrap_or_else(|error| die(format_args!("cannot free memory: {error}")));
}
