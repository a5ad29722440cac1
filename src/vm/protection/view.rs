//! What the program can reach of the pages that it has.
//!
//! Each run of pages with other rights than its neighbours is a mapping, and a process may have only so many.
//! So rights are a cache: any page may be *hidden*, which takes all its rights and leaves it in place, and a
//! fault shows it again. Absent pages are always hidden, and those that the kernel may be using never are.

use std::ops::Range;

use nix::errno::Errno;
use rangemap::{RangeMap, RangeSet};

use super::tenures::Tenures;
use crate::base::tuning::{HIDDEN_AT_ONCE_SHARE, LEAST_SHOWN_RUNS, SHOWN_RUN_SHARE};
use crate::base::within;
use crate::sys::memory::page_size;
use crate::sys::process::die;
use crate::sys::remap;
use crate::vm::Holds;

pub const EVERYTHING: Range<usize> = 0..usize::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Page {
    /// It has been adopted, and nobody has looked yet whether it is there. So it may hold the program's bytes.
    Unsurveyed,
    /// It has no contents yet, but its mapping must stay.
    Filling,
    Protected,
    Writable,
}

impl Page {
    /// Whether it is known to be there, with the program's bytes.
    pub fn is_filled(self) -> bool {
        matches!(self, Self::Protected | Self::Writable)
    }

    /// What is left of the program's `rights`.
    pub fn rights(self, rights: i32) -> i32 {
        match self {
            Self::Unsurveyed | Self::Filling => libc::PROT_NONE,
            Self::Protected => rights & !libc::PROT_WRITE,
            Self::Writable => rights,
        }
    }
}

pub struct View {
    tenures: &'static Tenures,
    holds: Option<&'static Holds>,
    /// All but those that are known to be absent. A gap may be mapped anew by whoever has the lock, so a page
    /// leaves this only once its bytes are not needed.
    pages: RangeMap<usize, Page>,
    /// The rights that the kernel has, where there are any.
    shown: RangeMap<usize, i32>,
    pins: RangeMap<usize, u32>,
    most_shown: usize,
    /// What could not be hidden may add this many runs.
    excess: usize,
    hand: usize,
    yields: usize,
}

fn parts<V: Copy + Eq>(map: &RangeMap<usize, V>, range: &Range<usize>) -> Vec<(Range<usize>, V)> {
    map.overlapping(range).map(|(part, &value)| (within(part, range), value)).collect()
}

impl View {
    pub fn new(tenures: &'static Tenures, most_mappings: usize) -> Self {
        let (holds, pages, shown, pins, excess, hand, yields) = Default::default();
        Self {
            tenures,
            holds,
            pages,
            shown,
            pins,
            most_shown: most_mappings / SHOWN_RUN_SHARE,
            excess,
            hand,
            yields,
        }
    }

    pub fn heed(&mut self, holds: &'static Holds) {
        self.holds = Some(holds);
    }

    /// The longest run of pages that are like the one at `address`.
    pub fn run_at(&self, address: usize) -> Option<(Range<usize>, Page)> {
        self.pages.get_key_value(&address).map(|(run, &page)| (run.clone(), page))
    }

    pub fn holes(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.pages.gaps(range).collect()
    }

    /// The longest range within `bounds` that has no page and has `address`.
    pub fn hole_at(&self, address: usize, bounds: Range<usize>) -> Range<usize> {
        let before = self.pages.overlapping(bounds.start..address).next_back();
        let after = self.pages.overlapping(address..bounds.end).next();
        before.map_or(bounds.start, |(run, _)| run.end)..after.map_or(bounds.end, |(run, _)| run.start)
    }

    /// Records pages that are hidden.
    pub fn add(&mut self, range: Range<usize>, page: Page) {
        self.pages.insert(range, page);
    }

    /// Records that of `range` only the `present` runs are there.
    pub fn note_survey(&mut self, range: Range<usize>, present: &[Range<usize>]) {
        self.pages.remove(range);
        present.iter().for_each(|run| self.add(run.clone(), Page::Writable));
    }

    /// Records that the kernel has come to have these `rights` for a range by some other way.
    pub fn note_shown(&mut self, range: Range<usize>, rights: i32) {
        self.shown.insert(range, rights);
    }

    /// Makes pages absent. The caller frees them.
    pub fn remove(&mut self, range: &Range<usize>) {
        self.hide(range);
        self.pages.remove(range.clone());
    }

    /// For a range that is no longer ours.
    pub fn forget(&mut self, range: &Range<usize>) {
        self.pages.remove(range.clone());
        self.shown.remove(range.clone());
        self.pins.remove(range.clone());
    }

