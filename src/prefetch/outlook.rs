//! How a region stands for memory, and how far that lets its streams read ahead.

use crate::base::EXTENT;
use crate::base::tuning::{
    CHANCE_PAGES, LEAST_WINDOW_SHARE, LONGEST_RUN, MOST_STREAMS, ROOM_PER_STREAM, SLOW_WINDOW_SHARE,
    UNIT_SHARE, WIDEST_WINDOW, WINDOW_SHARE,
};

/// Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    /// The bytes that the region has, and the offset that they all lie below.
    pub len: usize,
    pub span: usize,
    /// The most unpinned memory that the region could have.
    pub room: usize,
    pub allowance: usize,
    /// Loading anything means evicting something.
    pub is_tight: bool,
    /// Pages may merge into whole extents.
    pub allows_whole: bool,
    /// Units may have any size from a page to an extent.
    pub allows_sizes: bool,
    /// The pager's [`Odometer`](super::Odometer).
    pub streamed: u64,
}

impl Outlook {
    /// How far a stream may read ahead as one of `rivals`, if its speed calls for `lead`.
    pub(super) fn window(self, rivals: usize, lead: usize) -> usize {
        let Self { room, .. } = self;
        let least = (room / LEAST_WINDOW_SHARE / rivals).min(EXTENT);
        let window = (room / WINDOW_SHARE / rivals).clamp(least, WIDEST_WINDOW);
        if self.is_tight { window.min(lead.max(room / SLOW_WINDOW_SHARE)) } else { window }
    }

    /// The most that is loaded as one, short of merging an extent.
    pub fn largest_unit(self) -> usize {
        1 << (self.room / UNIT_SHARE)
            .clamp(1, if self.allows_sizes { EXTENT / 2 } else { LONGEST_RUN })
            .ilog2()
    }

    pub(super) fn largest_granule(self) -> usize {
        if self.allows_whole { EXTENT } else { LONGEST_RUN }
    }

    pub(super) fn most_streams(self) -> usize {
        (self.room / ROOM_PER_STREAM).clamp(*MOST_STREAMS.start(), *MOST_STREAMS.end())
    }

    /// How many stray misses are remembered: the two that each stream needs before its third starts it,
    /// as long as a coincidence stays unlikely.
    pub(super) fn miss_memory(self, page: usize) -> usize {
        (self.len / page / CHANCE_PAGES).clamp(6, 2 * self.most_streams())
    }
}
