//! LRU stack distances in one pass: O(log d) time a reference and O(d) memory, for d distinct pages.

use rustc_hash::FxHashMap;

/// Counts marked positions before a given one (a Fenwick tree).
#[derive(Default)]
struct Marks(Vec<u32>);

impl Marks {
    /// `length` positions, of which the first `marked` are marked.
    fn new(length: usize, marked: usize) -> Self {
        // Node `at` covers the positions from `at & (at + 1)` to `at`.
        Self((0..length).map(|at| marked.min(at + 1).saturating_sub(at & (at + 1)) as u32).collect())
    }

    fn add(&mut self, mut at: usize, change: i32) {
        while let Some(node) = self.0.get_mut(at) {
            *node = node.wrapping_add_signed(change);
            at |= at + 1;
        }
    }

    fn before(&self, mut end: usize) -> usize {
        let mut count = 0;
        while end > 0 {
            count += self.0[end - 1] as usize;
            end &= end - 1;
        }
        count
    }
}

#[derive(Default)]
pub struct StackDistances {
    /// Where each page's latest reference is marked. The marks after it are the pages used since.
    latest: FxHashMap<u64, usize>,
    marks: Marks,
    next_position: usize,
    references: u64,
    /// At `i`, the references that hit with `i + 1` frames and no fewer.
    hits: Vec<u64>,
}

impl StackDistances {
    pub fn record(&mut self, page: u64) {
        if self.next_position == self.marks.0.len() {
            self.compact();
        }
        match self.latest.insert(page, self.next_position) {
            Some(previous) => {
                self.hits[self.latest.len() - self.marks.before(previous + 1)] += 1;
                self.marks.add(previous, -1);
            }
            None => self.hits.push(0),
        }
        self.marks.add(self.next_position, 1);
        self.next_position += 1;
        self.references += 1;
    }

    /// Closes the gaps between marks, and leaves room enough to pay for having done so.
    fn compact(&mut self) {
        for position in self.latest.values_mut() {
            *position = self.marks.before(*position);
        }
        self.next_position = self.latest.len();
        self.marks = Marks::new(4 * self.latest.len() + 1, self.latest.len());
    }

    pub fn references(&self) -> u64 {
        self.references
    }

    /// LRU's misses with 1, 2, ... frames, up to one for every page.
    pub fn into_misses(self) -> Vec<u64> {
        let mut misses = self.references;
        let subtract = |hits| {
            misses -= hits;
            misses
        };
        self.hits.into_iter().map(subtract).collect()
    }
}
