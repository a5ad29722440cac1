//! Carr and Hennessy's WSClock: a hand looks for a clean page outside the working set.

use super::queues::Queues;
use super::working_set::{Usage, WINDOW};
use super::{PageId, Policy};

/// The textbook hand makes a whole lap before it settles for less; this one stops sooner.
const LONGEST_SEARCH: usize = 32;

#[derive(Default)]
pub(super) struct WsClock {
    /// The hand is at the front.
    ring: Queues<Usage>,
    now: u32,
}

impl Policy for WsClock {
    fn insert(&mut self, page: PageId) {
        self.ring.push_back(0, page, Usage { last: self.now, dirty: false });
    }

    fn touch(&mut self, page: PageId) {
        self.ring.update(page, |usage| usage.last = self.now);
    }

    fn victim(&mut self) -> Option<PageId> {
        let mut idlest = self.ring.front(0)?;
        for _ in 0..self.ring.len(0).min(LONGEST_SEARCH) {
            let hand = self.ring.front(0)?;
            let usage = self.ring[hand];
            self.ring.move_to_back(0, hand);
            if usage.idle(self.now) > WINDOW && (!usage.dirty || usage.is_stale(self.now)) {
                return Some(self.ring.page(hand));
            }
            if usage.idle(self.now) > self.ring[idlest].idle(self.now) {
                idlest = hand;
            }
        }
        Some(self.ring.page(idlest))
    }

    fn remove(&mut self, page: PageId) {
        self.ring.remove(page);
    }

    fn set_dirty(&mut self, page: PageId, dirty: bool) {
        self.ring.update(page, |usage| usage.dirty = dirty);
    }

    fn tick(&mut self) {
        self.now = self.now.wrapping_add(1);
    }
}
