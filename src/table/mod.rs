//! The page table of one region: what is resident, what is stored, and who waits for what.
//!
//! It decides nothing and makes no system call. Offsets and sizes are in bytes. `unit.rs` draws the states.
//!
//! A page that is mapped, writable and changed needs no record but that it is there. So it may be *loose*: resident, but
//! in no unit. That takes one bit, where a unit takes an eighteenth of a page. A handle that it has is outdated.

#![forbid(unsafe_code)]

mod dirty;
mod handles;
mod page_set;
mod unit;

use std::ops::Range;

pub use self::dirty::{DirtyState, Intent};
pub use self::handles::Handles;
pub use self::page_set::PageSet;
use self::unit::Place;
pub use self::unit::{Claim, Unit};
use crate::base::small_map::SmallMap;
use crate::base::{EXTENT, extent_of};

/// A fault that has been heard and not yet woken.
#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    pub offset: usize,
    pub since: u64,
}

/// Sums over a table's units and loose pages, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub resident: usize,
    pub standby: usize,
    pub dirty: usize,
    pub pinned: usize,
}

/// What has kept a load of several pages from a thread that waited for one of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Setback {
    /// Memory was short. That is forgotten once a thread has had its page.
    Refused,
    /// Anything else, which is remembered for good.
    Failed,
}

/// What is known of an extent that has had units.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    /// The bytes of its units and loose pages.
    pub resident: usize,
    /// Why pages come one at a time here, if they do.
    pub setback: Option<Setback>,
    /// Small pages were mapped here, and their page table would split a huge page.
    pub has_page_table: bool,
}

/// `F` is a frame, and `U` what replacement keeps for each unit.
pub struct Table<F, U> {
    units: SmallMap<usize, Unit<F, U>>,
    loose: PageSet,
    extents: SmallMap<usize, Extent>,
    /// Extents that have no unit left and may still have a page table.
    emptied: SmallMap<usize, ()>,
    /// Offsets that a pin or flush is about to need.
    demanded: Vec<usize>,
    waiters: Vec<Waiter>,
    woken: Vec<Waiter>,
    claims: usize,
    totals: Totals,
}

impl<F, U> Default for Table<F, U> {
    fn default() -> Self {
        Self {
            units: Default::default(),
            loose: Default::default(),
            extents: Default::default(),
            emptied: Default::default(),
            demanded: Default::default(),
            waiters: Default::default(),
            woken: Default::default(),
            claims: Default::default(),
            totals: Default::default(),
        }
    }
}

impl<F, U: Default> Table<F, U> {
    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn unit_count(&self) -> usize {
        self.units.len()
    }

    /// How many extents have units, or may still have a page table.
    pub fn extent_count(&self) -> usize {
        self.extents.len()
    }

    pub fn has_claims(&self) -> bool {
        self.claims > 0
    }

    /// The unit that starts at `start`.
    pub fn get(&self, start: usize) -> Option<&Unit<F, U>> {
        self.units.get(&start)
    }

    pub fn get_mut(&mut self, start: usize) -> Option<&mut Unit<F, U>> {
        self.units.get_mut(&start)
    }

    /// The unit that covers `offset`, and where it starts.
    pub fn unit_at(&self, offset: usize) -> Option<(usize, &Unit<F, U>)> {
        let (&start, unit) = self.units.range(..=offset).next_back()?;
        (offset < start + unit.bytes()).then_some((start, unit))
    }

    /// The units that overlap `range`, in order, and where they start.
    pub fn units_in(&self, range: Range<usize>) -> impl Iterator<Item = (usize, &Unit<F, U>)> {
        let first = self.unit_at(range.start).map_or(range.start, |(start, _)| start);
        let end = if range.is_empty() { first } else { range.end };
        self.units.range(first..end).map(|(&start, unit)| (start, unit))
    }

    /// Where the `wanted` units that overlap `range` start.
    pub fn starts_in(&self, range: Range<usize>, wanted: impl Fn(&Unit<F, U>) -> bool) -> Vec<usize> {
        self.units_in(range).filter(|(_, unit)| wanted(unit)).map(|(start, _)| start).collect()
    }

    pub fn loose(&self) -> &PageSet {
        &self.loose
    }

