//! Counts a region's misses and measures their refault distances.
//!
//! An evicted page leaves a *ghost*. When it comes back, its distance is the number of ghosts no
//! older than its own: under LRU, that many more frames would have kept it. Only one page in
//! `stride` leaves a ghost, and the stride grows with the number of pages that are out.

use std::collections::{HashMap, VecDeque};
use std::ops::{AddAssign, Range};

use crate::base::small_map::SmallMap;
use crate::base::tuning::control::{GHOSTS_PER_STRIDE, HORIZON, MOST_GHOSTS};

/// Pages are sampled at a fixed stride within each aligned block of this many.
const BLOCK: u64 = 512;

/// What a [`Meter`] saw since it was last read.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub(super) missed: u64,
    /// By the size at which the region would have kept them.
    pub(super) refaults: SmallMap<usize, Refaults>,
    /// The fewest frames that an eviction left the region with.
    pub(super) lowest: Option<usize>,
}

/// An estimated number of pages that came back.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Refaults {
    pub pages: f64,
    /// Of the estimate. Pages that come back together are one piece of evidence, not many.
    pub variance: f64,
}

impl AddAssign for Refaults {
    fn add_assign(&mut self, other: Self) {
        self.pages += other.pages;
        self.variance += other.variance;
    }
}

/// One region's misses and evictions. It allocates nothing before the first eviction, and about
/// 200 KiB at most.
#[derive(Debug)]
pub struct Meter {
    /// Each ghost's serial number, by page.
    serials: HashMap<u64, u64>,
    /// Serial numbers and pages, oldest first.
    ghosts: VecDeque<(u64, u64)>,
    next_serial: u64,
    stride: usize,
    horizon: usize,
    reading: Reading,
}

impl Default for Meter {
    fn default() -> Self {
        Self {
            serials: HashMap::new(),
            ghosts: VecDeque::new(),
            next_serial: 0,
            stride: 1,
            horizon: usize::MAX,
            reading: Reading::default(),
        }
    }
}

impl Meter {
    /// These pages are being brought in, on demand or ahead of it, to join `resident` others.
    pub fn missed(&mut self, first_page: u64, pages: usize, resident: usize) {
        self.reading.missed += pages as u64;
        let (mut back, mut farthest) = (0, 0);
        for page in sampled(first_page..first_page.saturating_add(pages as u64), self.stride) {
            if let Some(rank) = self.remove(page) {
                farthest = farthest.max(rank * self.stride);
                back += self.stride;
            }
        }
        if back > 0 {
            let refaults = Refaults { pages: back as f64, variance: (back as f64).powi(2) };
            *self.reading.refaults.or_default(round_up(resident + farthest)) += refaults;
        }
    }

    /// These pages are being brought in on a guess, which says nothing of what more frames would save.
    pub fn guessed(&mut self, first_page: u64, pages: usize) {
        self.reading.missed += pages as u64;
        self.forget(first_page, pages);
    }

    /// These pages were evicted, leaving `resident` others.
    pub fn evicted(&mut self, first_page: u64, pages: usize, resident: usize) {
        self.reading.lowest = Some(self.reading.lowest.map_or(resident, |lowest| lowest.min(resident)));
        let pages = first_page..first_page.saturating_add(pages as u64);
        self.make_room(pages.end - pages.start);
        for page in sampled(pages, self.stride) {
            self.remove(page);
            if self.ghosts.len() >= self.capacity()
                && let Some((_, oldest)) = self.ghosts.pop_front()
            {
                self.serials.remove(&oldest);
            }
            self.serials.insert(page, self.next_serial);
            self.ghosts.push_back((self.next_serial, page));
            self.next_serial += 1;
        }
    }

    /// These pages were discarded, so their next miss is not a refault.
    pub fn forget(&mut self, first_page: u64, pages: usize) {
        let pages = first_page..first_page.saturating_add(pages as u64);
        if pages.end - pages.start <= BLOCK {
            for page in sampled(pages, self.stride) {
                self.remove(page);
            }
        } else {
            self.retain(|page| !pages.contains(&page));
        }
    }

    /// Takes what was seen since the last call. `budget` bounds the distances worth measuring.
    pub fn read(&mut self, budget: usize) -> Reading {
        self.horizon = budget.saturating_mul(HORIZON);
        // Sample more finely again once most pages are back. Older ghosts stay as sparse as they
        // were, so distances read short until they have gone.
        let spanned = self.ghosts.len() * self.stride;
        if self.stride > 1 && (self.ghosts.len() < self.capacity() / 32 || spanned / 8 > self.horizon) {
            self.stride /= 2;
        }
        std::mem::take(&mut self.reading)
    }

