//! A pager's areas, by id and by address.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::area::Area;
use super::requests::AreaId;
use crate::sys::lock::RwLock;
use crate::sys::lock_order::LEAF;

#[derive(Default)]
pub struct Registry {
    index: RwLock<Index, LEAF>,
    total_span: AtomicUsize,
}

#[derive(Default)]
struct Index {
    by_id: BTreeMap<AreaId, Arc<Area>>,
    by_address: BTreeMap<usize, Arc<Area>>,
}

impl Registry {
    /// Adds an area, or moves it.
    pub(super) fn place(&self, area: &Arc<Area>, mapping: Range<usize>, has_huge_pages: bool) {
        let mut index = self.index.write();
        index.by_address.remove(&area.placement().address(0));
        index.by_address.insert(mapping.start, area.clone());
        index.by_id.insert(area.id(), area.clone());
        area.placement().move_to(mapping, has_huge_pages);
    }

    pub(super) fn set_span(&self, area: &Area, span: usize) {
        self.total_span.fetch_add(span.wrapping_sub(area.placement().set_span(span)), Relaxed);
    }

    pub(super) fn remove(&self, area: &Area) {
        self.total_span.fetch_sub(area.span(), Relaxed);
        let mut index = self.index.write();
        index.by_address.remove(&area.placement().address(0));
        index.by_id.remove(&area.id());
    }

    pub(super) fn total_span(&self) -> usize {
        self.total_span.load(Relaxed)
    }

    pub(super) fn get(&self, id: AreaId) -> Option<Arc<Area>> {
        self.index.read().by_id.get(&id).cloned()
    }

    /// The area that `address` lies in, and the offset of its page there.
    pub(super) fn at(&self, address: usize) -> Option<(Arc<Area>, usize)> {
        let index = self.index.read();
        let (&base, area) = index.by_address.range(..=address).next_back()?;
        let offset = address - base;
        (offset < area.placement().capacity()).then(|| (area.clone(), offset - offset % area.page_size()))
    }

    /// In order of id.
    pub(super) fn all(&self) -> Vec<Arc<Area>> {
        self.index.read().by_id.values().cloned().collect()
    }
}
