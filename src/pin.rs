//! The guard of a pinned range.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Weak};

use crate::engine::Area;

/// Keeps part of a region resident until it is dropped. See [`Region::pin`](crate::Region::pin).
///
/// It does not borrow the region, and does nothing once the region is gone.
#[must_use = "the range is unpinned as soon as this is dropped"]
pub struct Pin {
    area: Weak<Area>,
    pages: Range<usize>,
}

impl Pin {
    pub(crate) fn new(area: &Arc<Area>, pages: Range<usize>) -> Self {
        Self { area: Arc::downgrade(area), pages }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Some(area) = self.area.upgrade()
            && let Ok(_inside) = area.engine.enter()
        {
            area.unpin(self.pages.clone());
        }
    }
}

impl fmt::Debug for Pin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Pin").finish_non_exhaustive()
    }
}
