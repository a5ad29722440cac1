//! The table of VMAs for the library's regions: which addresses are paged by protection, and by which pager.

use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeMap;

use super::traps::{Stop, Traps};
use crate::base::within;
use crate::sys::lock::RwLock;
use crate::sys::lock_order::LEAF;
use crate::sys::memory::READ_WRITE;
use crate::vm::{PagedVma, Stage, Vmas};

const REGION: PagedVma = PagedVma { prot: READ_WRITE, stage: Stage::Paged };

/// Where a region's faults go.
#[derive(Clone)]
struct Owner(Arc<Traps>);

impl PartialEq for Owner {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Owner {}

/// Whoever changes it has the layout locked. Signal handlers read it, so that thread has signals blocked too.
#[derive(Default)]
pub struct Regions(RwLock<RangeMap<usize, Owner>, LEAF>);

impl Regions {
    pub fn insert(&self, range: Range<usize>, traps: Arc<Traps>) {
        self.0.write().insert(range, Owner(traps));
    }

    pub fn remove(&self, range: Range<usize>) {
        self.0.write().remove(range);
    }

    /// Waits for the pager if the access is one that it could let through. Returns whether it is.
    pub fn raise(&self, stop: Stop) -> bool {
        let owner = self.0.read().get(&stop.address).cloned();
        match owner {
            Some(Owner(traps)) if REGION.prot & stop.access != 0 => traps.raise(stop),
            _ => return false,
        }
        true
    }
}

impl Vmas for Regions {
    fn paged_in(&self, range: &Range<usize>) -> Vec<(Range<usize>, PagedVma)> {
        self.0.read().overlapping(range).map(|(region, _)| (within(region, range), REGION)).collect()
    }

    fn paged_at(&self, address: usize) -> Option<(Range<usize>, PagedVma)> {
        self.0.read().get_key_value(&address).map(|(region, _)| (region.clone(), REGION))
    }
}
