//! The units that eviction and sampling should leave alone for now.

use std::ops::Range;

use super::resident::ResidentSet;
use crate::base::tuning::STREAM_GRACE;

pub struct Shield<'a> {
    /// The offsets of the pages of the thread that has the swap token. They always stay.
    pub token_pages: Vec<usize>,
    /// Whether a stream is still moving over a range at a time. What stopped ones left can fill a small budget.
    pub is_in_window: &'a dyn Fn(&Range<usize>, u64) -> bool,
    /// Whether some of a range of loose pages cannot leave now: a system call is using or changing it.
    pub is_busy: &'a dyn Fn(&Range<usize>) -> bool,
}

impl Default for Shield<'_> {
    fn default() -> Self {
        Self { token_pages: Vec::new(), is_in_window: &|_, _| false, is_busy: &|_| false }
    }
}

impl Shield<'_> {
    pub(super) fn allows<F>(&self, set: &ResidentSet<F>, start: usize) -> bool {
        set.is_evictable(start, &self.token_pages)
    }

    pub(super) fn allows_loose(&self, pages: &Range<usize>) -> bool {
        !self.token_pages.iter().any(|page| pages.contains(page)) && !(self.is_busy)(pages)
    }

    /// Whether a stream is about to reach the unit, which then leaves only as a last resort.
    pub(super) fn awaits<F>(&self, set: &ResidentSet<F>, start: usize) -> bool {
        let unit = set.unit(start);
        unit.usage.is_streamed
            && unit.usage.was_wanted_within(STREAM_GRACE, set.now())
            && (self.is_in_window)(&(start..start + unit.bytes()), set.now())
    }
}