    pub fn set_protected(&mut self, range: &Range<usize>, protect: bool) {
        let (old, new) =
            if protect { (Page::Writable, Page::Protected) } else { (Page::Protected, Page::Writable) };
        for (part, _) in parts(&self.pages, range).into_iter().filter(|&(_, page)| page == old) {
            self.pages.insert(part.clone(), new);
            // A store is waiting for the one, and nobody for the other.
            if protect { self.refresh(&part) } else { self.show(&part) }
        }
    }

    /// Gives the pages of `range` all the rights that they may have.
    pub fn show(&mut self, range: &Range<usize>) {
        self.make_room();
        let yields = self.yields;
        for (part, tenure) in self.tenures.active(range) {
            for (run, page) in parts(&self.pages, &part).into_iter().filter(|(_, page)| page.is_filled()) {
                self.set_rights(run, page.rights(tenure.rights));
            }
        }
        // Making room for a later run has hidden the earlier ones.
        if self.yields != yields && !self.shown.overlaps(&(range.start..range.start + 1)) {
            self.show(range);
        }
    }

    pub fn shown(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        parts(&self.shown, range).into_iter().map(|(part, _)| part).collect()
    }

    /// As `show`, for those that are not hidden.
    pub fn refresh(&mut self, range: &Range<usize>) {
        parts(&self.shown, range).into_iter().for_each(|(part, _)| self.show(&part));
    }

    pub fn hide(&mut self, range: &Range<usize>) {
        if self.shown.overlaps(range) {
            self.make_room();
            self.tenures.active(range).for_each(|(part, _)| self.set_rights(part, libc::PROT_NONE));
        }
    }

    /// Hides what is neither pinned nor in use by a system call.
    pub fn hide_unused(&mut self, range: &Range<usize>) {
        let _exclusion = self.holds.map(|holds| holds.exclude(range.clone()));
        let held = self.holds.map(Holds::all).unwrap_or_default().into_iter();
        let held =
            held.map(|held| held.start / page_size() * page_size()..held.end.next_multiple_of(page_size()));
        let spared: RangeSet<_> =
            held.chain(self.pins.overlapping(range).map(|(pin, _)| pin.clone())).collect();
        for (part, _) in spared.gaps(range).flat_map(|gap| self.tenures.active(&gap)) {
            // SAFETY: taking rights away changes no byte. If it takes one mapping too many, the part stays.
            if self.shown.overlaps(&part) && unsafe { remap::set_rights(&part, libc::PROT_NONE) }.is_ok() {
                self.shown.remove(part);
            }
        }
    }

    /// Adds a pin to each page of `range`, or takes one off. False if that would take too many mappings.
    pub fn pin(&mut self, range: &Range<usize>, adds: bool) -> bool {
        if adds && self.pins.len() >= self.most_shown / 2 {
            return false;
        }
        let unpinned: Vec<_> = self.pins.gaps(range).filter(|_| adds).map(|gap| (gap, 0)).collect();
        for (part, count) in parts(&self.pins, range).into_iter().chain(unpinned) {
            match if adds { count + 1 } else { count - 1 } {
                0 => self.pins.remove(part),
                count => self.pins.insert(part, count),
            }
        }
        if adds {
            self.show(range);
        }
        true
    }

    /// Hides some runs if there are too many.
    pub fn make_room(&mut self) {
        if self.shown.len() < self.most_shown + self.excess {
            return;
        }
        let batch = self.most_shown / HIDDEN_AT_ONCE_SHARE;
        let last = self.shown.overlapping(self.hand..usize::MAX).nth(batch).map(|(run, _)| run.end);
        self.hide_unused(&(self.hand..last.unwrap_or(usize::MAX)));
        self.hand = last.unwrap_or(0);
        self.excess = (self.shown.len() + batch / 2).saturating_sub(self.most_shown);
    }

    fn set_rights(&mut self, range: Range<usize>, rights: i32) {
        // SAFETY: callers give rights only to pages that are filled.
        let call = || unsafe { remap::set_rights(&range, rights) };
        let mut result = call();
        if result == Err(Errno::ENOMEM) {
            self.yield_mappings();
            result = call();
        }
        if let Err(errno) = result {
            die(format_args!("cannot protect memory at {:#x}: {errno}; raise vm.max_map_count", range.start));
        }
        if rights == libc::PROT_NONE { self.shown.remove(range) } else { self.shown.insert(range, rights) }
    }

    /// The process has run out of mappings, so we make do with fewer from now on.
    pub fn yield_mappings(&mut self) {
        (self.most_shown, self.excess) = ((self.shown.len() / 2).max(LEAST_SHOWN_RUNS), 0);
        self.yields += 1;
        self.hide_unused(&EVERYTHING);
    }
}
