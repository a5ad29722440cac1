//! Megiddo and Modha's adaptive replacement cache (FAST 2003).

use super::queues::Queues;
use super::{PageId, Policy};

// The paper's T1, T2, B1 and B2: pages used once and more than once, and the ghosts of each.
const RECENT: usize = 0;
const FREQUENT: usize = 1;
const RECENT_GHOSTS: usize = 2;
const FREQUENT_GHOSTS: usize = 3;

#[derive(Default)]
pub(super) struct Arc {
    pages: Queues<(), 4>,
    frames: usize,
    /// The paper's p: the length that `RECENT` should have.
    target: f64,
    /// Whether the page that room is being made for is among `FREQUENT_GHOSTS`.
    missed_frequent: bool,
}

impl Arc {
    fn trim_ghosts(&mut self) {
        while self.pages.len(RECENT) + self.pages.len(RECENT_GHOSTS) > self.frames
            && self.pages.remove_front(RECENT_GHOSTS)
        {}
        while self.pages.total() > self.frames.saturating_mul(2) && self.pages.remove_front(FREQUENT_GHOSTS) {
        }
    }
}

impl Policy for Arc {
    fn insert(&mut self, page: PageId) {
        match self.pages.find(page) {
            Some(ghost) => self.pages.move_to_back(FREQUENT, ghost),
            None => _ = self.pages.push_back(RECENT, page, ()),
        }
        self.missed_frequent = false;
        self.trim_ghosts();
    }

    fn touch(&mut self, page: PageId) {
        if let Some(slot) = self.pages.find(page) {
            self.pages.move_to_back(FREQUENT, slot);
        }
    }

    fn victim(&mut self) -> Option<PageId> {
        let recent = self.pages.len(RECENT) as f64;
        let too_long = recent > self.target || (self.missed_frequent && recent == self.target);
        self.pages.first_page(if too_long { [RECENT, FREQUENT] } else { [FREQUENT, RECENT] })
    }

    fn remove(&mut self, page: PageId) {
        self.pages.remove(page);
    }

    fn evicted(&mut self, page: PageId) {
        self.pages.requeue(page, |queue| if queue == RECENT { RECENT_GHOSTS } else { FREQUENT_GHOSTS });
    }

    fn missed(&mut self, page: PageId) {
        let queue = self.pages.find(page).map(|slot| self.pages.queue_of(slot));
        let [recent, frequent] = [RECENT_GHOSTS, FREQUENT_GHOSTS].map(|ghosts| self.pages.len(ghosts) as f64);
        let step = match queue {
            Some(RECENT_GHOSTS) => (frequent / recent).max(1.0),
            Some(FREQUENT_GHOSTS) => -(recent / frequent).max(1.0),
            _ => 0.0,
        };
        self.target = (self.target + step).clamp(0.0, self.frames as f64);
        self.missed_frequent = queue == Some(FREQUENT_GHOSTS);
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
        self.target = self.target.min(frames as f64);
        self.trim_ghosts();
    }
}
