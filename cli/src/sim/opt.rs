//! Belady's optimal policy: evicts the page whose next use is furthest away.

use std::collections::BTreeSet;
use std::sync::Arc;

use pagetide::policy::{PageId, Policy};
use rustc_hash::FxHashMap;

use crate::trace::Reference;

/// For each reference of a trace, the position of the next one to the same page.
#[derive(Clone)]
pub struct Future(Arc<[usize]>);

impl Future {
    pub fn of(trace: &[Reference]) -> Self {
        let mut upcoming = FxHashMap::default();
        let mut next_uses = vec![usize::MAX; trace.len()];
        for (position, reference) in trace.iter().enumerate().rev() {
            next_uses[position] = upcoming.insert(reference.page, position).unwrap_or(usize::MAX);
        }
        Self(next_uses.into())
    }
}

/// It must be told of every reference of its trace, in order, by one `insert` or `touch` each.
pub struct Opt {
    future: Future,
    position: usize,
    by_next_use: BTreeSet<(usize, PageId)>,
}

impl Opt {
    pub fn new(future: Future) -> Self {
        Self { future, position: 0, by_next_use: BTreeSet::new() }
    }
}

impl Policy for Opt {
    fn insert(&mut self, page: PageId) {
        self.by_next_use.insert((self.future.0[self.position], page));
        self.position += 1;
    }

    fn touch(&mut self, page: PageId) {
        self.by_next_use.remove(&(self.position, page));
        self.insert(page);
    }

    fn victim(&mut self) -> Option<PageId> {
        self.by_next_use.last().map(|&(_, page)| page)
    }

    fn remove(&mut self, page: PageId) {
        self.by_next_use.retain(|&(_, listed)| listed != page);
    }

    fn evicted(&mut self, _: PageId) {
        self.by_next_use.pop_last();
    }
}
