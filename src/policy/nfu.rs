//! Not frequently used: evicts the page that was referenced in the fewest sampling periods.

use super::ranking::Ranking;
use super::{PageId, Policy};

/// The lowest bit of a rank. The count of earlier periods is above it.
const REFERENCED: u32 = 1;

#[derive(Default)]
pub(super) struct Nfu {
    periods: Ranking,
}

impl Policy for Nfu {
    fn insert(&mut self, page: PageId) {
        self.periods.insert(page, REFERENCED);
    }

    fn touch(&mut self, page: PageId) {
        self.periods.update(page, |rank| rank | REFERENCED);
    }

    fn victim(&mut self) -> Option<PageId> {
        self.periods.lowest()
    }

    fn remove(&mut self, page: PageId) {
        self.periods.remove(page);
    }

    fn tick(&mut self) {
        // Adding the bit to itself clears it and carries into the count.
        self.periods.update_all(|rank| rank.saturating_add(rank & REFERENCED));
    }
}
