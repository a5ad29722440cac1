//! The page table of one region: what is resident, what is stored, and who waits for what.
//!
//! It does no I/O and makes no system call. Offsets and sizes are in bytes, and times in nanoseconds.
//! `unit.rs` draws the state machine.

#![forbid(unsafe_code)]

mod extent;
mod front;
#[cfg(test)]
mod interleavings;
mod output;
mod passing;
mod records;
mod replacement;
mod reshape;
mod spent;
mod unit;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

pub use extent::Extent;
pub use front::{FRONT_TICK, MOST_EXCHANGED};
pub use unit::{Change, Claim, Place, Stored, Unit};

use crate::policy::{PageId, Policy};

/// The size of a whole unit, and of a huge page where pages are 4 KiB.
pub const EXTENT: usize = 2 << 20;

/// The extent that `offset` lies in.
pub fn extent_of(offset: usize) -> Range<usize> {
    let start = offset - offset % EXTENT;
    start..start + EXTENT
}

/// What a fault finds.
pub enum Found<F> {
    /// Nothing is resident. The fault has not been noted.
    Absent,
    /// The fault will be woken without the caller's help.
    Waiting,
    /// The fault will be woken when this claim comes back.
    Claimed(Claim<F>),
}

/// A fault that has been read and not yet woken.
#[derive(Clone, Copy, Debug)]
pub struct Waiter {
    pub offset: usize,
    pub since: u64,
}

/// Sums over a table's units, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub resident: usize,
    pub standby: usize,
    pub dirty: usize,
    pub pinned: usize,
}

pub struct Table<F> {
    page_size: usize,
    block_size: usize,
    units: BTreeMap<usize, Unit<F>>,
    extents: BTreeMap<usize, Extent>,
    /// Idle, unpinned units by stamp.
    mapped_order: BTreeMap<u64, usize>,
    standby_order: BTreeMap<u64, usize>,
    policy: Box<dyn Policy>,
    hands: replacement::Hands,
    front: front::Front,
    output: output::Output,
    passing: passing::Passing,
    /// Extents that have no unit left and may still have a page table.
    emptied: BTreeSet<usize>,
    /// Offsets that a pin or flush is about to need.
    held: Vec<usize>,
    waiters: Vec<Waiter>,
    woken: Vec<Waiter>,
    claims: usize,
    totals: Totals,
    /// Bytes of read-ahead since `take_read_ahead`.
    ahead_used: usize,
    ahead_wasted: usize,
    /// Since `take_returns`: sampled units that came back, and the bytes on standby summed over time.
    returns: usize,
    standby_byte_time: f64,
    now: u64,
}

impl<F> Table<F> {
    /// A table of `page_size`-byte pages, which are stored as `block_size`-byte blocks.
    pub fn new(page_size: usize, block_size: usize, policy: Box<dyn Policy>) -> Self {
        Self {
            page_size,
            block_size,
            units: BTreeMap::new(),
            extents: BTreeMap::new(),
            mapped_order: BTreeMap::new(),
            standby_order: BTreeMap::new(),
            policy,
            hands: replacement::Hands::default(),
            front: front::Front::default(),
            output: output::Output::default(),
            passing: passing::Passing::default(),
            emptied: BTreeSet::new(),
            held: Vec::new(),
            waiters: Vec::new(),
            woken: Vec::new(),
            claims: 0,
            totals: Totals::default(),
            ahead_used: 0,
            ahead_wasted: 0,
            returns: 0,
            standby_byte_time: 0.0,
            now: 0,
        }
    }

