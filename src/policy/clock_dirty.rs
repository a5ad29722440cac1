//! A clock that takes unreferenced clean pages first, then unreferenced dirty ones.
//!
//! The textbook hand circles once for each class, which costs a whole lap per eviction when every
//! page is dirty. This one sets aside the idle dirty pages it passes, so it meets each only once.

use super::queues::Queues;
use super::{PageId, Policy};

/// The clock, with the hand at its front.
const RING: usize = 0;
/// Dirty pages that the hand found unreferenced.
const SET_ASIDE: usize = 1;

#[derive(Default)]
struct State {
    referenced: bool,
    dirty: bool,
    /// The count of evictions when the page was set aside.
    since: u32,
}

#[derive(Default)]
pub(super) struct ClockDirty {
    pages: Queues<State, 2>,
    evictions: u32,
}

impl ClockDirty {
    /// The oldest page set aside, if sparing it any longer would cost more than its write.
    fn overdue(&self) -> Option<PageId> {
        let oldest = self.pages.front(SET_ASIDE)?;
        let listed = self.pages.len(RING) + self.pages.len(SET_ASIDE);
        let waited_a_turnover = self.evictions.wrapping_sub(self.pages[oldest].since) as usize >= listed;
        // In a ring this short, a clean page would leave before it had the time to be used.
        let ring_is_short = self.pages.len(RING) < (listed / 4).max(1);
        (waited_a_turnover || ring_is_short).then(|| self.pages.page(oldest))
    }
}

impl Policy for ClockDirty {
    fn insert(&mut self, page: PageId) {
        self.pages.push_back(RING, page, State::default());
    }

    fn touch(&mut self, page: PageId) {
        let Some(slot) = self.pages.find(page) else { return };
        match self.pages.queue_of(slot) {
            RING => self.pages[slot].referenced = true,
            _ => self.pages.move_to_back(RING, slot),
        }
    }

    fn victim(&mut self) -> Option<PageId> {
        loop {
            if let Some(page) = self.overdue() {
                return Some(page);
            }
            let hand = self.pages.front(RING)?;
            let state = &mut self.pages[hand];
            if std::mem::take(&mut state.referenced) {
                self.pages.move_to_back(RING, hand);
            } else if state.dirty {
                state.since = self.evictions;
                self.pages.move_to_back(SET_ASIDE, hand);
            } else {
                return Some(self.pages.page(hand));
            }
        }
    }

    fn remove(&mut self, page: PageId) {
        self.pages.remove(page);
    }

    fn evicted(&mut self, page: PageId) {
        self.evictions = self.evictions.wrapping_add(1);
        self.remove(page);
    }

    fn set_dirty(&mut self, page: PageId, dirty: bool) {
        let Some(slot) = self.pages.find(page) else { return };
        self.pages[slot].dirty = dirty;
        if !dirty && self.pages.queue_of(slot) == SET_ASIDE {
            self.pages.move_to_front(RING, slot);
        }
    }
}
