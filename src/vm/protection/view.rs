//! What the program can reach of the pages that it has.
//!
//! Each run of pages with another protection than its neighbours is a VMA to the kernel, and a process may have only
//! so many. So protection is a cache: any page may be *hidden*, which makes it `PROT_NONE` and leaves it in place, and
//! a fault *shows* it again. Pinned pages are never hidden.
//!
//! An absent page is hidden, or else has a *guard*: a mark in the page table, on which any access faults. Guards split no
//! VMA, so scattered holes cost neither VMAs nor calls that change them. A guard is made only in a hidden range, because
//! the kernel frees the page first and sets the mark later, and a read in between would get zeros. Hiding a range takes
//! its guards away. So nothing that moves, forks or unmaps hidden memory ever meets one.

use std::ops::Range;
use std::sync::Arc;

use libc::{PROT_NONE, PROT_READ, PROT_WRITE};
use nix::errno::Errno;
use rangemap::{RangeMap, RangeSet};

use crate::base::tuning::{HIDDEN_AT_ONCE_SHARE, LEAST_SHOWN_RUNS, MAP_COUNT_SHARE};
use crate::base::{EVERYTHING, within};
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::memory::{MADV_GUARD_INSTALL, MADV_GUARD_REMOVE, READ_WRITE, page_size};
use crate::sys::mm::Mm;
use crate::sys::process::die;
use crate::vm::{Pins, Vmas};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Page {
    /// It has no contents yet and must stay hidden, but nothing may be mapped over it.
    Filling,
    WriteProtected,
    Writable,
    /// A mapping that raises `SIGBUS` stands in its place. Freeing pages does not undo that.
    Poisoned,
}

/// The processor cannot allow a write or a fetch without a read.
pub fn effective(prot: i32) -> i32 {
    if prot == PROT_NONE { prot } else { prot | PROT_READ }
}

impl Page {
    /// What it gets of its VMA's `prot` when it is shown.
    fn prot(self, prot: i32) -> i32 {
        match self {
            Self::Filling => PROT_NONE,
            Self::WriteProtected => effective(prot) & !PROT_WRITE,
            Self::Writable | Self::Poisoned => effective(prot),
        }
    }
}

/// The layout's lock guards all of it.
pub struct View {
    mm: Arc<dyn Mm>,
    vmas: Arc<dyn Vmas>,
    pins: Arc<Pins>,
    /// The pages that are there. In a surveyed VMA a gap is a hole, which whoever has the lock may map anew. So a
    /// page leaves this only once its bytes are not needed.
    pages: RangeMap<usize, Page>,
    /// The protection that the kernel has, where it may not be `PROT_NONE`.
    shown: RangeMap<usize, i32>,
    has_guards: bool,
    /// Each gap in this has guards throughout. No other page has one.
    guarded: RangeSet<usize>,
    most_shown: usize,
    /// Pinned runs could not be hidden, so this many more may be shown before the next attempt.
    excess: usize,
    /// Where the next attempt begins.
    hand: usize,
    /// How often the process has run out of VMAs.
    shortages: usize,
    /// How many more pins to accept before the pinned runs are counted again.
    pins_allowed: usize,
}

fn runs_in<V: Copy + Eq>(map: &RangeMap<usize, V>, range: &Range<usize>) -> Vec<(Range<usize>, V)> {
    map.overlapping(range).map(|(run, &value)| (within(run, range), value)).collect()
}

impl View {
    pub fn new(
        mm: Arc<dyn Mm>,
        vmas: Arc<dyn Vmas>,
        pins: Arc<Pins>,
        max_map_count: usize,
        has_guards: bool,
    ) -> Self {
        Self {
            mm,
            vmas,
            pins,
            pages: RangeMap::new(),
            shown: RangeMap::new(),
            has_guards,
            guarded: RangeSet::new(),
            most_shown: max_map_count / MAP_COUNT_SHARE,
            excess: 0,
            hand: 0,
            shortages: 0,
            pins_allowed: 0,
        }
    }

    /// The parts of `range` whose protection is ours to change, each with its VMA's.
    pub fn active_parts(&self, range: &Range<usize>) -> impl Iterator<Item = (Range<usize>, i32)> + use<> {
        let parts = self.vmas.paged_in(range).into_iter();
        parts.filter(|(_, vma)| vma.stage.is_active()).map(|(part, vma)| (part, vma.prot))
    }

    /// The longest run of pages that are like the one at `address`.
    pub fn run_at(&self, address: usize) -> Option<(Range<usize>, Page)> {
        self.pages.get_key_value(&address).map(|(run, &page)| (run.clone(), page))
    }

    /// The parts of `range` that have no page, as far as is known.
    pub fn gaps(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.pages.gaps(range).collect()
    }