    /// Whether `range`, which is not empty, has a unit or a loose page.
    pub fn overlaps(&self, range: Range<usize>) -> bool {
        let last = self.units.range(..range.end).next_back();
        last.is_some_and(|(start, unit)| range.start < start + unit.bytes()) || self.loose.overlaps(range)
    }

    /// The runs of `range` that have neither, in order.
    pub fn gaps(&self, range: Range<usize>) -> Vec<Range<usize>> {
        let units = self.units_in(range.clone()).map(|(start, unit)| start..start + unit.bytes());
        let mut taken: Vec<_> = units.chain(self.loose.runs(range.clone())).collect();
        taken.sort_unstable_by_key(|run| run.start);
        let starts = std::iter::once(range.start).chain(taken.iter().map(|run| run.end));
        let ends = taken.iter().map(|run| run.start).chain([range.end]);
        starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()).collect()
    }

    pub fn extent_at(&self, offset: usize) -> Extent {
        self.extents.get(&extent_of(offset).start).copied().unwrap_or_default()
    }

    fn extent_mut(&mut self, offset: usize) -> &mut Extent {
        self.extents.or_default(extent_of(offset).start)
    }

    /// Has a fault woken once the claim on its unit comes back, or at once if there is none.
    pub fn wait(&mut self, waiter: Waiter) {
        let is_claimed = self.unit_at(waiter.offset).is_some_and(|(_, unit)| unit.is_claimed());
        if is_claimed { &mut self.waiters } else { &mut self.woken }.push(waiter);
    }

    pub fn is_awaited(&self, range: &Range<usize>) -> bool {
        self.waiters.iter().any(|waiter| range.contains(&waiter.offset))
    }

    fn wake(&mut self, range: &Range<usize>) {
        self.woken.extend(self.waiters.extract_if(.., |waiter| range.contains(&waiter.offset)));
    }

    /// The faults that the caller must now wake.
    pub fn take_woken(&mut self) -> Vec<Waiter> {
        std::mem::take(&mut self.woken)
    }

    /// Adds a claimed unit where there is none.
    pub fn admit(&mut self, range: Range<usize>) -> Claim<F> {
        debug_assert!(!self.overlaps(range.clone()));
        self.emptied.remove(&extent_of(range.start).start);
        let extent = self.extent_mut(range.start);
        extent.resident += range.len();
        extent.has_page_table |= range.len() < EXTENT;
        self.units.insert(range.start, Unit::new(Place::Claimed, range.len()));
        self.totals.resident += range.len();
        self.claims += 1;
        Claim::blank(range)
    }

    /// Claims the unit that starts at `start`, if it is idle.
    pub fn claim(&mut self, start: usize) -> Option<Claim<F>> {
        let claim = self.units.get_mut(&start).filter(|unit| unit.is_idle())?.claim(start);
        self.totals.standby -= usize::from(claim.frame.is_some()) * claim.bytes();
        self.claims += 1;
        Some(claim)
    }

    /// Gives a claim back. The unit is on standby if the claim has a frame, and mapped if not.
    pub fn settle(&mut self, claim: Claim<F>) {
        let range = claim.range();
        let len = claim.bytes();
        let unit = self.units.get_mut(&range.start).expect("a claimed unit stays in the table");
        self.totals.dirty += usize::from(claim.dirty_state().is_dirty()) * len;
        self.totals.dirty -= usize::from(unit.dirty_state().is_dirty()) * len;
        self.totals.standby += usize::from(claim.frame.is_some()) * len;
        unit.settle(claim);
        self.claims -= 1;
        self.wake(&range);
    }

    /// Drops a claimed unit, and returns what was kept for it. The claim is then good only for its bytes.
    pub fn remove(&mut self, claim: &Claim<F>) -> U {
        let start = claim.offset();
        let len = claim.bytes();
        let unit = self.units.remove(&start).expect("a claimed unit stays in the table");
        self.totals.resident -= len;
        self.totals.dirty -= usize::from(unit.dirty_state().is_dirty()) * len;
        self.totals.pinned -= usize::from(unit.is_pinned()) * len;
        self.claims -= 1;
        let extent = self.extent_mut(start);
        extent.resident -= len;
        if extent.resident == 0 {
            self.emptied.insert(extent_of(start).start, ());
        }
        self.wake(&claim.range());
        unit.usage
    }

    /// As `remove`, but the pages stay, loose. They are mapped and writable, and have no pin.
    pub fn loosen(&mut self, claim: &Claim<F>) {
        let unit = self.units.remove(&claim.offset()).expect("a claimed unit stays in the table");
        self.totals.dirty += usize::from(!unit.dirty_state().is_dirty()) * claim.bytes();
        self.claims -= 1;
        self.loose.insert(claim.range());
        self.wake(&claim.range());
    }

    /// Makes a claimed unit of pages that are loose.
    pub fn claim_loose(&mut self, range: Range<usize>) -> Claim<F> {
        self.loose.remove(range.clone());
        self.totals.dirty -= range.len();
        self.claims += 1;
        self.units.insert(range.start, Unit::new(Place::Claimed, range.len()));
        let mut claim = Claim::blank(range);
        claim.dirty.note_write();
        claim
    }

    /// Whether the units of `extent` may become one, once none of them is claimed.
    pub fn may_merge(&self, extent: &Range<usize>) -> bool {
        self.extent_at(extent.start).setback.is_none()
            && self.units_in(extent.clone()).all(|(_, unit)| !unit.is_pinned() && unit.bytes() < EXTENT)
    }

    pub fn note_setback(&mut self, offset: usize, setback: Setback) {
        let extent = self.extent_mut(offset);
        extent.setback = extent.setback.max(Some(setback));
    }

    pub fn forget_refusal(&mut self, offset: usize) {
        self.extent_mut(offset).setback.take_if(|setback| *setback == Setback::Refused);
    }

    /// Marks an absent range whose bytes could not be read, and whose addresses now raise `SIGBUS`.
    pub fn mark_lost(&mut self, range: Range<usize>) {
        // It takes no memory, but the extent must not be taken for empty.
        self.emptied.remove(&extent_of(range.start).start);
        self.note_setback(range.start, Setback::Failed);
        self.units.insert(range.start, Unit::new(Place::Lost, range.len()));
    }

    /// Drops the lost units in `range`, whose addresses fault again.
    pub fn forget_lost(&mut self, range: Range<usize>) {
        self.starts_in(range, Unit::is_lost).iter().for_each(|start| drop(self.units.remove(start)));
    }

    /// Adds a pin to a mapped unit, or takes one off.
    pub fn add_pins(&mut self, start: usize, pins: i32) {
        let unit = self.units.get_mut(&start).expect("only a resident unit is pinned");
        self.totals.pinned -= usize::from(unit.is_pinned()) * unit.bytes();
        unit.add_pins(pins);
        self.totals.pinned += usize::from(unit.is_pinned()) * unit.bytes();
    }

    /// Keeps whatever unit covers `offset` from being evicted or sampled until `end_demand`.
    pub fn begin_demand(&mut self, offset: usize) {
        self.demanded.push(offset);
    }

    pub fn end_demand(&mut self, offset: usize) {
        let at = self.demanded.iter().position(|&demanded| demanded == offset).expect("it is demanded");
        self.demanded.swap_remove(at);
    }

    pub fn is_demanded(&self, range: &Range<usize>) -> bool {
        self.demanded.iter().any(|offset| range.contains(offset))
    }

    pub fn note_page_table(&mut self, offset: usize, is_there: bool) {
        self.extent_mut(offset).has_page_table = is_there;
    }

    /// How many extents are empty and may still have a page table.
    pub fn emptied_count(&self) -> usize {
        self.emptied.len()
    }

    /// Makes faults in the emptied extents wait until `unfence`, and returns their starts in order.
    pub fn fence_emptied(&mut self) -> Vec<usize> {
        let mut starts = Vec::from_iter(std::mem::take(&mut self.emptied).keys().copied());
        starts.retain(|&start| self.units_in(extent_of(start)).next().is_none());
        self.units.extend(starts.iter().map(|&start| (start, Unit::new(Place::Claimed, EXTENT))));
        self.claims += starts.len();
        starts
    }

    /// Opens a fenced extent, whose page table is gone.
    pub fn unfence(&mut self, start: usize) {
        self.units.remove(&start);
        self.claims -= 1;
        self.note_page_table(start, false);
        if self.extent_at(start).setback.is_none() {
            self.extents.remove(&start);
        }
        self.wake(&extent_of(start));
    }
}
