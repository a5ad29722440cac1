//! Least and most frequently used, counting references since the page came in. Of pages with equal
//! counts, the least recently used leaves.

use super::ranking::Ranking;
use super::{PageId, Policy};

pub(super) type Lfu = Frequency<false>;
pub(super) type Mfu = Frequency<true>;

#[derive(Default)]
pub(super) struct Frequency<const EVICT_BUSIEST: bool> {
    counts: Ranking,
}

impl<const EVICT_BUSIEST: bool> Policy for Frequency<EVICT_BUSIEST> {
    fn insert(&mut self, page: PageId) {
        self.counts.insert(page, 1);
    }

    fn touch(&mut self, page: PageId) {
        self.counts.update(page, |count| count.saturating_add(1));
    }

    fn victim(&mut self) -> Option<PageId> {
        if EVICT_BUSIEST { self.counts.highest() } else { self.counts.lowest() }
    }

    fn remove(&mut self, page: PageId) {
        self.counts.remove(page);
    }
}
