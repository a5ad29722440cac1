//! How much RAM the tier should take, and which blocks are worth trying.
//!
//! A byte more for the tier saves the reads of its coldest entries. A byte more for plain pages saves the
//! misses on those that have only just left, and on those that do not compress. Each miss of either kind moves the target by what it costs.

use super::table::List;
use crate::base::tuning::tier::*;

#[cfg_attr(test, derive(Clone))]
pub struct Sizing {
    block_size: usize,
    limit: usize,
    target: usize,
    /// Counts the blocks that have left plain RAM, and those that have left the tier.
    evictions: u32,
    spills: u32,
    /// The nanoseconds that a larger tier would have saved over the last few `misses`.
    balance: i64,
    misses: u32,
    /// Nanoseconds saved by hits, less those spent on entries that left.
    profit: i64,
    /// Blocks in a row that did not compress, and blocks that have been passed over.
    failures: u32,
    skipped: u32,
    /// Scattered misses on blocks that passed the tier by.
    plain_misses: u32,
    /// How many blocks leave plain RAM between the eviction of one and its hit, as a moving average.
    refault_distance: f32,
    /// The share of hits that come far sooner than that, likewise.
    share_soon: f32,
}

/// A miss on one of the tier's entries.
pub struct Miss {
    pub list: List,
    pub stamp: u32,
    /// What a read from the store takes, in nanoseconds.
    pub read_time: u64,
    /// The tier's RAM, and the mean length of an entry.
    pub ram: usize,
    pub mean_len: usize,
}

/// How soon after its eviction a block was hit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hit {
    Ordinary,
    /// Far sooner than most, so that other blocks are better victims.
    Soon,
}

impl Sizing {
    pub fn new(block_size: usize) -> Self {
        Self {
            block_size,
            limit: 0,
            target: usize::MAX,
            evictions: 0,
            spills: 0,
            balance: 0,
            misses: 0,
            profit: 0,
            failures: 0,
            skipped: 0,
            plain_misses: 0,
            refault_distance: 0.0,
            share_soon: 0.0,
        }
    }

