//! The size of the working set over time: the distinct pages among the last so many references.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;
use serde::Serialize;

/// When there are this many samples, every other one is dropped.
const MOST_SAMPLES: usize = 2000;

#[derive(Clone, Copy, Serialize)]
pub struct Sample {
    /// How many references have been made.
    pub reference: u64,
    pub pages: usize,
}

#[derive(Serialize)]
pub struct WorkingSet {
    pub window: usize,
    /// Over every reference, not just the samples; and so is the peak.
    pub mean: f64,
    pub peak: usize,
    pub samples: Vec<Sample>,
}

pub struct Window {
    length: usize,
    recent: VecDeque<u64>,
    /// How often each page is in `recent`.
    uses: FxHashMap<u64, usize>,
    references: u64,
    sum: u128,
    peak: usize,
    /// The references between samples are two to this power.
    stride_bits: u32,
    samples: Vec<Sample>,
}

impl Window {
    pub fn new(length: usize) -> Self {
        let (recent, uses, samples) = Default::default();
        Self { length, recent, uses, references: 0, sum: 0, peak: 0, stride_bits: 0, samples }
    }

    pub fn record(&mut self, page: u64) {
        self.recent.push_back(page);
        *self.uses.entry(page).or_default() += 1;
        if self.recent.len() > self.length
            && let Some(expired) = self.recent.pop_front()
            && let Entry::Occupied(mut uses) = self.uses.entry(expired)
        {
            *uses.get_mut() -= 1;
            if *uses.get() == 0 {
                uses.remove();
            }
        }
        let pages = self.uses.len();
        self.references += 1;
        self.sum += pages as u128;
        self.peak = self.peak.max(pages);
        if self.references.trailing_zeros() >= self.stride_bits {
            self.samples.push(Sample { reference: self.references, pages });
        }
        if self.samples.len() == MOST_SAMPLES {
            self.stride_bits += 1;
            self.samples.retain(|sample| sample.reference.trailing_zeros() >= self.stride_bits);
        }
    }

    pub fn finish(self) -> WorkingSet {
        let mean = self.sum as f64 / self.references as f64;
        WorkingSet { window: self.length, mean, peak: self.peak, samples: self.samples }
    }
}
