//! The hand that evicts loose pages, an extent's at a time, so that they leave in long runs.
//!
//! Nothing shows whether a loose page is in use, and sampling one would cost about what a hit on the compressed tier
//! does. So the tier is the test. A cold page stays there. A hot one comes back at once, and is then spared.
//!
//! The hand takes the extents in a scattered order. In the order of their addresses or of their age it would run just
//! ahead of a program that walks its heap again and again, and every page would miss on every walk. It does better
//! still behind such a walk, since those pages are wanted last.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::ops::Range;

use rustc_hash::FxBuildHasher;

use super::resident::ResidentSet;
use super::shield::Shield;
use crate::base::tuning::{BATCH_UNITS, MOST_EXAMINED, SPARED_LAPS, WALK_TRIAL_EVERY, WALKED_EXTENTS};
use crate::base::{aligned_blocks, extent_of};
use crate::table::{Claim, PageSet};

#[derive(Default)]
pub struct LooseHand {
    /// What it has yet to pass of the extent that it is in.
    rest: Range<usize>,
    /// The extents that are left in this lap, with the next one last.
    lap: Vec<usize>,
    laps: u64,
    /// The extents that walks have lately loaded pages into, newest last.
    walked: VecDeque<usize>,
    turns: u64,
    /// The pages that have come back much sooner than most.
    hot: PageSet,
}

/// What to take.
#[derive(Clone, Copy)]
pub struct Batch {
    pub bytes: usize,
    /// No claim on loose pages is larger.
    pub largest_block: usize,
    /// Fresh read-ahead and hot pages go too.
    pub is_urgent: bool,
}

fn scatter(extent: usize) -> u64 {
    // One round leaves neighbours evenly spaced.
    FxBuildHasher.hash_one(FxBuildHasher.hash_one(extent))
}

impl LooseHand {
    pub fn note_hot(&mut self, page: Range<usize>) {
        self.hot.insert(page);
    }

    pub fn note_walk(&mut self, offset: usize) {
        let start = extent_of(offset).start;
        self.walked.retain(|&other| other != start);
        self.walked.push_back(start);
        if self.walked.len() > WALKED_EXTENTS {
            self.walked.pop_front();
        }
    }

    pub fn is_within_extent(&self) -> bool {
        !self.rest.is_empty()
    }

    /// Has it take `range` next, which lies in one extent.
    pub fn turn_to(&mut self, range: Range<usize>) {
        self.rest = range;
    }

    /// Claims the next pages, all of one extent.
    pub fn take<F>(&mut self, set: &mut ResidentSet<F>, shield: &Shield, batch: Batch) -> Vec<Claim<F>> {
        for _ in 0..MOST_EXAMINED {
            if self.rest.is_empty() && !self.enter_next_extent(set.loose()) {
                break;
            }
            let blocks = self.advance(set, shield, batch);
            if !blocks.is_empty() {
                return blocks.into_iter().map(|block| set.claim_loose_block(block)).collect();
            }
        }
        Vec::new()
    }

    /// False if there is none.
    fn enter_next_extent(&mut self, loose: &PageSet) -> bool {
        self.turns += 1;
        // The walk is still in the newest. Of the others, it will come round to the oldest first.
        if self.walked.len() > 1 && !self.turns.is_multiple_of(WALK_TRIAL_EVERY) {
            self.rest = extent_of(self.walked.remove(self.walked.len() - 2).expect("it has two"));
            return true;
        }
        if self.lap.is_empty() {
            self.begin_lap(loose);
        }
        let Some(start) = self.lap.pop() else { return false };
        self.rest = extent_of(start);
        // Each extent has its own lap for this, so that the hot pages are not all tested at once.
        if scatter(start).wrapping_add(self.laps).is_multiple_of(SPARED_LAPS) {
            self.hot.remove(extent_of(start));
        }
        true
    }

    fn begin_lap(&mut self, loose: &PageSet) {
        self.laps += 1;
        self.lap.extend(loose.extents());
        self.lap.sort_unstable_by_key(|&start| scatter(start));
        let gone: Vec<_> = self.hot.extents().filter(|&start| !loose.overlaps(extent_of(start))).collect();
        for start in gone {
            self.hot.remove(extent_of(start));
        }
    }

    /// Moves on in its extent until it has passed a batch, and returns the blocks of that.
    fn advance<F>(&mut self, set: &ResidentSet<F>, shield: &Shield, batch: Batch) -> Vec<Range<usize>> {
        let is_spared = |block: &Range<usize>| {
            !batch.is_urgent && self.hot.overlaps(block.clone()) || !shield.allows_loose(block)
        };
        let mut blocks = Vec::new();
        let mut taken = 0;
        let mut passed = self.rest.end;
        for block in
            set.loose().runs(self.rest.clone()).flat_map(|run| aligned_blocks(run, batch.largest_block))
        {
            if taken >= batch.bytes || blocks.len() >= BATCH_UNITS {
                passed = block.start;
                break;
            }
            taken += add_unspared(block, set.page_size(), &is_spared, &mut blocks);
        }
        self.rest.start = passed;
        blocks
    }
}

/// Adds to `blocks` the largest parts of `block` that have no page which is spared. Returns their bytes.
fn add_unspared(
    block: Range<usize>,
    page_size: usize,
    is_spared: &dyn Fn(&Range<usize>) -> bool,
    blocks: &mut Vec<Range<usize>>,
) -> usize {
    let len = block.len();
    if !is_spared(&block) {
        blocks.push(block);
        return len;
    }
    if len == page_size {
        return 0;
    }
    aligned_blocks(block, len / 2).map(|half| add_unspared(half, page_size, is_spared, blocks)).sum()
}
