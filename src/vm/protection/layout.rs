//! What paging by protection has made of an address space: its pages, and the kernel's VMAs behind them.
//!
//! All the pagers of a process share one layout, since it has one limit on VMAs. The kernel changes one VMA at a time
//! anyway, so one lock costs little. Whoever takes it has signals blocked.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use libc::PROT_NONE;

use super::boundaries::Boundaries;
use super::view::View;
use crate::base::{EXTENT, extent_of, within};
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::mm::Mm;
use crate::sys::process::die;
use crate::sys::remap;
use crate::vm::{Cause, Pins, Vmas};

/// The layout's lock guards all of it.
pub struct Layout {
    pub view: View,
    pub boundaries: Boundaries,
    mm: Arc<dyn Mm>,
    vmas: Arc<dyn Vmas>,
    /// The memory is the program's own, so a forked child gets it. The library's regions stay behind.
    pub is_inherited: bool,
}

pub fn fail(verb: &str, address: usize, cause: impl Into<io::Error>) -> ! {
    let cause = cause.into();
    let remedy = limit_behind(Attempt::Mapping, &cause);
    die(format_args!("cannot {verb} memory at {address:#x}: {cause}; {remedy}"))
}

impl Layout {
    pub fn new(
        mm: Arc<dyn Mm>,
        vmas: Arc<dyn Vmas>,
        pins: Arc<Pins>,
        is_inherited: bool,
        has_guards: bool,
    ) -> Self {
        let max_map_count = mm.max_map_count();
        let view = View::new(mm.clone(), vmas.clone(), pins, max_map_count, has_guards);
        Self { view, boundaries: Boundaries::new(max_map_count), mm, vmas, is_inherited }
    }

    /// The surveyed VMA that has all of `range`, whole, and its protection.
    pub fn surveyed_vma(&self, range: &Range<usize>) -> Option<(Range<usize>, i32)> {
        let (whole, vma) = self.vmas.paged_at(range.start)?;
        (range.end <= whole.end && vma.stage.is_surveyed()).then_some((whole, vma.prot))
    }

    /// The holes of `range`: its gaps, as far as they lie in surveyed VMAs.
    ///
    /// Holes are mapped anew, which frees whatever is there. A VMA is registered before it is surveyed, and the survey
    /// is made without this lock. Meanwhile all of that VMA is a gap, although it is full of the program's bytes, and
    /// it may adjoin a true hole or share its extent. So a gap is never widened or taken for a hole but here and in
    /// [`Self::surveyed_vma`]. A VMA becomes surveyed only after its pages have been added under this lock.
    pub fn holes(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let surveyed = self.vmas.paged_in(range).into_iter().filter(|(_, vma)| vma.stage.is_surveyed());
        surveyed.flat_map(|(part, _)| self.view.gaps(&part)).collect()
    }

    /// Gives a hole a lineage of its own, and so drops its page tables, if there is address space for that.
    ///
    /// # Safety
    /// It must be a hole, found under this lock.
    unsafe fn renew(&mut self, hole: &Range<usize>) {
        // SAFETY: it has no page, and gets none while we have the lock.
        match unsafe { remap::renew_lineage(&*self.mm, hole, self.is_inherited) } {
            Ok(()) => {
                self.boundaries.note_lineage(hole);
                self.view.forget(hole);
            }
            Err(_) if self.mm.calls().is_mapped(hole) => {}
            Err(error) => fail("renew", hole.start, error),
        }
    }

    /// Gives each hole of `range` a lineage of its own, whose parts will join again once they have been filled.
    pub fn renew_holes(&mut self, range: &Range<usize>) {
        for hole in self.holes(range) {
            // SAFETY: it has just been found.
            unsafe { self.renew(&hole) };
        }
    }

    /// As `renew_holes`, but each hole takes along as much beyond `range` as its VMA has.
    pub fn renew_whole_holes(&mut self, range: &Range<usize>) {
        let Some((whole, _)) = self.surveyed_vma(range) else { return };
        for gap in self.view.gaps(range) {
            let hole = self.view.gap_at(gap.start, &whole);
            // SAFETY: it is a gap in a surveyed VMA.
            unsafe { self.renew(&hole) };
        }
    }

