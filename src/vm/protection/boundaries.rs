//! The VMA boundaries at which two lineages meet. Each costs a VMA, whatever protection the two sides have.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::base::tuning::MAP_COUNT_SHARE;

pub struct Boundaries {
    all: BTreeSet<usize>,
    most: usize,
    /// The extents whose pages `mremap` has moved away. The kernel drops their `anon_vma`, so each part that is filled
    /// there would start a lineage of its own.
    bare: BTreeSet<usize>,
}

fn remove_all(set: &mut BTreeSet<usize>, range: &Range<usize>) {
    while let Some(&address) = set.range(range.clone()).next() {
        set.remove(&address);
    }
}

impl Boundaries {
    pub fn new(max_map_count: usize) -> Self {
        Self { all: BTreeSet::new(), most: max_map_count / MAP_COUNT_SHARE, bare: BTreeSet::new() }
    }

    /// Whether `range` can get a lineage of its own without going over the limit. It can if that removes as many
    /// boundaries as it adds.
    pub fn allow_lineage(&self, range: &Range<usize>) -> bool {
        self.all.len() < self.most || self.all.range(range.start..=range.end).nth(1).is_some()
    }

    pub fn note_lineage(&mut self, range: &Range<usize>) {
        self.forget(range);
        self.all.extend([range.start, range.end]);
    }

    pub fn note_bare(&mut self, extent: usize) {
        self.bare.insert(extent);
    }

    pub fn is_bare(&self, extent: usize) -> bool {
        self.bare.contains(&extent)
    }

    /// For a range that is no longer ours. The boundary at its end belongs to what follows, and stays.
    pub fn forget(&mut self, range: &Range<usize>) {
        remove_all(&mut self.all, range);
        remove_all(&mut self.bare, range);
    }

    pub fn remove(&mut self, address: usize) {
        self.all.remove(&address);
    }
}
