//! How much a miss loads, and which pages that comes to.

use std::ops::Range;

use crate::base::extent_of;
use crate::table::Table;

/// How much a miss loads, as far as that is still absent by the time there is room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Page,
    /// Up to this many bytes from the page on.
    Cluster(usize),
    /// The largest aligned block around the page, of up to this many bytes.
    Block(usize),
    Extent,
}

/// The absent start of `range`, as far as it lies in one extent.
pub fn cluster<F, U: Default>(range: Range<usize>, table: &Table<F, U>) -> Range<usize> {
    let end = range.end.min(extent_of(range.start).end);
    let end = table.units_in(range.start..end).next().map_or(end, |(start, _)| start);
    range.start..table.loose().runs(range.start..end).next().map_or(end, |run| run.start)
}

/// The largest aligned block of at most `most` bytes that has `page`, is absent, and lies within `bounds`.
pub fn block<F, U: Default>(
    page: Range<usize>,
    most: usize,
    bounds: &Range<usize>,
    table: &Table<F, U>,
) -> Range<usize> {
    let around = |len: usize| page.start / len * len..page.start / len * len + len;
    let sizes = (page.len().ilog2() + 1..=most.ilog2()).map(|power| around(1 << power));
    let is_free = |block: &Range<usize>| {
        bounds.start <= block.start && block.end <= bounds.end && !table.overlaps(block.clone())
    };
    sizes.rev().find(is_free).unwrap_or(page)
}
