//! Takes memory that the program has mapped into a sparse area, and lets it go again.
//!
//! A thread that faults outside the coverage is woken at once, and tries until the range is covered again or
//! is no longer registered. One thread at a time may call these functions.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::area::{Area, AreaSettings, State};
use super::parts::{Claim, Parts};
use super::whole::Engine;
use super::{discard, page_tables, read_ahead};
use crate::base::error::Result;
use crate::base::tuning::{ADOPTED_WHOLE, DISCARD_BATCH};
use crate::base::{EXTENT, extent_of};
use crate::budget::Urgency;
use crate::store::Handle;
use crate::table::{Coverage, Intent, Unit};

/// Above every address that a program is given.
pub const SPAN: usize = 1 << 57;

/// The handles of stored pages, by address and in order.
pub type Carried = Vec<(usize, Handle)>;

/// An area whose offsets are addresses. It covers none of them, and lasts as long as the engine.
pub fn open(engine: &Engine) -> Result<Arc<Area>> {
    let parts = engine.parts();
    let settings = AreaSettings { is_oversized: true, ..AreaSettings::default() };
    let area = Arc::new(Area::new(parts, 0, settings, engine.backing(None))?);
    parts.budget.commit(true, |all| all.add_region(area.page_size(), 0))?;
    engine.areas().place(&area, 0..SPAN, false);
    // Only now may it be locked: unlocking tells the evictor, which must be able to find it.
    area.lock(parts).coverage = Coverage::sparse();
    engine.areas().set_span(&area, SPAN);
    Ok(area)
}

/// Covers `range`, whose faults come to us already. Its pages are those of the `present` runs, those
/// that are `carried`, and else zeros. What is present is charged, even beyond the budget.
pub fn adopt(
    parts: &Parts,
    area: &Area,
    range: Range<usize>,
    present: &[Range<usize>],
    carried: &[(usize, Handle)],
) {
    let (mut state, page) = (area.lock(parts), area.page_size());
    for &(address, handle) in carried {
        state.handles.set(address..address + page, std::iter::once(Some(handle)));
    }
    let mut pieces = Vec::new();
    for run in present {
        let extents = (extent_of(run.start).start..run.end).step_by(EXTENT);
        pieces.extend(extents.map(|start| start.max(run.start)..(start + EXTENT).min(run.end)));
    }
    for pieces in pieces.chunk_by(|a, b| a.start / EXTENT == b.start / EXTENT) {
        let (extent, bytes) = (extent_of(pieces[0].start), pieces.iter().map(Range::len).sum::<usize>());
        // A hole in a mapped unit reads as zeros.
        let may_have_holes = bytes >= ADOPTED_WHOLE && !state.handles.any_in(extent.clone());
        let is_inside = range.start <= extent.start && extent.end <= range.end;
        let units = if is_inside && (bytes == EXTENT || may_have_holes) && state.outlook().allows_whole {
            vec![extent.clone()]
        } else {
            pieces.iter().flat_map(|piece| piece.clone().step_by(page)).map(|at| at..at + page).collect()
        };
        for unit in units {
            parts.budget.charge(0, unit.len(), Urgency::Overdraft);
            let mut claim = state.resident.admit(unit);
            claim.dirty.note_write();
            state.resident.settle(claim);
        }
        state.resident.note_page_table(extent.start, true);
    }
    state.coverage.set(range, true);
    state.call_evictor();
}

/// Has the next store to each mapped unit trap, unless a system call is using it. Any thread may call this.
pub fn trap_stores(parts: &Parts, area: &Area) {
    let mut cursor = 0;
    loop {
        let mut state = area.lock(parts);
        let units: Vec<_> = state.resident.units_in(cursor..SPAN).take(DISCARD_BATCH).collect();
        let Some((last, unit)) = units.last().filter(|_| !state.is_closed) else { return };
        cursor = last + unit.bytes();
        let writable = units.iter().filter(|(_, unit)| unit.is_mapped() && unit.dirty_state().is_dirty());
        let starts = writable.map(|&(start, _)| start).collect();
        let claims = state.resident.claim_each(starts);
        drop(state);
        claims.iter().for_each(|claim| area.mapper(parts).trap_stores(claim));
        let mut state = area.lock(parts);
        claims.into_iter().for_each(|claim| state.resident.settle(claim));
    }
}