    pub fn has_pages(&self, range: &Range<usize>) -> bool {
        self.pages.overlaps(range)
    }

    /// Whether all of `range` has pages with the program's bytes.
    pub fn is_filled(&self, range: &Range<usize>) -> bool {
        let is_usable = |(_, page): (_, &Page)| matches!(page, Page::Writable | Page::WriteProtected);
        self.pages.gaps(range).next().is_none() && self.pages.overlapping(range).all(is_usable)
    }

    /// Whether `range` is empty, or has nothing but guards.
    pub fn has_only_guards(&self, range: &Range<usize>) -> bool {
        range.is_empty() || !self.has_pages(range) && self.guarded.gaps(range).next().is_none()
    }

    /// Whether a gap has no guard, and could have.
    pub fn lacks_guards(&self, gap: &Range<usize>) -> bool {
        self.has_guards && !self.guarded.overlaps(gap)
    }

    /// The longest gap within `bounds` that has `address`.
    pub fn gap_at(&self, address: usize, bounds: &Range<usize>) -> Range<usize> {
        let before = self.pages.overlapping(bounds.start..address).next_back();
        let after = self.pages.overlapping(address..bounds.end).next();
        before.map_or(bounds.start, |(run, _)| run.end)..after.map_or(bounds.end, |(run, _)| run.start)
    }

    /// The parts of `range` that are shown.
    pub fn shown(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        runs_in(&self.shown, range).into_iter().map(|(run, _)| run).collect()
    }

    /// Records pages, and leaves their protection as it is.
    pub fn add(&mut self, range: Range<usize>, page: Page) {
        self.pages.insert(range, page);
    }

    /// Records that a range has come to have `prot`, and no guard, by some other way.
    pub fn note_shown(&mut self, range: Range<usize>, prot: i32) {
        self.guarded.remove(range.clone());
        self.shown.insert(range, prot);
    }

    /// Records that hidden pages are absent, or about to be.
    pub fn remove(&mut self, range: &Range<usize>) {
        for (run, page) in runs_in(&self.pages, range) {
            if page != Page::Poisoned {
                self.pages.remove(run);
            }
        }
    }

    /// For a range that has no guard, and is no longer ours or has been mapped anew.
    pub fn forget(&mut self, range: &Range<usize>) {
        self.pages.remove(range.clone());
        self.shown.remove(range.clone());
        self.guarded.remove(range.clone());
    }

    /// Nobody is waiting for these pages, so those that are hidden stay so.
    pub fn write_protect(&mut self, range: &Range<usize>) {
        for run in self.relabel(range, Page::Writable, Page::WriteProtected) {
            self.refresh(&run);
        }
    }

    /// A thread is waiting to write to these pages, so they are shown too.
    pub fn allow_writes(&mut self, range: &Range<usize>) {
        for run in self.relabel(range, Page::WriteProtected, Page::Writable) {
            self.show(&run);
        }
    }

    /// Returns the runs that were `old`.
    fn relabel(&mut self, range: &Range<usize>, old: Page, new: Page) -> Vec<Range<usize>> {
        let runs = runs_in(&self.pages, range).into_iter();
        let runs: Vec<_> = runs.filter(|&(_, page)| page == old).map(|(run, _)| run).collect();
        self.pages.extend(runs.iter().map(|run| (run.clone(), new)));
        runs
    }

    /// Gives the pages of `range` all the protection bits that they may have.
    pub fn show(&mut self, range: &Range<usize>) {
        self.make_room();
        let shortages = self.shortages;
        for (part, prot) in self.active_parts(range) {
            for (run, page) in runs_in(&self.pages, &part) {
                if page != Page::Filling {
                    self.mprotect(run, page.prot(prot));
                }
            }
        }
        // Making room for a later run has hidden the earlier ones.
        if self.shortages != shortages && !self.shown.contains_key(&range.start) {
            self.show(range);
        }
    }

    /// As `show`, for those that are not hidden.
    pub fn refresh(&mut self, range: &Range<usize>) {
        for run in self.shown(range) {
            self.show(&run);
        }
    }

    /// Hides a range that is mapped throughout, and has no pin.
    pub fn hide(&mut self, range: &Range<usize>) {
        if self.shown.overlaps(range) {
            self.make_room();
            self.mprotect(range.clone(), PROT_NONE);
        }
        self.remove_guards(range);
    }

    /// Hides a gap and records that it is being filled.
    pub fn begin_fill(&mut self, gap: &Range<usize>) {
        if self.guarded.overlaps(gap) {
            self.mprotect(gap.clone(), PROT_NONE);
            self.clear_marks(gap);
        }
        self.add(gap.clone(), Page::Filling);
    }

