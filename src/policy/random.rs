//! Any page, with equal chance. The seed is fixed, so that a simulation can be repeated.

use rustc_hash::FxHashMap;

use super::{PageId, Policy};

pub(super) struct Random {
    pages: Vec<PageId>,
    positions: FxHashMap<PageId, usize>,
    random: fastrand::Rng,
}

impl Default for Random {
    fn default() -> Self {
        Self { pages: Vec::new(), positions: FxHashMap::default(), random: fastrand::Rng::with_seed(0) }
    }
}

impl Policy for Random {
    fn insert(&mut self, page: PageId) {
        self.positions.insert(page, self.pages.len());
        self.pages.push(page);
    }

    fn touch(&mut self, _: PageId) {}

    fn victim(&mut self) -> Option<PageId> {
        self.random.choice(&self.pages).copied()
    }

    fn remove(&mut self, page: PageId) {
        let Some(position) = self.positions.remove(&page) else { return };
        self.pages.swap_remove(position);
        if let Some(&moved) = self.pages.get(position) {
            self.positions.insert(moved, position);
        }
    }
}
