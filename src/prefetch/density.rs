//! Whether the rest of an extent is worth loading, which *promotes* it.
//!
//! It is once a good part has been used. It is after a short burst of misses, too, while such bursts lead to that.

use std::collections::VecDeque;
use std::ops::Range;

use super::access::Access;
use super::outlook::Outlook;
use super::payoff::{Payoff, Trial, Trials};
use crate::base::small_map::SmallMap;
use crate::base::tuning::{
    BURST, BURST_AMONG, DENSE, DENSE_IF_ALL_FITS, EXTENT_GUESS_MEMORY, NEARLY_WHOLE, TRIAL_EVERY,
};
use crate::base::{EXTENT, extent_of};

#[derive(Default)]
pub struct Density {
    /// The clock: all the bytes that misses have loaded.
    loaded: u64,
    extents: SmallMap<usize, Tally>,
    /// The extents of the last few misses.
    latest: VecDeque<usize>,
    /// Of loads and of stores, since a program's input and output need not be alike.
    bursts: [Bursts; 2],
}

/// Whether promoting after a burst pays.
#[derive(Default)]
struct Bursts {
    payoff: Payoff,
    trials: Trials,
    count: u64,
}

#[derive(Default)]
struct Tally {
    since: u64,
    missed: usize,
    /// When the extent was last promoted while memory was short.
    promoted_at: Option<u64>,
}

impl Density {
    pub fn note_use(&mut self, offset: usize, bytes: usize) {
        self.loaded += bytes as u64;
        for Bursts { payoff, trials, .. } in &mut self.bursts {
            trials.note_use(offset, bytes, self.loaded, |_, used| payoff.note(used, EXTENT_GUESS_MEMORY));
        }
    }

    /// Counts a miss of `bytes`, in an extent that has `resident` bytes, and says whether to promote that.
    /// A stream's misses make no burst, as the stream knows which pages it will use.
    pub fn note_miss(
        &mut self,
        Access { offset, is_write, .. }: Access,
        is_streamed: bool,
        bytes: usize,
        resident: usize,
        outlook: Outlook,
    ) -> bool {
        let Outlook { room, is_tight, .. } = outlook;
        let extent = extent_of(offset);
        // Under random access every extent is as dense as the memory allows, and none is worth loading. If
        // a quarter of one misses while a quarter of the allowance does, all that is as popular would fit.
        let period = (outlook.allowance.min(room) / (EXTENT / DENSE)) as u64;
        self.latest.truncate(BURST_AMONG - 1);
        self.latest.push_front(extent.start);
        let tally = self.extents.or_default(extent.start);
        if self.loaded - tally.since >= period {
            (tally.since, tally.missed) = (self.loaded, 0);
        }
        tally.missed += bytes;
        let was_promoted = tally.promoted_at.is_some_and(|then| self.loaded - then < 2 * room as u64);
        let mut is_dense = match (is_tight, was_promoted) {
            (false, _) if outlook.len <= room => resident >= DENSE_IF_ALL_FITS,
            (false, _) => resident >= DENSE,
            (true, false) => resident >= DENSE && tally.missed >= DENSE,
            (true, true) => resident >= NEARLY_WHOLE,
        };
        // With all other extents resident, every miss is in this one, and that is no burst.
        let is_burst = !(is_streamed || is_tight && was_promoted)
            && resident > 0
            && self.latest.iter().filter(|&&start| start == extent.start).count() >= BURST;
        let Bursts { payoff, trials, count } = &mut self.bursts[usize::from(is_write)];
        if is_burst && !is_dense && !trials.covers(offset) {
            *count += 1;
            is_dense = payoff.pays() && !count.is_multiple_of(2 * TRIAL_EVERY);
            if !is_dense {
                let deadline = self.loaded + (room / (EXTENT / DENSE)) as u64;
                trials.open(Trial { range: extent, missing: DENSE / 2, deadline });
            }
        }
        if is_dense {
            tally.promoted_at = is_tight.then_some(self.loaded);
        }
        is_dense
    }

    /// Forgets the extents that start in `range`.
    pub fn forget(&mut self, range: Range<usize>) {
        let starts: Vec<_> = self.extents.range(range).map(|(&start, _)| start).collect();
        for start in starts {
            self.extents.remove(&start);
        }
    }

    /// The extent at `start` has nothing resident, so only a promotion is worth remembering.
    pub fn note_empty(&mut self, start: usize) {
        if self.extents.get(&start).is_some_and(|tally| tally.promoted_at.is_none()) {
            self.extents.remove(&start);
        }
    }
}
