//! Takes memory that the program has mapped into a sparse area, and lets it go again.
//!
//! The [`Client`](super::Client) says which addresses are paged. A function that changes that is given the change, as
//! `record`, and makes it under the area's lock. A thread that faults elsewhere is woken at once, and tries until the
//! range is paged again or is no longer registered. One thread at a time may call these functions.
//!
//! Those whose names begin with `try_` need none of the pager's descriptors, and wait for no claim. Where they would
//! have to, they change nothing, and the caller has a thread with the descriptors call the ordinary function.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::area::{Area, AreaSettings, Locked, State};
use super::parts::{Claim, Parts};
use super::whole::Engine;
use super::{discard, page_tables, read_ahead};
use crate::base::error::Result;
use crate::base::tuning::{DISCARD_BATCH, LOAD_RETRY, MOST_DEFERRED, NEARLY_WHOLE};
use crate::base::{EXTENT, extent_of, within};
use crate::budget::{Frame, Urgency};
use crate::prefetch::Reach;
use crate::store::Handle;
use crate::sys::sched::{now, threshold};
use crate::table::{Intent, Unit};

/// Above every address that a program is given.
pub const SPAN: usize = 1 << 57;

/// The handles of stored pages, by address and in order.
pub type Carried = Vec<(usize, Handle)>;

/// An area whose offsets are addresses. It lasts as long as the engine.
pub fn open(engine: &Engine) -> Result<Arc<Area>> {
    let parts = engine.parts();
    // Without a tier a miss is a read, and then it pays to sample single pages.
    let keeps_loose_pages = parts.storage.tier().is_some();
    let settings = AreaSettings { is_oversized: true, keeps_loose_pages, ..AreaSettings::default() };
    let area = Arc::new(Area::new(parts, 0, settings, engine.backing(None))?);
    parts.budget.commit(true, |all| all.add_region(area.page_size(), 0))?;
    engine.areas().place(&area, 0..SPAN, false);
    engine.areas().set_span(&area, SPAN);
    Ok(area)
}

/// Begins to page `range`, whose faults come to us already. Its pages are those of the `present` runs, those that are
/// `carried`, and else zeros. What is present is charged, even beyond the budget.
pub fn adopt(
    parts: &Parts,
    area: &Area,
    range: Range<usize>,
    present: &[Range<usize>],
    carried: &[(usize, Handle)],
    record: impl FnOnce(),
) {
    let page = area.page_size();
    let split_by_extent = |run: &Range<usize>| {
        let run = run.clone();
        (extent_of(run.start).start..run.end)
            .step_by(EXTENT)
            .map(move |start| within(&run, &extent_of(start)))
    };
    let pieces: Vec<_> = present.iter().flat_map(split_by_extent).collect();
    let mut state = area.lock(parts);
    for &(address, handle) in carried {
        state.handles.set(address..address + page, std::iter::once(Some(handle)));
    }
    for pieces in pieces.chunk_by(|a, b| a.start / EXTENT == b.start / EXTENT) {
        let extent = extent_of(pieces[0].start);
        let bytes: usize = pieces.iter().map(Range::len).sum();
        // A hole in a mapped unit reads as zeros.
        let may_have_holes = bytes >= NEARLY_WHOLE && !state.handles.any_in(extent.clone());
        let is_inside = range.start <= extent.start && extent.end <= range.end;
        if is_inside && (bytes == EXTENT || may_have_holes) && state.outlook().allows_whole {
            admit_mapped(parts, &mut state, extent.clone());
        } else {
            for start in pieces.iter().flat_map(|piece| piece.clone().step_by(page)) {
                admit_mapped(parts, &mut state, start..start + page);
            }
        }
        state.resident.note_page_table(extent.start, true);
    }
    record();
    state.call_evictor();
}

fn admit_mapped(parts: &Parts, state: &mut Locked<'_>, unit: Range<usize>) {
    parts.budget.charge(0, unit.len(), Urgency::Overdraft);
    let mut claim = state.resident.admit(unit);
    claim.dirty.note_write();
    state.resident.settle(claim);
}

/// The first page of `range` that has a copy in the store.
pub fn first_stored(parts: &Parts, area: &Area, range: Range<usize>) -> Option<usize> {
    area.lock(parts).handles.offsets_in(range).next()
}

