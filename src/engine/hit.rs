//! A miss that takes no I/O, from start to finish: the page is in the compressed tier's RAM, or is zeros.
//!
//! It is for an area that keeps loose pages. The page leaves the tier and is mapped writable, so it is not kept twice,
//! takes no second fault and needs no fingerprint. Whatever is out of the ordinary is left to `fault.rs`.

use std::ops::Range;

use super::area::{Area, Locked};
use super::parts::{Claim, Parts};
use crate::base::stats::Counter;
use crate::base::tuning::{DENSE_IF_FRESH, LARGEST_AROUND};
use crate::base::{LEAST_PAGE, extent_of, within};
use crate::budget::{Frame, Urgency};
use crate::store::Handle;
use crate::table::Waiter;
use crate::tier::{Demand, Hit, Tier, is_entry};
use crate::vm::Standstill;

const MOST_PAGES: usize = LARGEST_AROUND / LEAST_PAGE;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    Served,
    /// It is such a miss, but the budget has no room for it.
    NoRoom,
    Declined,
}

/// Serves the fault that `waiter` is, and wakes its thread.
///
/// With a `standstill` the caller is that thread itself, and none of the pager's descriptors is used.
pub fn serve(parts: &Parts, area: &Area, waiter: Waiter, standstill: Option<&Standstill<'_>>) -> Attempt {
    let Some(tier) = parts.storage.tier().filter(|_| area.keeps_loose_pages()) else {
        return Attempt::Declined;
    };
    let page = waiter.offset..waiter.offset + area.page_size();

    let mut state = lock(parts, area, standstill);
    let range = match choose(parts, tier, &mut state, &page, waiter.since) {
        None => return Attempt::Declined,
        Some(Choice::Run(range)) => range,
        Some(Choice::Holes(block)) => return fill_holes(parts, area, state, block, waiter, standstill),
    };
    let frame_len = range.len().next_power_of_two();
    if !charge(parts, &mut state, frame_len, range.len()) {
        return Attempt::NoRoom;
    }
    let mut all_handles = [None; MOST_PAGES];
    let handles = &mut all_handles[..range.len() / page.len()];
    state.handles.read(range.clone(), handles);
    let mut claim = state.resident.admit(range.clone());
    drop(state);

    let mut frame = parts.frames.take(frame_len);
    let missed = (page.start - range.start) / page.len();
    let hit = unpack(tier, handles, missed, &mut frame, page.len());
    if hit.is_some() {
        area.mapper(parts).attach_changed(&mut claim, &frame.bytes()[..range.len()], standstill);
        parts.storage.defer_release(tier.release_entries(handles.iter().flatten().copied()));
    }
    parts.frames.recycle([frame]);

    let mut state = lock(parts, area, standstill);
    let Some(hit) = hit else {
        // Whoever has come to wait meanwhile faults again.
        state.resident.remove(claim);
        parts.budget.refund(range.len());
        return Attempt::Declined;
    };
    if hit == Hit::Soon && range == page {
        state.replacer.note_hot(page);
    }
    let is_stored = handles[missed].is_some();
    if is_stored && range.len() == LARGEST_AROUND {
        state.replacer.note_walk(range.start);
    }
    area.count(parts, if is_stored { Counter::MajorFaults } else { Counter::ZeroFaults }, 1);
    area.count(parts, Counter::Loaded, range.len());
    settle(&mut state, claim);
    state.resident.wait(waiter);
    Attempt::Served
}

/// Puts zeros in all the holes of `block`. A table that is filled at random would otherwise fault for nearly every page.
fn fill_holes(
    parts: &Parts,
    area: &Area,
    mut state: Locked<'_>,
    block: Range<usize>,
    waiter: Waiter,
    standstill: Option<&Standstill<'_>>,
) -> Attempt {
    let holes = state.resident.gaps(block);
    let bytes = holes.iter().map(Range::len).sum();
    let frame_len = holes.iter().map(Range::len).max().expect("the fault is in one").next_power_of_two();
    if !charge(parts, &mut state, frame_len, bytes) {
        return Attempt::NoRoom;
    }
    let mut claims: Vec<_> = holes.into_iter().map(|hole| state.resident.admit(hole)).collect();
    drop(state);

    let mut zeros = parts.frames.take(frame_len);
    zeros.bytes_mut().fill(0);
    for claim in &mut claims {
        area.mapper(parts).attach_changed(claim, &zeros.bytes()[..claim.bytes()], standstill);
    }
    parts.frames.recycle([zeros]);

    let mut state = lock(parts, area, standstill);
    area.count(parts, Counter::ZeroFaults, 1);
    area.count(parts, Counter::Loaded, bytes);
    for claim in claims {
        settle(&mut state, claim);
    }
    state.resident.wait(waiter);
    Attempt::Served
}

