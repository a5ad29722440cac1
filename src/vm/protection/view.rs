//! What the program can reach of the pages that it has.
//!
//! Each run of pages with another protection than its neighbours is a VMA to the kernel, and a process may have only
//! so many. So protection is a cache: any page may be *hidden*, which makes it `PROT_NONE` and leaves it in place, and
//! a fault *shows* it again. Absent pages are always hidden, and pinned ones never are.

use std::ops::Range;
use std::sync::Arc;

use libc::{PROT_NONE, PROT_READ, PROT_WRITE};
use nix::errno::Errno;
use rangemap::RangeMap;

use crate::base::tuning::{HIDDEN_AT_ONCE_SHARE, LEAST_SHOWN_RUNS, MAP_COUNT_SHARE};
use crate::base::{EVERYTHING, within};
use crate::sys::limits::{Attempt, limit_behind};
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
    /// The protection that the kernel has, where it is not `PROT_NONE`.
    shown: RangeMap<usize, i32>,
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
    pub fn new(mm: Arc<dyn Mm>, vmas: Arc<dyn Vmas>, pins: Arc<Pins>, max_map_count: usize) -> Self {
        Self {
            mm,
            vmas,
            pins,
            pages: RangeMap::new(),
            shown: RangeMap::new(),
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

    /// Records that the kernel has come to have `prot` for a range by some other way.
    pub fn note_shown(&mut self, range: Range<usize>, prot: i32) {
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

    /// For a range that is no longer ours.
    pub fn forget(&mut self, range: &Range<usize>) {
        self.pages.remove(range.clone());
        self.shown.remove(range.clone());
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
    }

    /// Hides all that is not pinned.
    pub fn hide_unpinned(&mut self, range: &Range<usize>) {
        let pins = self.pins.clone();
        let _exclusion = pins.exclude(range.clone());
        for unpinned in pins.pinned_pages(range).gaps(range) {
            for (part, _) in self.active_parts(&unpinned) {
                // SAFETY: hiding changes no byte. If it takes one VMA too many, the part stays as it is.
                if self.shown.overlaps(&part) && unsafe { self.mm.calls().mprotect(&part, PROT_NONE) }.is_ok()
                {
                    self.shown.remove(part);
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

    fn mprotect(&mut self, range: Range<usize>, prot: i32) {
        // SAFETY: callers show only pages that are filled.
        let call = |view: &Self| unsafe { view.mm.calls().mprotect(&range, prot) };
        let mut result = call(self);
        if result == Err(Errno::ENOMEM) {
            self.note_shortage();
            result = call(self);
        }
        if let Err(errno) = result {
            let remedy = limit_behind(Attempt::Mapping, &errno.into());
            die(format_args!("cannot protect memory at {:#x}: {errno}; {remedy}", range.start));
        }
        if prot == PROT_NONE { self.shown.remove(range) } else { self.shown.insert(range, prot) }
    }
}