/// Returns once each page of a paged range has been seen mapped and unclaimed. The caller has pinned it, so they stay.
pub fn fault_in(engine: &Engine, area: &Arc<Area>, range: Range<usize>) -> Result<()> {
    let parts = engine.parts();
    if range.len() > area.page_size() {
        read_ahead::hint(parts, area, range.clone(), Intent::PredictedWrite);
    }
    let mut cursor = range.start;
    let mut patience = Duration::ZERO;
    while cursor < range.end {
        let is_settled = |state: &State| match state.resident.unit_at(cursor) {
            Some((_, unit)) => !unit.is_claimed(),
            None => state.resident.loose().contains(cursor),
        };
        let state = area.lock_when(parts, patience, is_settled);
        patience = LOAD_RETRY;
        match state.resident.unit_at(cursor) {
            Some((_, unit)) if unit.is_lost() => {
                return Err(state.lost.clone().expect("losing a page records why"));
            }
            Some((_, unit)) if unit.is_claimed() => {}
            Some((start, unit)) if unit.is_mapped() => {
                cursor = start + unit.bytes();
                patience = Duration::ZERO;
            }
            None if state.resident.loose().contains(cursor) => {
                cursor += area.page_size();
                patience = Duration::ZERO;
            }
            _ => {
                drop(state);
                engine.faults().demand(parts, area, cursor, Intent::PredictedWrite, Reach::Page);
            }
        }
    }
    Ok(())
}

/// A range that the engine stays away from, so that its VMA can change. It has the claim on each unit there.
#[must_use]
pub struct RangeLock {
    range: Range<usize>,
    claims: Vec<Claim>,
}

/// Locks a range that is paged throughout, and that `record` takes from the engine. Loads and evictions that have
/// begun there end first. A unit that reaches beyond the range is split.
pub fn lock_range(parts: &Parts, area: &Area, range: Range<usize>, record: impl FnOnce()) -> RangeLock {
    read_ahead::cancel(parts, area, range.clone());
    let state = area.lock(parts);
    record();
    drop(state);
    let mut claims = Vec::new();
    let mut cursor = range.start;
    loop {
        let next = |state: &State| state.resident.units_in(cursor..range.end).next().map(|(start, _)| start);
        let is_ready = |state: &State| {
            next(state).is_none_or(|start| !state.resident.get(start).is_some_and(Unit::is_claimed))
        };
        let mut state = area.lock_when(parts, Duration::MAX, is_ready);
        let Some(first) = next(&state) else {
            // These come last, since a unit may have become loose meanwhile. Nobody else claims them once the range has
            // been taken from the engine.
            claims.extend(state.resident.claim_loose(range.clone(), EXTENT / 2));
            return RangeLock { range, claims };
        };
        let mut starts = Vec::new();
        for (start, unit) in state.resident.units_in(cursor..range.end).take(DISCARD_BATCH) {
            if unit.is_claimed() || start < range.start || start + unit.bytes() > range.end {
                break;
            }
            starts.push(start);
            cursor = start + unit.bytes();
        }
        if starts.is_empty() {
            let across_the_edge = state.resident.claim(first).expect("a lost unit is one page");
            drop(state);
            discard::split_in_place(parts, area, across_the_edge);
        } else {
            claims.extend(state.resident.claim_each(starts));
        }
    }
}

/// As `lock_range`, in one hold of the area's lock. `None` if the range is too long for that, or has a unit that is busy.
pub fn try_lock_range(
    parts: &Parts,
    area: &Area,
    range: Range<usize>,
    record: impl FnOnce(),
) -> Option<RangeLock> {
    if range.len() > DISCARD_BATCH * area.page_size() {
        return None;
    }
    let mut state = area.lock_quietly(parts);
    let mut across_the_edges = Vec::new();
    for (start, unit) in state.resident.units_in(range.clone()) {
        let is_inside = start >= range.start && start + unit.bytes() <= range.end;
        // Any other unit has to be mapped or unprotected before it is split, which may take a descriptor.
        let is_writable = unit.is_mapped() && unit.dirty_state().is_dirty();
        if !unit.is_idle() || !is_inside && !is_writable {
            return None;
        }
        if !is_inside {
            across_the_edges.push(start);
        }
    }
    state.prefetcher.cancel(range.clone(), now());
    record();
    // No fault waits for a unit that was idle.
    for whole in state.resident.claim_each(across_the_edges) {
        discard::replace_with_pages(&mut state, whole, area.page_size());
    }
    let starts = state.resident.starts_in(range.clone(), |_| true);
    let mut claims = state.resident.claim_each(starts);
    claims.extend(state.resident.claim_loose(range.clone(), EXTENT / 2));
    Some(RangeLock { range, claims })
}

