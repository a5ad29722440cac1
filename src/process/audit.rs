//! Finds out how much of its credit a process without a pager has used, and gives back the rest when others need it.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use rangemap::RangeSet;

use super::address_space::MmapGuard;
use super::gates::Gate;
use super::gating;
use crate::base::EVERYTHING;
use crate::base::tuning::{
    AUDIT_GOAL_SHARE, HOLE_SPACING, LEAST_CHUNK, LEAST_PAGED, LEAST_RELIEF, MEASURING_SHARE, MOST_CHUNKS,
    MOST_OPEN_RUNS, ROOM_PER_HOLE, SPARSE_SHARE, USUAL_CHUNK,
};
use crate::sys::memory::page_size;
use crate::sys::sched::now;

/// Where closing each hole by itself would take too many VMAs, gates close by blocks of this size.
fn block_size(guard: &MmapGuard<'_>) -> usize {
    (guard.credit().bank().room() / MOST_CHUNKS).next_power_of_two().max(LEAST_CHUNK)
}

/// The open runs, and those of their parts that have no page.
fn open_runs_and_holes(guard: &MmapGuard<'_>) -> (RangeSet<usize>, Vec<Range<usize>>) {
    let open = guard.gates().select(&EVERYTHING, |gate| gate == Gate::Open);
    let mut holes = Vec::new();
    for run in open.iter() {
        let mut start = run.start;
        for resident in guard.space.kernel.resident_runs(run).into_iter().chain(Some(run.end..run.end)) {
            holes.extend(Some(start..resident.start).filter(|hole| !hole.is_empty()));
            start = resident.end;
        }
    }
    (open, holes)
}

/// Records what is known by now. Of the open pages, `absent` bytes are, and an audit could give back `recoverable`.
fn conclude(guard: &mut MmapGuard<'_>, absent: usize, recoverable: usize) {
    guard.measure_overhead(guard.space.kernel.usage(), absent);
    guard.settle();
    // Whoever finds that there is no more to ask for must find the refund too.
    guard.credit().account().untouched.store(recoverable, SeqCst);
    guard.measured_untouched = recoverable;
}

/// Measures the overhead, which credit that may be untouched hides from the supervisor. That is due each time that
/// the `surplus` has halved, but not so often that a large process would spend its time on it.
pub(super) fn measure_if_due(guard: &mut MmapGuard<'_>, surplus: usize) {
    if guard.pager().is_some() || !guard.space.is_owner() {
        return;
    }
    if guard.scattered_openings > 2 * MOST_CHUNKS {
        return close_scattered(guard);
    }
    let opened = guard.credit().account().untouched.load(SeqCst).saturating_sub(guard.measured_untouched);
    if opened > surplus.max(LEAST_RELIEF).max(guard.gates().charged() / MEASURING_SHARE) {
        let absent = open_runs_and_holes(guard).1.iter().map(Range::len).sum();
        conclude(guard, absent, absent + guard.gates().bytes(Gate::Copying));
    }
}

/// Gives the kernel back the VMAs that small open runs take.
fn close_scattered(guard: &mut MmapGuard<'_>) {
    guard.scattered_openings = 0;
    let size = block_size(guard);
    for run in guard.gates().select(&EVERYTHING, |gate| gate == Gate::Open) {
        if run.len() < size {
            gating::close_and_survey(guard, &run);
        }
    }
    find_copies(guard);
}

/// Gives back credit for pages that have been opened and not touched: a good part of the job's room, or else all.
///
/// The largest holes close first. A table that is being filled at random would only have to open the others again.
/// Returns false if it has left some that were wanted, because a pager would give their credit back for less.
pub(super) fn audit(guard: &mut MmapGuard<'_>) -> bool {
    if !take_over_shared(guard) {
        find_copies(guard);
    }
    let (open, mut holes) = open_runs_and_holes(guard);
    holes.sort_by_key(Range::len);
    let all_absent = holes.iter().map(Range::len).sum();
    judge_chunks(guard, all_absent);
    let goal = guard.credit().bank().room() / AUDIT_GOAL_SHARE + guard.credit().balance().needs;
    let size = block_size(guard);
    let could_page = guard.credit().account().granted() >= all_absent + LEAST_PAGED;
    let closes_small_holes = !(could_page && has_closed_too_many(guard));
    let mut closing = RangeSet::new();
    let mut recovered = 0;
    while let Some(hole) = holes.pop_if(|hole| closes_small_holes && recovered < goal || hole.len() >= size) {
        recovered += hole.len();
        let has_vmas = open.len() + closing.len() < MOST_OPEN_RUNS;
        closing.insert(if has_vmas {
            hole
        } else {
            hole.start / size * size..hole.end.next_multiple_of(size)
        });
    }
    guard.holes_paid_at = guard.holes_paid_at.max(now()) + closing.len() as u64 * HOLE_SPACING;
    let is_complete = closes_small_holes || recovered >= goal || holes.is_empty();
    let charged = guard.gates().charged();
    for part in closing.intersection(&open) {
        gating::close_and_survey(guard, &part);
    }
    let absent = holes.iter().filter(|hole| !closing.contains(&hole.start)).map(Range::len).sum();
    // Others must not go on asking where no gate will close.
    let recoverable = if !is_complete || guard.gates().charged() < charged { absent } else { 0 };
    conclude(guard, absent, recoverable);
    is_complete
}

/// Whether audits have lately cost more than paging would. A large table that is filled at random opens the holes as fast
/// as they are closed, and each audit finds more and smaller ones. A pager needs no credit for holes.
fn has_closed_too_many(guard: &MmapGuard<'_>) -> bool {
    let unpaid = guard.holes_paid_at.saturating_sub(now()) / HOLE_SPACING;
    unpaid as usize > guard.credit().bank().room() / ROOM_PER_HOLE
}

/// Has faults open less if the `absent` bytes are their doing, and nearly all that they have opened. Otherwise one who
/// writes here and there would need an audit after every few faults.
fn judge_chunks(guard: &mut MmapGuard<'_>, absent: usize) {
    let opened = std::mem::take(&mut guard.opened_by_faults);
    let is_sparse = (opened - opened / SPARSE_SHARE..2 * opened).contains(&absent);
    let most = (USUAL_CHUNK / page_size()).ilog2();
    guard.sparseness =
        if is_sparse { most.min(guard.sparseness + 2) } else { guard.sparseness.saturating_sub(1) };
}

/// Finds which of the pages that were opened for copying have been copied.
fn find_copies(guard: &MmapGuard<'_>) {
    let gates = guard.gates();
    let mut closed = Vec::new();
    for run in gates.select(&EVERYTHING, |gate| gate == Gate::Copying) {
        // The family is charged for these all along, and the process until the audit ends.
        gating::close(guard, &run, |part| {
            gates.set(part.clone(), Some(Gate::Shared));
            closed.push(part);
        });
    }
    if !closed.is_empty() {
        for run in guard.space.kernel.exclusive_runs(&closed).unwrap_or(closed) {
            gates.set(run, Some(Gate::Own));
        }
    }
}

/// Makes the family's pages the process's own, if nobody else has any. Returns whether it has.
pub(super) fn take_over_shared(guard: &MmapGuard<'_>) -> bool {
    let is_last = guard.credit().is_last_sharer();
    if is_last {
        guard.gates().update(&EVERYTHING, |gate| match gate {
            Gate::Shared => Gate::Own,
            Gate::Copying => Gate::Open,
            other => other,
        });
        guard.credit().unshare(guard.gates().charged().max(guard.credit().account().granted()));
    }
    is_last
}