    pub fn set_time(&mut self, now: u64) {
        self.standby_byte_time += now.saturating_sub(self.now) as f64 * self.totals.standby as f64;
        self.now = self.now.max(now);
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    pub fn unit_count(&self) -> usize {
        self.units.len()
    }

    pub fn has_claims(&self) -> bool {
        self.claims > 0
    }

    /// The unit that covers `offset`, and where it starts.
    pub fn unit_at(&self, offset: usize) -> Option<(usize, &Unit<F>)> {
        let (&start, unit) = self.units.range(..=offset).next_back()?;
        (offset < start + unit.bytes()).then_some((start, unit))
    }

    /// The units that overlap `range`, in order, and where they start.
    pub fn units_in(&self, range: Range<usize>) -> impl Iterator<Item = (usize, &Unit<F>)> {
        let first = self.unit_at(range.start).map_or(range.start, |(start, _)| start);
        let end = if range.is_empty() { first } else { range.end };
        self.units.range(first..end).map(|(&start, unit)| (start, unit))
    }

    pub fn extent_at(&self, offset: usize) -> Option<&Extent> {
        self.extents.get(&extent_of(offset).start)
    }

    pub fn extent_mut(&mut self, offset: usize) -> &mut Extent {
        self.extents.entry(extent_of(offset).start).or_default()
    }

    /// Decides what a fault at `offset` needs.
    pub fn fault(&mut self, waiter: Waiter) -> Found<F> {
        let Some((start, unit)) = self.unit_at(waiter.offset) else { return Found::Absent };
        if matches!(unit.place, Place::Lost) {
            self.woken.push(waiter);
            return Found::Waiting;
        }
        self.wait(waiter);
        self.note_reference(start);
        self.claim(start).map_or(Found::Waiting, Found::Claimed)
    }

    /// Notes a fault on a unit that is claimed, or about to be.
    pub fn wait(&mut self, waiter: Waiter) {
        self.waiters.push(waiter);
    }

    /// Has a fault woken without serving it.
    pub fn dismiss(&mut self, waiter: Waiter) {
        self.woken.push(waiter);
    }

    pub fn is_awaited(&self, range: &Range<usize>) -> bool {
        self.waiters.iter().any(|waiter| range.contains(&waiter.offset))
    }

    /// The faults that the caller must now wake.
    pub fn take_woken(&mut self) -> Vec<Waiter> {
        std::mem::take(&mut self.woken)
    }

    /// Adds a unit where there is none.
    pub fn admit(&mut self, range: Range<usize>) -> Claim<F> {
        debug_assert!(self.units_in(range.clone()).next().is_none());
        self.policy.missed(self.id(range.start));
        self.insert_claimed(range.clone());
        Claim::blank(range)
    }

    /// Claims the unit that starts at `start`, if it is idle.
    pub fn claim(&mut self, start: usize) -> Option<Claim<F>> {
        let unit = self.units.get_mut(&start).filter(|unit| unit.is_idle())?;
        let frame = match std::mem::replace(&mut unit.place, Place::Claimed) {
            Place::Standby(frame) => {
                self.standby_order.remove(&unit.stamp);
                self.totals.standby -= unit.bytes();
                Some(frame)
            }
            _ => {
                self.mapped_order.remove(&unit.stamp);
                None
            }
        };
        self.claims += 1;
        let (len, stored, change, pinned) = (unit.bytes(), unit.stored, unit.change, unit.pins > 0);
        Some(Claim { offset: start, len, frame, stored, change, pinned })
    }

    /// Gives a claim back. The unit is on standby if the claim has a frame, and mapped if not.
    pub fn settle(&mut self, claim: Claim<F>) {
        let (id, range) = (self.id(claim.offset), claim.range());
        let unit = self.units.get_mut(&claim.offset).expect("a claimed unit stays in the table");
        let on_standby = claim.frame.is_some();
        if unit.stamp == 0 || unit.stamped_on_standby != on_standby {
            self.now += 1;
            (unit.stamp, unit.stamped_on_standby) = (self.now, on_standby);
        }
        let (was_dirty, dirty) = (unit.change.is_dirty(), claim.change.is_dirty());
        self.totals.dirty =
            self.totals.dirty + usize::from(dirty) * claim.len - usize::from(was_dirty) * claim.len;
        self.totals.standby += usize::from(on_standby) * claim.len;
        (unit.stored, unit.change) = (claim.stored, claim.change);
        unit.place = claim.frame.map_or(Place::Mapped, Place::Standby);
        if unit.listed && dirty != was_dirty {
            self.policy.set_dirty(id, dirty);
        }
        if unit.spent && !unit.listed && on_standby {
            self.passing.spent.push_next(claim.offset, claim.len);
        }
        self.enlist(claim.offset);
        self.claims -= 1;
        self.wake(&range);
    }

    /// Gives a claim back and drops its unit. Returns the claim's frame.
    pub fn remove(&mut self, claim: Claim<F>) -> Option<F> {
        let unit = self.take_claimed(&claim);
        self.ahead_wasted += usize::from(unit.ahead) * claim.len;
        self.wake(&claim.range());
        claim.frame
    }

    /// Gives back a claim whose bytes could not be read, and whose addresses now raise `SIGBUS`.
    pub fn lose(&mut self, claim: Claim<F>) {
        let range = claim.range();
        self.remove(claim);
        // It takes no memory, but the extent must not be taken for empty.
        self.emptied.remove(&extent_of(range.start).start);
        self.extent_mut(range.start).careful = true;
        self.units.insert(range.start, Unit { place: Place::Lost, ..Unit::claimed(range.len()) });
    }

    /// Drops a lost unit whose addresses fault again.
    pub fn forget_lost(&mut self, start: usize) {
        let unit = self.units.remove(&start);
        debug_assert!(unit.is_some_and(|unit| matches!(unit.place, Place::Lost)));
    }

    /// Adds a pin to a mapped unit.
    pub fn pin(&mut self, start: usize) {
        self.unlist(start);
        let unit = self.units.get_mut(&start).expect("only a resident unit is pinned");
        self.mapped_order.remove(&unit.stamp);
        self.totals.pinned += usize::from(unit.pins == 0) * unit.bytes();
        unit.pins += 1;
    }

    /// Takes one pin off each unit in `range`.
    pub fn unpin(&mut self, range: Range<usize>) {
        let starts: Vec<_> = self.units_in(range).map(|(start, _)| start).collect();
        for start in starts {
            let unit = self.units.get_mut(&start).expect("it was just found");
            unit.pins -= 1;
            self.totals.pinned -= usize::from(unit.pins == 0) * unit.bytes();
            self.enlist(start);
        }
    }

    /// Keeps whatever unit covers `offset` from being evicted or sampled until `let_go`.
    pub fn hold(&mut self, offset: usize) {
        self.held.push(offset);
    }

    pub fn let_go(&mut self, offset: usize) {
        let at = self.held.iter().position(|&held| held == offset).expect("it is held");
        self.held.swap_remove(at);
    }

    pub fn is_held(&self, range: &Range<usize>) -> bool {
        self.held.iter().any(|offset| range.contains(offset))
    }

    fn id(&self, offset: usize) -> PageId {
        PageId::new((offset / self.page_size) as u64)
    }

    fn insert_claimed(&mut self, range: Range<usize>) {
        self.emptied.remove(&extent_of(range.start).start);
        self.output.loads += u64::from(range.len() == EXTENT);
        let loads = self.output.loads;
        let extent = self.extent_mut(range.start);
        extent.resident += range.len();
        extent.came = loads;
        extent.has_page_table |= range.len() < EXTENT;
        self.units.insert(range.start, Unit::claimed(range.len()));
        self.totals.resident += range.len();
        self.claims += 1;
    }

    fn take_claimed(&mut self, claim: &Claim<F>) -> Unit<F> {
        self.unlist(claim.offset);
        let unit = self.units.remove(&claim.offset).expect("a claimed unit stays in the table");
        self.totals.resident -= claim.len;
        self.totals.dirty -= usize::from(unit.change.is_dirty()) * claim.len;
        self.totals.pinned -= usize::from(unit.pins > 0) * claim.len;
        self.claims -= 1;
        let loads = self.output.loads;
        let extent = self.extent_mut(claim.offset);
        extent.resident -= claim.len;
        if claim.len == EXTENT {
            extent.left = loads;
        }
        if extent.resident == 0 {
            self.emptied.insert(extent_of(claim.offset).start);
        }
        unit
    }

    /// Makes an idle, unpinned unit known to the policy and the hands.
    fn enlist(&mut self, start: usize) {
        let id = self.id(start);
        let Some(unit) = self.units.get_mut(&start).filter(|unit| unit.is_idle() && unit.pins == 0) else {
            return;
        };
        let order = if unit.is_mapped() { &mut self.mapped_order } else { &mut self.standby_order };
        order.insert(unit.stamp, start);
        if !std::mem::replace(&mut unit.listed, true) {
            self.policy.insert(id);
            if unit.change.is_dirty() {
                self.policy.set_dirty(id, true);
            }
        }
    }

    fn unlist(&mut self, start: usize) {
        if self.units.get_mut(&start).is_some_and(|unit| std::mem::take(&mut unit.listed)) {
            self.policy.remove(self.id(start));
        }
    }

    fn wake(&mut self, range: &Range<usize>) {
        self.woken.extend(self.waiters.extract_if(.., |waiter| range.contains(&waiter.offset)));
    }
}
