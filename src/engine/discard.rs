//! Gives memory and stored blocks back, and splits a whole extent when only part of it is meant.

use std::ops::Range;
use std::time::Duration;

use super::area::{Area, State};
use super::parts::{Claim, Parts};
use super::{page_tables, read_ahead};
use crate::base::tuning::DISCARD_BATCH;
use crate::table::Intent;

/// Makes `pages` read as zeros. The program has no reference to them.
pub fn discard(parts: &Parts, area: &Area, pages: Range<usize>) {
    read_ahead::cancel(parts, area, pages.clone());
    let mapper = area.mapper(parts);
    let mut cursor = pages.start;
    let mut handles = Vec::new();
    while cursor < pages.end {
        let is_settled =
            |state: &State| !state.resident.unit_at(cursor).is_some_and(|(_, unit)| unit.is_claimed());
        let mut state = area.lock_when(parts, Duration::MAX, is_settled);
        // The batch ends at the first unit that cannot simply be dropped.
        let mut starts = Vec::new();
        let mut end = pages.end;
        for (start, unit) in state.resident.units_in(cursor..pages.end) {
            let is_inside = start >= pages.start && start + unit.bytes() <= pages.end;
            if !is_inside || !unit.is_idle() || unit.is_pinned() || starts.len() == DISCARD_BATCH {
                end = start.max(cursor);
                break;
            }
            starts.push(start);
        }
        if end > cursor {
            // The handles go under the same lock, or read-ahead could bring the old bytes back.
            state.handles.take(cursor..end, &mut handles);
            let claims = state.resident.claim_each(starts);
            drop(state);
            drop_units(parts, area, claims);
            cursor = end;
            continue;
        }
        let (start, unit) = state.resident.unit_at(cursor).expect("a unit ended the batch");
        let range = start..start + unit.bytes();
        let claim = state.resident.claim(start);
        drop(state);
        // Nobody else does anything to a lost unit.
        let Some(mut claim) = claim else {
            mapper.revive(range.clone());
            area.lock(parts).resident.forget_lost(range);
            continue;
        };
        if !claim.is_pinned() && mapper.detach(&mut claim).is_ok() {
            split(parts, area, claim);
            continue;
        }
        let part = cursor..range.end.min(pages.end);
        cursor = part.end;
        mapper.zero_in_place(&mut claim, part);
        area.lock(parts).resident.settle(claim);
    }
    let mut state = area.lock(parts);
    state.feedback.note_discard(&pages);
    state.prefetcher.note_discard(pages);
    drop(state);
    parts.storage.release(handles);
    parts.storage.trim();
    page_tables::sweep(parts, area);
    parts.evictor.ring();
}

fn drop_units(parts: &Parts, area: &Area, claims: Vec<Claim>) {
    let unmapped = area.mapper(parts).unmap(&claims);
    let mut state = area.lock(parts);
    let frames = claims.into_iter().filter_map(|claim| state.resident.remove(claim)).collect();
    drop(state);
    parts.budget.refund(unmapped);
    parts.frames.release(frames);
}

/// Turns a whole extent into mapped pages. False if the kernel is using it, and it stays whole.
///
/// The pages are copies. Letting the kernel split a huge page takes as long, and can drop protection.
pub fn split(parts: &Parts, area: &Area, mut whole: Claim) -> bool {
    let mapper = area.mapper(parts);
    if mapper.detach(&mut whole).is_err() {
        area.lock(parts).resident.settle(whole);
        return false;
    }
    mapper.compare(&mut whole);
    let mut pages = whole.pieces(area.page_size());
    let frame = whole.frame.take().expect("it is detached");
    for (page, bytes) in pages.iter_mut().zip(frame.bytes().chunks(area.page_size())) {
        page.dirty.note_split_from(&whole.dirty);
        page.dirty.take_fingerprint(|| area.backing().fingerprint(bytes));
    }
    parts.frames.copy_out(frame, |bytes| mapper.attach_copy(&mut pages, bytes));
    area.lock(parts).resident.replace(whole, pages);
    true
}

/// Turns a whole extent into mapped pages where it is. Unlike [`split`] this cannot fail, but they count as changed.
pub fn split_in_place(parts: &Parts, area: &Area, mut whole: Claim) {
    let mapper = area.mapper(parts);
    mapper.make_writable(&mut whole, Intent::Write);
    if whole.frame.is_some() {
        mapper.attach(&mut whole);
    }
    replace_with_pages(&mut area.lock(parts), whole, area.page_size());
}

/// The table's part of splitting a unit that is mapped and writable.
pub fn replace_with_pages(state: &mut State, mut whole: Claim, page_size: usize) {
    whole.dirty.note_write();
    let mut pages = whole.pieces(page_size);
    for page in &mut pages {
        page.dirty.note_split_from(&whole.dirty);
    }
    state.resident.replace(whole, pages);
}