    /// Drops the page tables of empty extents. All the empty extents around them become one lineage, which also keeps
    /// the boundaries few.
    pub fn drop_page_tables(&mut self, extents: &Range<usize>) {
        let Some((whole, _)) = self.surveyed_vma(extents) else { return };
        let gap = self.view.gap_at(extents.start, &whole);
        // A region may end within the last of `extents`.
        let end = extent_of(gap.end).start.max(extents.end).min(gap.end);
        let hole = gap.start.next_multiple_of(EXTENT)..end;
        if !hole.is_empty() && self.boundaries.allow_lineage(&hole) {
            // SAFETY: it is a gap in a surveyed VMA.
            unsafe { self.renew(&hole) };
        }
    }

    /// Gets absent pages ready to be filled. `is_scattered` says that their neighbours are likely to be filled one by one.
    pub fn prepare_fill(&mut self, range: &Range<usize>, is_scattered: bool) {
        if self.view.has_pages(range) {
            fail("fill", range.start, io::Error::other(Cause::Present));
        }
        let extent = extent_of(range.start);
        if self.boundaries.is_bare(extent.start) {
            self.renew_holes(&extent);
        }
        if is_scattered
            && self.view.lacks_guards(range)
            && let Some((whole, prot)) = self.surveyed_vma(range)
        {
            let hole = self.view.gap_at(range.start, &within(&whole, &extent));
            if hole != *range {
                // SAFETY: it is a gap in a surveyed VMA.
                unsafe { self.view.guard(&hole, prot) };
            }
        }
    }

    /// See [`Vm::take_out`](crate::vm::Vm::take_out).
    ///
    /// # Safety
    /// As for that.
    pub unsafe fn take_out(&mut self, ranges: &[Range<usize>], frames: &mut [&mut [u8]]) -> usize {
        let mut taken = 0;
        while let Some((count, prot)) = self.first_span(&ranges[taken..]) {
            let runs = &ranges[taken..taken + count];
            let span = runs[0].start..runs[count - 1].end;
            // No write may race with the copy. We have the lock, so nobody undoes this.
            if !self.view.try_show_read_only(&span, prot) {
                break;
            }
            for (run, frame) in runs.iter().zip(&mut frames[taken..taken + count]) {
                // SAFETY: the pages are there and readable.
                unsafe { self.mm.read(run.start, &mut frame[..run.len()]) };
            }
            // SAFETY: we have the bytes of all the pages in the span.
            unsafe { self.view.empty(&span, prot) };
            taken += count;
        }
        taken
    }

    /// How many of `ranges` can be changed by one call, and their protection: they have all their pages, and lie in one
    /// readable VMA with nothing between them but guards. `None` if not even the first can.
    fn first_span(&self, ranges: &[Range<usize>]) -> Option<(usize, i32)> {
        let first = ranges.first()?;
        let (whole, prot) = self.surveyed_vma(first).filter(|&(_, prot)| prot != PROT_NONE)?;
        let mut end = first.start;
        let joins = |range: &&Range<usize>| {
            let between = std::mem::replace(&mut end, range.end)..range.start;
            range.end <= whole.end && self.view.is_filled(range) && self.view.has_only_guards(&between)
        };
        let count = ranges.iter().take_while(joins).count();
        (count > 0).then_some((count, prot))
    }

    /// Moves an extent that is one VMA. False if it has not.
    ///
    /// # Safety
    /// As for [`remap::move_pages`].
    pub unsafe fn move_extent(&mut self, from: &Range<usize>, to: &Range<usize>) -> bool {
        // SAFETY: the caller vouches for both places.
        match unsafe { remap::move_pages(self.mm.calls(), from, Some(to.start)) } {
            Ok(_) => self.boundaries.note_lineage(to),
            Err(_) if self.mm.calls().is_mapped(to) => return false,
            // The kernel unmaps the destination before it can fail, and someone else may have the place by now.
            Err(errno) => fail("move", from.start, errno),
        }
        true
    }

    /// Drops all that is known of a range that is being unmapped, or given back to the kernel.
    pub fn forget(&mut self, range: &Range<usize>) {
        self.view.forget(range);
        self.boundaries.forget(range);
        if self.vmas.paged_at(range.end).is_none() {
            self.boundaries.remove(range.end);
        }
    }
}
