//! Least recently used, and its mirror image, which suits a loop that does not fit.

use super::queues::Queues;
use super::{PageId, Policy};

pub(super) type Lru = Recency<false>;
pub(super) type Mru = Recency<true>;

#[derive(Default)]
pub(super) struct Recency<const EVICT_NEWEST: bool> {
    by_last_use: Queues<()>,
}

impl<const EVICT_NEWEST: bool> Policy for Recency<EVICT_NEWEST> {
    fn insert(&mut self, page: PageId) {
        self.by_last_use.push_back(0, page, ());
    }

    fn touch(&mut self, page: PageId) {
        if let Some(slot) = self.by_last_use.find(page) {
            self.by_last_use.move_to_back(0, slot);
        }
    }

    fn victim(&mut self) -> Option<PageId> {
        let slot = if EVICT_NEWEST { self.by_last_use.back(0) } else { self.by_last_use.front(0) };
        slot.map(|slot| self.by_last_use.page(slot))
    }

    fn remove(&mut self, page: PageId) {
        self.by_last_use.remove(page);
    }
}
