//! Aging: each tick shifts the reference bit into the top of an 8-bit counter, and the lowest leaves.

use super::ranking::Ranking;
use super::{PageId, Policy};

/// Kept just above the counter, so that it counts before the tick and one shift ages both.
const REFERENCED: u32 = 1 << 8;

#[derive(Default)]
pub(super) struct Aging {
    histories: Ranking,
}

impl Policy for Aging {
    fn insert(&mut self, page: PageId) {
        self.histories.insert(page, REFERENCED);
    }

    fn touch(&mut self, page: PageId) {
        self.histories.update(page, |history| history | REFERENCED);
    }

    fn victim(&mut self) -> Option<PageId> {
        self.histories.lowest()
    }

    fn remove(&mut self, page: PageId) {
        self.histories.remove(page);
    }

    fn tick(&mut self) {
        self.histories.update_all(|history| history >> 1);
    }
}
