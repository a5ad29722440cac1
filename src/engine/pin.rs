//! Keeps ranges mapped and writable.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::area::{Area, Locked, State};
use super::dispatch::Dispatcher;
use super::parts::Parts;
use super::{discard, read_ahead};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::tuning::{LOAD_RETRY, ROUNDED_PIN_SHARE, look_ahead};
use crate::base::{EXTENT, extent_of};
use crate::prefetch::Reach;
use crate::sys::thread::Inside;
use crate::table::Intent;

/// Pins every unit that overlaps `pages`.
pub fn pin(
    parts: &Parts,
    faults: &Dispatcher,
    area: &Arc<Area>,
    pages: Range<usize>,
    inside: &Inside,
) -> Result<()> {
    let state = area.lock(parts);
    let page_size = area.page_size();
    let pinned = state.resident.units_in(pages.clone()).filter(|(_, unit)| unit.is_pinned());
    let pinned: usize = pinned.map(|(_, unit)| unit.bytes()).sum();
    commit(parts, &state, pages.len().saturating_sub(pinned), false)?;
    let stride = look_ahead(state.outlook().room).next_multiple_of(page_size).max(page_size);
    drop(state);
    let mut cursor = pages.start;
    let mut hinted = pages.start;
    while cursor < pages.end {
        if hinted < pages.end.min(cursor + stride) && pages.len() > page_size {
            let end = hinted + stride;
            let end = if stride >= EXTENT { end - end % EXTENT } else { end }.min(pages.end);
            read_ahead::hint(parts, area, hinted..end, pinned_intent(area));
            hinted = end;
        }
        area.lock(parts).resident.begin_demand(cursor);
        let result = pin_unit(parts, faults, area, cursor, &pages, inside);
        area.lock(parts).resident.end_demand(cursor);
        cursor = result.inspect_err(|_| take_off(parts, area, pages.start..cursor))?;
    }
    if pages.is_empty() {
        return Ok(());
    }
    let addresses = pinned_addresses(&area.lock(parts), area, &pages);
    if !parts.vm.pin(addresses) {
        take_off(parts, area, pages);
        let message =
            "too many separate ranges are pinned for signal-faults; unpin some, or raise vm.max_map_count";
        return Err(Error::new(ErrorKind::Budget, message));
    }
    Ok(())
}

/// Of all the units that overlap `pages`, which stay as they are while they are pinned.
fn pinned_addresses(state: &State, area: &Area, pages: &Range<usize>) -> Range<usize> {
    let unit = |offset| {
        state.resident.unit_at(offset).map_or(offset..offset, |(start, unit)| start..start + unit.bytes())
    };
    area.placement().addresses(unit(pages.start).start..unit(pages.end - 1).end)
}

/// Checks that `bytes` more can be pinned, and counts them as pinned if `keep` is set.
fn commit(parts: &Parts, state: &Locked<'_>, bytes: usize, keep: bool) -> Result<()> {
    state.quota.check_pin(bytes, state.residency())?;
    parts.budget.commit(keep, |all| all.pin(bytes))
}

fn pinned_intent(area: &Area) -> Intent {
    if area.backing().is_read_only() { Intent::Read } else { Intent::PredictedWrite }
}

/// Pins the unit at `offset`, which is demanded, and returns where it ends.
fn pin_unit(
    parts: &Parts,
    faults: &Dispatcher,
    area: &Arc<Area>,
    offset: usize,
    pages: &Range<usize>,
    inside: &Inside,
) -> Result<usize> {
    let intent = pinned_intent(area);
    let extent = extent_of(offset);
    let covers_extent = pages.start <= extent.start && extent.end <= pages.end;
    let is_settled =
        |state: &State| state.resident.unit_at(offset).is_some_and(|(_, unit)| !unit.is_claimed());
    let mut patience = Duration::ZERO;
    let mut may_split = true;
    loop {
        let mut state = area.lock_when(parts, std::mem::replace(&mut patience, LOAD_RETRY), is_settled);
        let Some((start, unit)) = state.resident.unit_at(offset) else {
            drop(state);
            faults.demand(
                parts,
                area,
                offset,
                intent,
                if covers_extent { Reach::Extent } else { Reach::Page },
            );
            inside.admit_signals();
            continue;
        };
        let len = unit.bytes();
        let is_new = !unit.is_pinned();
        let is_wasteful = || state.resident.totals().pinned + len > state.outlook().room / ROUNDED_PIN_SHARE;
        if unit.is_lost() {
            return Err(state.lost.clone().expect("losing a page records why"));
        } else if unit.is_claimed() {
            continue;
        } else if (start < pages.start || start + len > pages.end)
            && len > area.page_size()
            && is_new
            && may_split
            && is_wasteful()
        {
            let claim = state.resident.claim(start).expect("it is idle");
            drop(state);
            may_split = discard::split(parts, area, claim);
        } else if unit.is_mapped() && (unit.dirty_state().is_dirty() || !intent.writes()) {
            if is_new {
                commit(parts, &state, len, true)?;
            }
            state.resident.pin(start);
            return Ok(start + len);
        } else {
            drop(state);
            faults.demand(parts, area, offset, intent, Reach::Page);
        }
    }
}

pub fn unpin(parts: &Parts, area: &Area, pages: Range<usize>) {
    let state = area.lock(parts);
    let addresses = (!pages.is_empty() && !state.is_closed).then(|| pinned_addresses(&state, area, &pages));
    drop(state);
    if let Some(addresses) = addresses {
        parts.vm.unpin(addresses);
    }
    take_off(parts, area, pages);
}

fn take_off(parts: &Parts, area: &Area, pages: Range<usize>) {
    let mut state = area.lock(parts);
    if !state.is_closed {
        let before = state.resident.totals().pinned;
        state.resident.unpin(pages);
        parts.budget.uncommit(|all| all.unpin(before - state.resident.totals().pinned));
    }
}