    /// `room` is what the tier and plain pages have between them.
    pub fn set_room(&mut self, room: usize) {
        self.limit = room - room / PLAIN_SHARE;
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// The bytes at the margin whose misses are compared.
    pub fn band(&self) -> usize {
        self.limit / BAND_SHARE
    }

    /// Entries spill while the tier is larger.
    pub fn target(&self) -> usize {
        self.target.clamp(self.band() / LEAST_BAND_SHARE, self.limit - self.band())
    }

    /// No block enters while it is larger.
    pub fn ceiling(&self) -> usize {
        self.target() + self.band()
    }

    /// The stamp for a block that leaves plain RAM now.
    pub fn note_eviction(&mut self) -> u32 {
        self.evictions = self.evictions.wrapping_add(1);
        self.evictions
    }

    /// The stamp for an entry that leaves the tier's RAM now.
    pub fn note_spill(&mut self) -> u32 {
        self.profit = (self.profit - COMPRESSION_TIME).max(-MOST_PROFIT);
        self.spills = self.spills.wrapping_add(1);
        self.spills
    }

    pub fn note_miss(&mut self, Miss { list, stamp, read_time, ram, mean_len }: Miss) {
        let saving = (read_time as i64).max(HIT_TIME);
        let mean_len = mean_len.max(self.block_size / CLASSES);
        let is_within = |clock: u32, len: usize| (clock.wrapping_sub(stamp) as usize) < self.band() / len;
        self.balance += match list {
            List::Out if is_within(self.spills, mean_len) => saving,
            List::Out => 0,
            _ if is_within(self.evictions, self.block_size) => -HIT_TIME,
            List::Cold | List::Spilling => saving,
            List::Warm => -HIT_TIME / OLDER_HIT_SHARE,
        };
        if list != List::Out {
            self.profit = (self.profit + saving).min(MOST_PROFIT);
        }
        self.count_misses(1, saving, ram, mean_len);
    }

    /// The misses that `note_plain_miss` has last counted were on blocks that do not compress. More plain pages might have
    /// avoided them.
    pub fn note_incompressible(&mut self, read_time: u64, ram: usize, mean_len: usize) {
        let saving = (read_time as i64).max(HIT_TIME);
        self.balance -= i64::from(MISSES_PER_EXTENT) * saving;
        self.count_misses(MISSES_PER_EXTENT, saving, ram, mean_len.max(self.block_size / CLASSES));
    }

    /// Moves the target once there have been enough. `saving` is what a hit saves.
    fn count_misses(&mut self, count: u32, saving: i64, ram: usize, mean_len: usize) {
        self.misses += count;
        if self.misses >= MISSES_PER_STEP {
            // An entry is given up once as much time has been lost as reading it back would take.
            let step = (self.balance * mean_len as i64 / saving) as isize;
            self.target = match step {
                0.. => self.target().saturating_add_signed(step * GROWTH),
                _ => self.target().min(ram + self.band()).saturating_add_signed(step),
            };
            self.balance = 0;
            self.misses = 0;
        }
    }

    /// Takes in a hit on an entry that has `stamp`.
    pub fn judge_hit(&mut self, stamp: u32) -> Hit {
        let distance = self.evictions.wrapping_sub(stamp) as f32;
        self.refault_distance += (distance - self.refault_distance) / REFAULT_MEMORY;
        let is_soon = distance * SOON_SHARE < self.refault_distance;
        self.share_soon += (f32::from(is_soon) - self.share_soon) / REFAULT_MEMORY;
        // Under uniform access one hit in `SOON_SHARE` is that soon by chance, and says nothing of its block.
        let is_telling = self.share_soon * SOON_SHARE > 2.0;
        if is_soon && is_telling { Hit::Soon } else { Hit::Ordinary }
    }

    /// Returns whether such misses have now cost what taking in an extent would.
    pub fn note_plain_miss(&mut self) -> bool {
        self.plain_misses = (self.plain_misses + 1) % MISSES_PER_EXTENT;
        self.plain_misses == 0
    }

    /// Whether blocks have lately compressed, and been hit often enough unless that does not matter.
    pub fn pays(&self, whatever_the_hits: bool) -> bool {
        self.failures < FAILURES_IN_A_ROW && (self.profit >= 0 || whatever_the_hits)
    }

    /// Whether to compress the next block. While that does not pay, a few are tried to see whether it would.
    pub fn should_try(&mut self, whatever_the_hits: bool) -> bool {
        self.skipped += 1;
        let tries = self.pays(whatever_the_hits) || self.skipped >= TRIAL_SPACING;
        self.skipped = if tries { 0 } else { self.skipped };
        tries
    }

    pub fn note_trial(&mut self, has_compressed: bool) {
        self.failures = if has_compressed { 0 } else { self.failures.saturating_add(1) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn misses(sizing: &mut Sizing, count: usize, list: List, age: u32) {
        for _ in 0..count {
            let clock = if list == List::Out { sizing.spills } else { sizing.evictions };
            let stamp = clock.wrapping_sub(age);
            let ram = sizing.target();
            sizing.note_miss(Miss { list, stamp, read_time: 60_000, ram, mean_len: 1000 });
        }
    }

    #[test]
    fn young_hits_shrink_it_and_near_misses_grow_it() {
        let mut sizing = Sizing::new(4096);
        sizing.set_room(64 << 20);
        let largest = sizing.target();
        misses(&mut sizing, 500_000, List::Warm, 5);
        assert_eq!(sizing.target(), sizing.band() / LEAST_BAND_SHARE);
        misses(&mut sizing, 500_000, List::Out, 1 << 20);
        assert_eq!(sizing.target(), sizing.band() / LEAST_BAND_SHARE);
        misses(&mut sizing, 50_000, List::Out, 5);
        assert_eq!(sizing.target(), largest);
    }

    #[test]
    fn misses_on_what_does_not_compress_shrink_it() {
        let mut sizing = Sizing::new(4096);
        sizing.set_room(64 << 20);
        for _ in 0..1000 {
            sizing.note_incompressible(60_000, sizing.target().min(8 << 20), 1000);
        }
        assert_eq!(sizing.target(), sizing.band() / LEAST_BAND_SHARE);
    }

    #[test]
    fn a_quick_return_counts_only_where_chance_does_not_explain_it() {
        let soon_hits = |hot_share: f64| {
            let mut sizing = Sizing::new(4096);
            let mut random = fastrand::Rng::with_seed(1);
            let mut hit = || {
                let mean = if random.f64() < hot_share { 20.0 } else { 10_000.0 };
                let distance = (-mean * (1.0 - random.f64()).ln()) as u32;
                sizing.judge_hit(0u32.wrapping_sub(distance))
            };
            (0..50_000).filter(|_| hit() == Hit::Soon).count()
        };
        assert_eq!(soon_hits(0.0), 0);
        assert!((9_000..12_000).contains(&soon_hits(0.2)));
    }
}