    /// Fills a gap where it is, and shows it.
    ///
    /// # Safety
    /// It shows zeros and then half of the bytes, so no thread may touch it meanwhile. The caller vouches for `bytes`.
    pub unsafe fn fill_in_place(&mut self, gap: &Range<usize>, bytes: &[u8]) {
        if !self.is_shown_writable(gap) {
            self.make_room();
            self.mprotect(gap.clone(), READ_WRITE);
        }
        if self.guarded.overlaps(gap) {
            self.clear_marks(gap);
        }
        // One call takes less than a fault for each page.
        if gap.len() > page_size() {
            self.populate(gap);
        }
        // SAFETY: it is writable now, and the caller's alone.
        unsafe { self.mm.write(gap.start, bytes) };
        self.add(gap.clone(), Page::Writable);
        let has_own_prot = self
            .vmas
            .paged_at(gap.start)
            .is_some_and(|(whole, vma)| gap.end <= whole.end && vma.prot == READ_WRITE);
        if !has_own_prot {
            self.show(gap);
        }
    }

    /// Fills a gap that has only guards with zeros, and shows it. A guard leaves zeros behind, so threads may run.
    pub fn fill_with_zeros(&mut self, gap: &Range<usize>) {
        self.clear_marks(gap);
        self.add(gap.clone(), Page::Writable);
        if !self.is_shown_writable(gap) {
            self.show(gap);
        }
        // The pages are charged for, and the process's overhead is measured as what it has beyond that.
        self.populate(gap);
    }

    /// Has the kernel give a range that is shown its pages. If it refuses, the first touch takes them.
    fn populate(&self, range: &Range<usize>) {
        // SAFETY: the advice changes no byte.
        let _ = unsafe { self.mm.calls().madvise(range, libc::MADV_POPULATE_WRITE) };
    }

    fn is_shown_writable(&self, range: &Range<usize>) -> bool {
        let shown = self.shown.get_key_value(&range.start);
        shown.is_some_and(|(run, &prot)| range.end <= run.end && prot & PROT_WRITE != 0)
    }

    /// Makes a range readable but not writable, whose gaps all have guards. False if the process has no VMA for that.
    pub fn try_show_read_only(&mut self, range: &Range<usize>, prot: i32) -> bool {
        self.try_mprotect(range, Page::WriteProtected.prot(prot)).is_ok()
    }

    /// Frees the pages of a range in a VMA with `prot`.
    ///
    /// # Safety
    /// Nobody may need their contents.
    pub unsafe fn empty(&mut self, range: &Range<usize>, prot: i32) {
        self.mprotect(range.clone(), PROT_NONE);
        self.pages.remove(range.clone());
        // SAFETY: the caller gives the contents up, and the range is hidden.
        unsafe {
            if !(self.has_guards && self.guard(range, prot)) {
                let freed = self.mm.release_all(vec![range.clone()]);
                freed.unwrap_or_else(|error| die(format_args!("cannot free memory: {error}")));
            }
        }
    }

    /// Gives all of a gap guards, and its VMA's `prot`. If the kernel refuses, it is left hidden, and the result is false.
    ///
    /// # Safety
    /// What the kernel still has there is freed.
    pub unsafe fn guard(&mut self, gap: &Range<usize>, prot: i32) -> bool {
        self.make_room();
        // SAFETY: the caller makes the same promise.
        let is_guarded = unsafe { self.mark(gap) } && self.try_mprotect(gap, effective(prot)).is_ok();
        if !is_guarded {
            self.hide(gap);
        }
        is_guarded
    }

    /// Shows all of `range` as one VMA, if it has scattered gaps and only writable pages. Returns whether it has.
    ///
    /// # Safety
    /// It must lie in one surveyed VMA, which has `prot`.
    pub unsafe fn show_across_gaps(&mut self, range: &Range<usize>, prot: i32) -> bool {
        let gaps = self.gaps(range);
        let are_writable = self.pages.overlapping(range).all(|(_, &page)| page == Page::Writable);
        if !self.has_guards || gaps.len() < 2 || !are_writable {
            return false;
        }
        self.make_room();
        for gap in gaps {
            // SAFETY: nobody needs what the kernel has in a gap there.
            if !self.has_only_guards(&gap) && !unsafe { self.mark(&gap) } {
                self.hide(&gap);
                return false;
            }
        }
        self.guarded.insert(range.clone());
        self.try_mprotect(range, effective(prot)).is_ok()
    }

    /// Gives a gap guards. If that fails, only some pages may have got one, and the caller must hide the gap.
    ///
    /// # Safety
    /// What the kernel still has there is freed.
    unsafe fn mark(&mut self, gap: &Range<usize>) -> bool {
        self.guarded.insert(gap.clone());
        // SAFETY: what has no guard yet is hidden, and the caller gives it up.
        unsafe { self.mm.calls().madvise(gap, MADV_GUARD_INSTALL) }.is_ok()
    }

