//! What every part shares: errors, statistics, settings, sizes and the tuning constants.

#![forbid(unsafe_code)]

pub mod error;
pub mod mechanism;
pub mod settings;
pub mod size;
pub mod small_map;
pub mod stats;
pub mod tuning;

use std::ops::Range;

/// The size of a whole unit, and of a huge page where pages are 4 KiB.
pub const EXTENT: usize = 2 << 20;

/// Every address.
pub const EVERYTHING: Range<usize> = 0..usize::MAX;

/// Times are in nanoseconds.
pub const MILLISECOND: u64 = 1_000_000;

/// The extent that `offset` lies in.
pub fn extent_of(offset: usize) -> Range<usize> {
    let start = offset - offset % EXTENT;
    start..start + EXTENT
}

pub fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

/// What `range` has of `part`.
pub fn within(part: &Range<usize>, range: &Range<usize>) -> Range<usize> {
    part.start.max(range.start)..part.end.min(range.end)
}

/// No machine has a smaller page.
pub const LEAST_PAGE: usize = 4096;

/// Cuts `range` into the fewest blocks of at most `largest` bytes, each a power of two and aligned to its length.
pub fn aligned_blocks(mut range: Range<usize>, largest: usize) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let power = range.len().min(largest).checked_ilog2()?.min(range.start.trailing_zeros());
        let block = range.start..range.start + (1 << power);
        range.start = block.end;
        Some(block)
    })
}