fn lock<'a>(parts: &'a Parts, area: &'a Area, standstill: Option<&Standstill<'_>>) -> Locked<'a> {
    if standstill.is_some() { area.lock_quietly(parts) } else { area.lock(parts) }
}

/// Returns whether there is room for a frame, and for `bytes` that are copied from it.
fn charge(parts: &Parts, state: &mut Locked<'_>, frame_len: usize, bytes: usize) -> bool {
    let verdict = parts.budget.charge(frame_len, bytes, Urgency::Fault);
    if verdict.wants_evictor {
        state.call_evictor();
    }
    verdict.is_granted
}

/// What to load for a miss. All of it is paged.
enum Choice {
    /// These pages, which are absent, and are the tier's or zeros.
    Run(Range<usize>),
    /// What is absent of these, which have nothing stored.
    Holes(Range<usize>),
}

/// `None` if the miss on `page` takes I/O, or is a stream's.
fn choose(
    parts: &Parts,
    tier: &Tier,
    state: &mut Locked<'_>,
    page: &Range<usize>,
    since: u64,
) -> Option<Choice> {
    let is_halted = state.is_closed || state.is_paused() || parts.budget.is_suspended();
    if is_halted || state.resident.overlaps(page.clone()) || state.prefetcher.is_cancelled(page, since) {
        return None;
    }
    let outlook = state.outlook();
    let extent = extent_of(page.start);
    let block = page.start - page.start % LARGEST_AROUND;
    let block = block..block + LARGEST_AROUND;
    let is_dense = match state.handles.at(page.start) {
        Some(handle) if is_entry(handle) => false,
        // While there is room, fresh memory is loaded in larger steps, unless scattered pages are in the way.
        None if outlook.is_tight || state.resident.loose().runs(block.clone()).nth(1).is_some() => {
            state.resident.extent_at(page.start).resident >= DENSE_IF_FRESH
                && !state.handles.any_in(extent.clone())
        }
        _ => return None,
    };
    let bounds = parts.client.paged_run(page.start, extent)?;
    let around = state.prefetcher.around(page.clone(), tier.entries_in_ram(), since)?;
    let around = if is_dense { block } else { around };
    if around == *page || around.len() > outlook.largest_unit() {
        return Some(Choice::Run(page.clone()));
    }
    let around = within(&around, &bounds);
    if is_dense {
        return Some(Choice::Holes(around));
    }
    let is_wanted = |&start: &usize| {
        state.handles.at(start).is_none_or(is_entry) && !state.resident.overlaps(start..start + 1)
    };
    let before = (around.start..page.start).step_by(page.len()).rev().take_while(is_wanted).count();
    let after = (page.end..around.end).step_by(page.len()).take_while(is_wanted).count();
    Some(Choice::Run(page.start - before * page.len()..page.end + after * page.len()))
}

/// Fills `frame` with the pages that have `handles`. Returns what kind of hit the `missed` one is, or `None` if the tier
/// cannot give one of them without I/O.
fn unpack(
    tier: &Tier,
    handles: &[Option<Handle>],
    missed: usize,
    frame: &mut Frame,
    page_size: usize,
) -> Option<Hit> {
    let mut kind = Hit::Ordinary;
    for (index, (handle, page)) in handles.iter().zip(frame.bytes_mut().chunks_mut(page_size)).enumerate() {
        match *handle {
            Some(entry) if index == missed => kind = tier.load_from_ram(entry, page, Demand::Miss)?,
            Some(entry) => _ = tier.load_from_ram(entry, page, Demand::Neighbour)?,
            None => page.fill(0),
        }
    }
    Some(kind)
}

fn settle(state: &mut Locked<'_>, claim: Claim) {
    let range = claim.range();
    let accounted = state.accounted_bytes();
    state.feedback.note_miss(&range, accounted, false);
    state.handles.set(range, std::iter::repeat(None));
    state.resident.settle(claim);
}