    pub fn forgo_guards(&mut self) {
        self.has_guards = false;
        self.hide_guarded(&EVERYTHING);
    }

    /// Leaves no guard in `range`, by hiding what has to be.
    pub fn hide_guarded(&mut self, range: &Range<usize>) {
        if !self.guarded.overlaps(range) {
            return;
        }
        self.hide_unpinned(range);
        for run in self.guarded_runs(range) {
            for gap in self.gaps(&run) {
                self.hide(&gap);
            }
            self.guarded.remove(run);
        }
    }

    /// For a range that is hidden, or whose gaps are to read as zeros.
    pub fn remove_guards(&mut self, range: &Range<usize>) {
        for run in self.guarded_runs(range) {
            self.clear_marks(&run);
            self.guarded.remove(run);
        }
    }

    fn guarded_runs(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.guarded.overlapping(range).map(|run| within(run, range)).collect()
    }

    fn clear_marks(&self, range: &Range<usize>) {
        // SAFETY: the advice changes no page, and callers keep threads from the holes that it leaves.
        if let Err(errno) = unsafe { self.mm.calls().madvise(range, MADV_GUARD_REMOVE) } {
            let remedy = "set PAGETIDE_DISABLE=guard-pages";
            die(format_args!("cannot remove the guards at {:#x}: {errno}; {remedy}", range.start));
        }
    }

    /// Hides all that is not pinned.
    pub fn hide_unpinned(&mut self, range: &Range<usize>) {
        let pins = self.pins.clone();
        let _exclusion = pins.exclude(range.clone());
        for unpinned in pins.pinned_pages(range).gaps(range) {
            for (part, _) in self.active_parts(&unpinned) {
                // If it takes one VMA too many, the part stays as it is.
                if self.shown.overlaps(&part) && self.try_mprotect(&part, PROT_NONE).is_ok() {
                    self.remove_guards(&part);
                }
            }
        }
    }

    /// Pins pages that are there, and shows them. False if pinned runs would take over half of what may be shown.
    pub fn pin(&mut self, range: &Range<usize>) -> bool {
        if self.pins_allowed == 0 {
            self.pins_allowed =
                (self.most_shown / 2).saturating_sub(self.pins.pinned_pages(&EVERYTHING).len());
        }
        if self.pins_allowed == 0 {
            return false;
        }
        self.pins_allowed -= 1;
        self.pins.pin_at_once(range);
        self.show(range);
        true
    }

    /// Hides some runs if there are too many.
    pub fn make_room(&mut self) {
        if self.shown.len() < self.most_shown + self.excess {
            return;
        }
        let batch = self.most_shown / HIDDEN_AT_ONCE_SHARE;
        let last = self.shown.overlapping(self.hand..usize::MAX).nth(batch).map(|(run, _)| run.end);
        self.hide_unpinned(&(self.hand..last.unwrap_or(usize::MAX)));
        self.hand = last.unwrap_or(0);
        self.excess = (self.shown.len() + batch / 2).saturating_sub(self.most_shown);
    }

    /// The process has run out of VMAs, so we make do with fewer from now on.
    pub fn note_shortage(&mut self) {
        self.most_shown = (self.shown.len() / 2).max(LEAST_SHOWN_RUNS);
        self.excess = 0;
        self.pins_allowed = 0;
        self.shortages += 1;
        self.hide_unpinned(&EVERYTHING);
    }

    fn try_mprotect(&mut self, range: &Range<usize>, prot: i32) -> nix::Result<()> {
        // SAFETY: callers show only pages that are filled, have guards, or that no thread can touch.
        if let Err(errno) = unsafe { self.mm.calls().mprotect(range, prot) } {
            // The kernel keeps what it has done to the first VMAs. So any page may be shown now, and none is known to be
            // writable.
            self.shown.insert(range.clone(), PROT_READ);
            return Err(errno);
        }
        if prot == PROT_NONE {
            self.shown.remove(range.clone());
        } else {
            self.shown.insert(range.clone(), prot);
        }
        Ok(())
    }

    /// To get the VMAs for this it may hide anything else, so it must not show a gap on the strength of its guards.
    fn mprotect(&mut self, range: Range<usize>, prot: i32) {
        let mut result = self.try_mprotect(&range, prot);
        if result == Err(Errno::ENOMEM) {
            self.note_shortage();
            result = self.try_mprotect(&range, prot);
        }
        if let Err(errno) = result {
            let remedy = limit_behind(Attempt::Mapping, &errno.into());
            die(format_args!("cannot protect memory at {:#x}: {errno}; {remedy}", range.start));
        }
    }
}