    fn capacity(&self) -> usize {
        self.stride.saturating_mul(GHOSTS_PER_STRIDE).min(MOST_GHOSTS)
    }

    /// Thins the sample until `pages` more fit, unless it already spans the horizon.
    fn make_room(&mut self, pages: u64) {
        while self.ghosts.len() + (pages as usize).div_ceil(self.stride) > self.capacity()
            && self.capacity().saturating_mul(self.stride) < self.horizon
        {
            self.stride *= 2;
            let stride = self.stride;
            self.retain(|page| sampled(page..page + 1, stride).next().is_some());
        }
    }

    fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        self.ghosts.retain(|&(_, page)| keep(page));
        self.serials.retain(|&page, _| keep(page));
    }

    /// Removes the ghost of `page`, and returns its rank from the youngest, which is 1.
    fn remove(&mut self, page: u64) -> Option<usize> {
        let serial = self.serials.remove(&page)?;
        let index = self.ghosts.partition_point(|&(other, _)| other < serial);
        let rank = self.ghosts.len() - index;
        self.ghosts.remove(index);
        Some(rank)
    }
}

/// The sampled pages of a range. The sample at one stride contains the sample at twice that stride.
fn sampled(pages: Range<u64>, stride: usize) -> impl Iterator<Item = u64> {
    let stride = stride as u64;
    let within = stride.min(BLOCK);
    (pages.start / BLOCK..pages.end.div_ceil(BLOCK))
        .map(|block| (block * BLOCK, scramble(block)))
        .filter(move |&(_, hash)| hash & (stride - 1) < BLOCK)
        .flat_map(move |(base, hash)| {
            let start = base.max(pages.start);
            let first = start + (hash.wrapping_sub(start) & (within - 1));
            (first..base.saturating_add(BLOCK).min(pages.end)).step_by(within as usize)
        })
}

fn scramble(block: u64) -> u64 {
    let mixed = block.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
}

/// Rounds up to one of 64 values in each power of two, which bounds a histogram's size.
pub(super) fn round_up(frames: usize) -> usize {
    frames.next_multiple_of(1 << frames.max(1).ilog2().saturating_sub(6))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pages_back(reading: &Reading) -> f64 {
        reading.refaults.values().map(|refaults| refaults.pages).sum()
    }

    fn mean_distance(reading: &Reading) -> f64 {
        let weighted = reading.refaults.iter().map(|(&size, refaults)| size as f64 * refaults.pages);
        weighted.sum::<f64>() / pages_back(reading)
    }

    #[test]
    fn distance_counts_only_pages_that_are_still_out() {
        let mut meter = Meter::default();
        meter.evicted(0, 5, 0);
        meter.missed(3, 1, 0);
        meter.missed(0, 1, 0);
        meter.missed(9, 1, 0);
        let reading = meter.read(100);
        assert_eq!(reading.missed, 3);
        assert_eq!(Vec::from_iter(reading.refaults.keys().copied()), [2, 4]);
    }

    #[test]
    fn extents_and_single_pages_measure_the_same_loop() {
        const OUT: u64 = 200 * BLOCK;
        for (leaving, returning) in [(512, 1), (1, 512), (512, 512)] {
            let mut meter = Meter::default();
            for base in (0..2 * OUT).step_by(512) {
                if base >= OUT {
                    (base..base + 512)
                        .step_by(returning)
                        .for_each(|page| meter.missed(page - OUT, returning, 0));
                }
                (base..base + 512).step_by(leaving).for_each(|page| meter.evicted(page, leaving, 0));
            }
            let reading = meter.read(1 << 20);
            assert_eq!(pages_back(&reading), OUT as f64);
            assert!((mean_distance(&reading) / OUT as f64 - 1.0).abs() < 0.02);
        }
    }

    #[test]
    fn a_terabyte_stream_stays_small_and_finely_sampled() {
        let mut meter = Meter::default();
        meter.read(1 << 17);
        (0..1 << 28).step_by(512).for_each(|page| meter.evicted(page, 512, 0));
        assert_eq!((meter.ghosts.len(), meter.serials.len(), meter.stride), (MOST_GHOSTS, MOST_GHOSTS, 64));
    }

    #[test]
    fn discarded_pages_do_not_refault() {
        for discarded in [8, 1 << 40] {
            let mut meter = Meter::default();
            meter.evicted(0, 16, 0);
            meter.forget(8, discarded);
            meter.missed(0, 16, 0);
            assert_eq!(pages_back(&meter.read(100)), 8.0);
        }
    }
}
