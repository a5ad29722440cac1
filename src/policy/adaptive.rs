//! A scan- and loop-resistant policy that works on sampled references.
//!
//! New pages are on *trial*. One is *kept* only if it comes back sooner than the idlest kept page
//! has, so a scan or a loop churns the trial pages and leaves the rest. The split between the two
//! moves towards the side whose last few frames earn more hits. Time is counted in insertions.

use super::queues::{Queues, Slot};
use super::sampling_lag::SamplingLag;
use super::{PageId, Policy};

const TRIAL: usize = 0;
const KEPT: usize = 1;
/// The idlest margin of the kept pages. Hits here are what a longer trial would lose.
const FRINGE: usize = 2;
/// Ghosts of the last margin of pages to fail their trial. Hits here are what a longer one would win.
const NEAR_GHOSTS: usize = 3;
const FAR_GHOSTS: usize = 4;

const MARGINS_PER_CAPACITY: usize = 32;
const GHOSTS_PER_FRAME: usize = 2;
/// The frames by which one hit moves the split. Growth is faster, as a long trial is merely LRU.
const GROW: usize = 4;
const SHRINK: usize = 2;
/// A kept page idle for this many turnovers leaves unchallenged, to make room for a loop too long
/// for the ghosts to remember.
const STALE_TURNOVERS: usize = 16;

#[derive(Default)]
pub(super) struct Adaptive {
    /// Each page's time of last use.
    pages: Queues<u32, 5>,
    now: u32,
    lag: SamplingLag,
    /// How many pages were listed when a victim was last needed; zero before that. Unlike the figure
    /// given to `resize`, it is exact when regions share frames and pages differ in size.
    capacity: usize,
    trial_target: usize,
    /// The evictions since the last insertion, and in the batch before it.
    evictions: usize,
    last_batch: usize,
    proposed: Option<PageId>,
}

impl Adaptive {
    fn kept(&self) -> usize {
        self.pages.len(KEPT) + self.pages.len(FRINGE)
    }

    fn margin(&self) -> usize {
        (self.capacity / MARGINS_PER_CAPACITY).max(1)
    }

    fn most_kept(&self) -> usize {
        if self.capacity == 0 {
            return usize::MAX;
        }
        // A batch of evictions must not empty the trial and run on into the kept pages.
        let least_trial = (self.capacity / 100).max(2 * self.last_batch).min(self.capacity / 2).max(1);
        self.capacity.saturating_sub(self.trial_target.max(least_trial))
    }

    fn idle(&self, slot: Slot) -> usize {
        self.now.wrapping_sub(self.pages[slot]) as usize
    }

    /// For how long the idlest kept page has been idle.
    fn longest_idle(&self) -> Option<usize> {
        self.pages.front(FRINGE).or(self.pages.front(KEPT)).map(|slot| self.idle(slot))
    }

    fn beats_idlest(&self, slot: Slot, handicap: usize) -> bool {
        self.longest_idle().is_none_or(|longest| longest > self.idle(slot) + handicap)
    }

    /// Where a trial page or a ghost goes when it is used again.
    fn verdict(&self, slot: Slot) -> usize {
        // A sampled page looks idler than it is: by the lag at best, so allow for twice that.
        let doubt = self.lag.estimate().map_or(self.capacity, |lag| lag as usize) * 2;
        if self.kept() < self.most_kept() || self.beats_idlest(slot, doubt) { KEPT } else { TRIAL }
    }

    fn record_use(&mut self, queue: usize, slot: Slot) {
        self.pages[slot] = self.now;
        self.pages.move_to_back(queue, slot);
        self.refill_fringe();
    }

    fn refill_fringe(&mut self) {
        while self.pages.len(FRINGE) < self.margin() && self.pages.move_front(KEPT, FRINGE) {}
    }
}

impl Policy for Adaptive {
    fn insert(&mut self, page: PageId) {
        self.now = self.now.wrapping_add(1);
        if self.evictions > 0 {
            self.last_batch = std::mem::take(&mut self.evictions);
        }
        let Some(ghost) = self.pages.find(page) else {
            let queue = if self.kept() < self.most_kept() { KEPT } else { TRIAL };
            self.pages.push_back(queue, page, self.now);
            return self.refill_fringe();
        };
        // In a loop that barely overflows, every ghost is near, yet none beats a kept page.
        if self.pages.queue_of(ghost) == NEAR_GHOSTS && self.beats_idlest(ghost, 0) {
            self.trial_target = (self.trial_target + GROW).min(self.capacity.saturating_sub(self.margin()));
        }
        self.record_use(self.verdict(ghost), ghost);
    }

    fn touch(&mut self, page: PageId) {
        let Some(slot) = self.pages.find(page) else { return };
        let queue = self.pages.queue_of(slot);
        // The pager's doubt about a victim spares it, but is no evidence of reuse.
        if self.proposed.take_if(|proposed| *proposed == page).is_some() {
            return self.record_use(if queue == TRIAL { TRIAL } else { KEPT }, slot);
        }
        if self.capacity > 0 {
            self.lag.observe(self.idle(slot) as u32);
        }
        if queue == FRINGE {
            self.trial_target = self.trial_target.saturating_sub(SHRINK);
        }
        let destination = match queue {
            // References with no miss between them are one use, as when a scan reads a page's words.
            TRIAL if self.idle(slot) == 0 => TRIAL,
            TRIAL => self.verdict(slot),
            _ => KEPT,
        };
        self.record_use(destination, slot);
    }

    fn victim(&mut self) -> Option<PageId> {
        if self.evictions == 0 {
            self.capacity = self.kept() + self.pages.len(TRIAL);
            self.refill_fringe();
        }
        let kept_idle = self.longest_idle().unwrap_or(0);
        let trial_idle = self.pages.front(TRIAL).map_or(0, |slot| self.idle(slot));
        let from_kept = (self.kept() > self.most_kept() && kept_idle >= trial_idle)
            || kept_idle > STALE_TURNOVERS * self.capacity;
        self.proposed =
            self.pages.first_page(if from_kept { [FRINGE, KEPT, TRIAL] } else { [TRIAL, FRINGE, KEPT] });
        self.proposed
    }

    fn remove(&mut self, page: PageId) {
        self.proposed = None;
        self.pages.remove(page);
    }

    fn evicted(&mut self, page: PageId) {
        self.evictions += 1;
        self.proposed = None;
        self.pages.requeue(page, |queue| if queue == TRIAL { NEAR_GHOSTS } else { FAR_GHOSTS });
        while self.pages.len(NEAR_GHOSTS) > self.margin() {
            self.pages.move_front(NEAR_GHOSTS, FAR_GHOSTS);
        }
        while self.pages.len(FAR_GHOSTS) > GHOSTS_PER_FRAME * self.capacity {
            self.pages.remove_front(FAR_GHOSTS);
        }
    }

    fn tick(&mut self) {
        self.lag.tick();
    }
}
