//! Pages in order of a counter, for the policies that keep one.

use std::collections::BTreeMap;

use super::PageId;
use super::queues::{Queues, Slot};

/// Pages sorted by rank, and within a rank by when they reached it. Every operation on one page is
/// O(log r), for r different ranks.
#[derive(Default)]
pub(super) struct Ranking {
    pages: Queues<u32>,
    last_of_rank: BTreeMap<u32, Slot>,
}

impl Ranking {
    pub fn insert(&mut self, page: PageId, rank: u32) {
        let slot = self.pages.push_back(0, page, rank);
        self.place(slot);
    }

    pub fn update(&mut self, page: PageId, new_rank: impl FnOnce(u32) -> u32) {
        let Some(slot) = self.pages.find(page) else { return };
        let rank = new_rank(self.pages[slot]);
        if rank != self.pages[slot] {
            self.displace(slot);
            self.pages[slot] = rank;
            self.place(slot);
        }
    }

    /// Changes every rank, by a function that never puts a lower one above a higher one.
    pub fn update_all(&mut self, new_rank: impl Fn(u32) -> u32) {
        let mut next = self.pages.front(0);
        while let Some(slot) = next {
            self.pages[slot] = new_rank(self.pages[slot]);
            next = self.pages.next(slot);
        }
        for (rank, last) in std::mem::take(&mut self.last_of_rank) {
            self.last_of_rank.insert(new_rank(rank), last);
        }
    }

    pub fn remove(&mut self, page: PageId) {
        let Some(slot) = self.pages.find(page) else { return };
        self.displace(slot);
        self.pages.remove(page);
    }

    /// The page that has had the lowest rank the longest.
    pub fn lowest(&self) -> Option<PageId> {
        self.pages.first_page([0])
    }

    /// The page that has had the highest rank the longest.
    pub fn highest(&self) -> Option<PageId> {
        match self.last_of_rank.values().nth_back(1) {
            Some(&below) => self.pages.next(below).map(|slot| self.pages.page(slot)),
            None => self.lowest(),
        }
    }

    fn place(&mut self, slot: Slot) {
        let rank = self.pages[slot];
        match self.last_of_rank.range(..=rank).next_back() {
            Some((_, &last)) => self.pages.move_after(last, slot),
            None => self.pages.move_to_front(0, slot),
        }
        self.last_of_rank.insert(rank, slot);
    }

    fn displace(&mut self, slot: Slot) {
        let rank = self.pages[slot];
        if self.pages.next(slot).is_some_and(|next| self.pages[next] == rank) {
            return;
        }
        match self.pages.previous(slot).filter(|&previous| self.pages[previous] == rank) {
            Some(previous) => self.last_of_rank.insert(rank, previous),
            None => self.last_of_rank.remove(&rank),
        };
    }
}