impl RangeLock {
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    /// The VMA has not changed after all. `record` gives the range back to the engine.
    pub fn undo(self, parts: &Parts, area: &Area, record: impl FnOnce()) {
        let mut state = area.lock(parts);
        for claim in self.claims {
            state.resident.settle(claim);
        }
        record();
    }

    /// The kernel has freed the pages, and the range reads as zeros. `record` gives it back to the engine.
    pub fn note_emptied(self, parts: &Parts, area: &Area, record: impl FnOnce()) {
        self.drop_contents(parts, area);
        let _state = area.lock(parts);
        record();
    }

    /// The kernel has unmapped the range.
    pub fn note_unmapped(self, parts: &Parts, area: &Area) {
        area.lock(parts).resident.forget_lost(self.range());
        self.drop_contents(parts, area);
    }

    /// As `note_emptied`. An error gives the lock back.
    pub fn try_note_emptied(self, parts: &Parts, area: &Area, record: impl FnOnce()) -> Result<(), Self> {
        self.try_drop_contents(parts, area, |_| record())
    }

    /// As `note_unmapped`. An error gives the lock back.
    pub fn try_note_unmapped(self, parts: &Parts, area: &Area) -> Result<(), Self> {
        let range = self.range();
        self.try_drop_contents(parts, area, |state| state.resident.forget_lost(range))
    }

    /// Leaves all that is in RAM mapped and writable, and returns the handles for the rest.
    pub fn withdraw(mut self, parts: &Parts, area: &Area) -> Carried {
        let mapper = area.mapper(parts);
        for claim in &mut self.claims {
            mapper.make_writable(claim, Intent::Write);
            if claim.frame.is_some() {
                mapper.attach(claim);
            }
        }
        let mut outdated = Vec::new();
        let mut state = area.lock(parts);
        for claim in &self.claims {
            state.handles.take(claim.range(), &mut outdated);
        }
        let carried = state.handles.entries(self.range()).collect();
        state.handles.take(self.range(), &mut Vec::new());
        drop(state);
        parts.storage.release(outdated);
        self.drop_units(parts, area);
        carried
    }

    fn drop_contents(self, parts: &Parts, area: &Area) {
        let mut handles = Vec::new();
        area.lock(parts).handles.take(self.range(), &mut handles);
        self.drop_units(parts, area);
        parts.storage.release(handles);
        parts.storage.release_deferred();
        parts.evictor.ring();
    }

    /// Drops the units and the handles, and calls `finish`, in one hold of the area's lock. So no fault can come to wait
    /// for a claim between our look and the claim's return.
    ///
    /// The evictor is not rung. It releases the handles before it next needs room, and does not sleep for long while a
    /// fault waits for memory.
    fn try_drop_contents(
        self,
        parts: &Parts,
        area: &Area,
        finish: impl FnOnce(&mut State),
    ) -> Result<(), Self> {
        let is_long = self.range.len() > DISCARD_BATCH * area.page_size();
        if is_long || parts.storage.deferred() >= threshold(MOST_DEFERRED) {
            return Err(self);
        }
        let mut state = area.lock_quietly(parts);
        if state.resident.is_awaited(&self.range) || page_tables::is_sweep_due(&state) {
            return Err(self);
        }
        let mut handles = Vec::new();
        state.handles.take(self.range(), &mut handles);
        let freed = self.remove_units(&mut state);
        finish(&mut state);
        drop(state);
        freed.refund(parts);
        parts.storage.defer_release(handles);
        Ok(())
    }

    fn drop_units(self, parts: &Parts, area: &Area) {
        let freed = self.remove_units(&mut area.lock(parts));
        freed.refund(parts);
        page_tables::sweep(parts, area);
    }

    fn remove_units(self, state: &mut State) -> Freed {
        let mapped = self.claims.iter().filter(|claim| claim.frame.is_none()).map(Claim::bytes).sum();
        let frames = self.claims.into_iter().filter_map(|claim| state.resident.remove(claim)).collect();
        state.feedback.note_discard(&self.range);
        state.prefetcher.note_discard(self.range);
        Freed { mapped, frames }
    }
}

/// What is still charged for units that have left the table.
#[must_use]
struct Freed {
    /// The bytes of those that were mapped.
    mapped: usize,
    frames: Vec<Frame>,
}

impl Freed {
    /// The area must be unlocked. It needs no descriptor.
    fn refund(self, parts: &Parts) {
        parts.budget.refund(self.mapped);
        parts.frames.release(self.frames);
    }
}
