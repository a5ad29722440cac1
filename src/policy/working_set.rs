//! Denning's working set: the pages used in the last few sampling periods stay. Of the others, clean
//! ones leave first; if there are none, the page idle for the most periods leaves.

use super::queues::Queues;
use super::{PageId, Policy};

/// How many ticks a page stays in the working set after its last use.
pub(super) const WINDOW: u32 = 2;
/// A dirty page idle for this long leaves before clean ones, or it would stay for ever.
const LONGEST_IDLE: u32 = 4 * WINDOW;

const OUTSIDE_CLEAN: usize = 0;
const OUTSIDE_DIRTY: usize = 1;
/// In order of the period of last use.
const INSIDE: usize = 2;

/// What is known of a page.
#[derive(Clone, Copy, Default)]
pub(super) struct Usage {
    /// The count of ticks at its last use.
    pub last: u32,
    pub dirty: bool,
}

impl Usage {
    pub fn idle(self, now: u32) -> u32 {
        now.wrapping_sub(self.last)
    }

    pub fn is_stale(self, now: u32) -> bool {
        self.idle(now) > LONGEST_IDLE
    }
}

#[derive(Default)]
pub(super) struct WorkingSet {
    pages: Queues<Usage, 3>,
    now: u32,
}

fn outside(dirty: bool) -> usize {
    if dirty { OUTSIDE_DIRTY } else { OUTSIDE_CLEAN }
}

impl Policy for WorkingSet {
    fn insert(&mut self, page: PageId) {
        self.pages.push_back(INSIDE, page, Usage { last: self.now, dirty: false });
    }

    fn touch(&mut self, page: PageId) {
        if let Some(slot) = self.pages.find(page).filter(|&slot| self.pages[slot].last != self.now) {
            self.pages[slot].last = self.now;
            self.pages.move_to_back(INSIDE, slot);
        }
    }

    fn victim(&mut self) -> Option<PageId> {
        match self.pages.front(OUTSIDE_DIRTY) {
            Some(slot) if self.pages[slot].is_stale(self.now) => Some(self.pages.page(slot)),
            _ => self.pages.first_page([OUTSIDE_CLEAN, OUTSIDE_DIRTY, INSIDE]),
        }
    }

    fn remove(&mut self, page: PageId) {
        self.pages.remove(page);
    }

    fn set_dirty(&mut self, page: PageId, dirty: bool) {
        self.pages.update(page, |usage| usage.dirty = dirty);
        self.pages.requeue(page, |queue| if queue == INSIDE { INSIDE } else { outside(dirty) });
    }

    fn tick(&mut self) {
        self.now = self.now.wrapping_add(1);
        while let Some(slot) = self.pages.front(INSIDE)
            && self.pages[slot].idle(self.now) > WINDOW
        {
            self.pages.move_to_back(outside(self.pages[slot].dirty), slot);
        }
    }
}
