//! The clock: the choices of second chance, made by moving a hand instead of the pages.

use super::queues::{Queues, Slot};
use super::{PageId, Policy};

#[derive(Default)]
pub(super) struct Clock {
    /// Each page's reference bit.
    ring: Queues<bool>,
    /// `None` when the hand is about to wrap round to the front.
    hand: Option<Slot>,
}

impl Policy for Clock {
    fn insert(&mut self, page: PageId) {
        let slot = self.ring.push_back(0, page, false);
        if let Some(hand) = self.hand {
            self.ring.move_before(hand, slot);
        }
    }

    fn touch(&mut self, page: PageId) {
        self.ring.update(page, |referenced| *referenced = true);
    }

    fn victim(&mut self) -> Option<PageId> {
        loop {
            let hand = self.hand.or(self.ring.front(0))?;
            if !std::mem::take(&mut self.ring[hand]) {
                return Some(self.ring.page(hand));
            }
            self.hand = self.ring.next(hand);
        }
    }

    fn remove(&mut self, page: PageId) {
        if let Some(hand) = self.hand.filter(|&hand| self.ring.page(hand) == page) {
            self.hand = self.ring.next(hand);
        }
        self.ring.remove(page);
    }
}