/// The first page of `range` that has a copy in the store.
pub fn first_stored(parts: &Parts, area: &Area, range: Range<usize>) -> Option<usize> {
    area.lock(parts).handles.offsets_in(range).next()
}

/// A range that the engine keeps its hands off, so that its mapping can change.
#[must_use]
pub struct Seizure {
    range: Range<usize>,
    covered: Vec<Range<usize>>,
    claims: Vec<Claim>,
}

/// Uncovers `range` and claims all of its units.
pub fn seize(parts: &Parts, area: &Area, range: Range<usize>) -> Seizure {
    read_ahead::cancel(parts, area, range.clone());
    let mut state = area.lock(parts);
    let covered = state.coverage.parts(range.clone());
    state.coverage.set(range.clone(), false);
    drop(state);
    let (mut claims, mut cursor) = (Vec::new(), range.start);
    loop {
        let next = |state: &State| state.resident.units_in(cursor..range.end).next().map(|(start, _)| start);
        let is_ready = |state: &State| {
            next(state).is_none_or(|at| !state.resident.get(at).is_some_and(Unit::is_claimed))
        };
        let mut state = area.lock_when(parts, Duration::MAX, is_ready);
        let Some(first) = next(&state) else { return Seizure { range, covered, claims } };
        let units = state.resident.units_in(cursor..range.end).take(DISCARD_BATCH);
        let inside = units.map(|(start, unit)| (start..start + unit.bytes(), unit.is_claimed()));
        let inside: Vec<_> = inside
            .take_while(|(unit, is_claimed)| {
                !is_claimed && unit.start >= range.start && unit.end <= range.end
            })
            .collect();
        if let Some((last, _)) = inside.last() {
            cursor = last.end;
            claims.extend(state.resident.claim_each(inside.iter().map(|(unit, _)| unit.start).collect()));
        } else {
            let across_the_edge = state.resident.claim(first).expect("a lost unit is one page");
            drop(state);
            discard::split_in_place(parts, area, across_the_edge);
        }
    }
}

impl Seizure {
    /// What was seized.
    pub fn range(&self) -> Range<usize> {
        self.range.clone()
    }

    /// The mapping has not changed after all.
    pub fn undo(self, parts: &Parts, area: &Area) {
        let mut state = area.lock(parts);
        self.claims.into_iter().for_each(|claim| state.resident.settle(claim));
        self.covered.into_iter().for_each(|run| state.coverage.set(run, true));
    }

    /// The kernel has freed the pages. If the range is `still_mapped`, it reads as zeros.
    pub fn forget(self, parts: &Parts, area: &Area, still_mapped: bool) {
        let (covered, mut handles) = (self.covered.clone(), Vec::new());
        area.lock(parts).handles.take(self.range.clone(), &mut handles);
        self.remove(parts, area, !still_mapped);
        let mut state = area.lock(parts);
        covered.into_iter().filter(|_| still_mapped).for_each(|run| state.coverage.set(run, true));
        drop(state);
        parts.storage.release(handles);
        parts.evictor.ring();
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
        let (mut state, mut outdated) = (area.lock(parts), Vec::new());
        self.claims.iter().for_each(|claim| state.handles.take(claim.range(), &mut outdated));
        let carried = state.handles.entries(self.range.clone()).collect();
        state.handles.take(self.range.clone(), &mut Vec::new());
        drop(state);
        parts.storage.release(outdated);
        self.remove(parts, area, false);
        carried
    }

    fn remove(self, parts: &Parts, area: &Area, is_gone: bool) {
        let mapped = self.claims.iter().filter(|claim| claim.frame.is_none()).map(Claim::bytes).sum();
        let mut state = area.lock(parts);
        let frames = self.claims.into_iter().filter_map(|claim| state.resident.remove(claim)).collect();
        if is_gone {
            state.resident.forget_lost(self.range.clone());
        }
        self.covered.iter().for_each(|run| state.feedback.note_discard(run));
        state.prefetcher.note_discard(self.range);
        drop(state);
        parts.budget.refund(mapped);
        parts.frames.release(frames);
        page_tables::sweep(parts, area);
    }
}
