//! Whom an engine serves: the library's regions, or a whole process. The engine asks these questions, and never which.

use std::ops::Range;

use crate::vm::Exclusion;

/// An answer about what is paged stays true while the area is locked. The methods that take no `addresses` may be
/// called under that lock, as may `is_pinned`.
pub trait Client: Send + Sync {
    /// The longest run of an area's offsets within `bounds` that has `offset`, and that the engine may load.
    fn paged_run(&self, offset: usize, bounds: Range<usize>) -> Option<Range<usize>>;

    /// All such runs within `offsets`, in order.
    fn paged_parts(&self, offsets: Range<usize>) -> Vec<Range<usize>>;

    /// Their total size, in an area that spans `span` bytes.
    fn paged_bytes(&self, span: usize) -> usize;

    /// Whether a system call may be using any of `addresses`, without the area's table showing it.
    fn is_pinned(&self, addresses: &Range<usize>) -> bool;

    /// Keeps such calls away from pages that are about to be unmapped or protected. `None` if one is using them.
    fn try_exclude(&self, addresses: Range<usize>) -> Option<Exclusion<'_>>;

    /// Whether a forked child may share mapped pages. Dirty pages may then be write-protected too, so that the copies
    /// can be counted, and a page is not worth copying just to sample it.
    fn shares_pages(&self) -> bool;

    /// Whether pages are evicted whatever protection the program has given them. Otherwise such pages stay.
    fn pages_any_protection(&self) -> bool;

    /// Whether the engine may load all of `offsets`.
    fn pages_all(&self, offsets: &Range<usize>) -> bool {
        self.paged_run(offsets.start, offsets.clone()).is_some_and(|run| run == *offsets)
    }
}

/// The library's regions. Each is paged whole, and no child inherits one. A program pins their pages through the
/// engine, which takes those off the policy's lists.
pub struct Regions;

impl Client for Regions {
    fn paged_run(&self, _: usize, bounds: Range<usize>) -> Option<Range<usize>> {
        Some(bounds)
    }

    fn paged_parts(&self, offsets: Range<usize>) -> Vec<Range<usize>> {
        vec![offsets]
    }

    fn paged_bytes(&self, span: usize) -> usize {
        span
    }

    fn is_pinned(&self, _: &Range<usize>) -> bool {
        false
    }

    fn try_exclude(&self, _: Range<usize>) -> Option<Exclusion<'_>> {
        Some(Exclusion::default())
    }

    fn shares_pages(&self) -> bool {
        false
    }

    fn pages_any_protection(&self) -> bool {
        false
    }
}
