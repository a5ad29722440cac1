//! Takes claimed units out: detaches them, finds which have changed, and has those written.
//!
//! A unit is compared and written only once it is detached, so no write can slip in between.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::area::Area;
use super::parts::{Claim, Parts};
use super::requests::Inbox;
use super::storage::{PlannedWrite, TimedWrite};
use super::ticket::Ticket;
use super::tiering::Wanted;
use super::write_errors::cannot_write;
use super::{discard, page_tables};
use crate::base::EXTENT;
use crate::base::mechanism::Mechanism;
use crate::base::settings::Changes;
use crate::base::stats::Counter;
use crate::base::tuning::{MOST_WRITES, WRITE_RETRY};
use crate::budget::{Debt, Frame};
use crate::store::queue::Jobs;
use crate::store::{Handle, Piece, Request};
use crate::sys::sched::now;
use crate::table::DirtyState;
use crate::vm::Cause;

/// What becomes of the units.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// They leave to make room, so their frames will soon be wanted.
    Replaced,
    /// They leave, and their memory goes back to the system.
    Released,
    /// They stay, on standby and clean.
    Cleaned,
    /// They stay, and this range of them reaches the source.
    Flushed(Range<usize>),
}

impl Fate {
    fn leaves(&self) -> bool {
        matches!(self, Self::Replaced | Self::Released)
    }
}

/// Units that are being written.
pub struct WriteBack {
    area: Arc<Area>,
    claims: Vec<Claim>,
    fate: Fate,
    /// The new handle of each block, unless the write goes to the source.
    handles: Option<Vec<Option<Handle>>>,
    bytes_written: usize,
    timer: Option<TimedWrite>,
    /// For the part that the compressed tier has taken.
    debt: Debt,
    /// Without one, a failure is the whole pager's.
    ticket: Option<Ticket>,
}

/// One whose requests have yet to be submitted.
pub struct PlannedWriteBack {
    job: WriteBack,
    requests: Vec<Request>,
}

/// Takes the writes that a thread has planned.
pub trait Writer {
    fn write(&mut self, planned: PlannedWriteBack);
}

impl Writer for Jobs<WriteBack> {
    fn write(&mut self, PlannedWriteBack { job, requests }: PlannedWriteBack) {
        // SAFETY: the requests only read the units, whose claims and frames the job owns.
        unsafe { self.submit(job, requests) };
    }
}

/// For a thread that has no queue for writes.
impl Writer for &Inbox<PlannedWriteBack> {
    fn write(&mut self, planned: PlannedWriteBack) {
        self.send(planned);
    }
}

/// Whether one of the writes among `jobs` should end before another batch is started.
pub fn must_wait(parts: &Parts, jobs: &Jobs<WriteBack>) -> bool {
    jobs.pending() >= MOST_WRITES || jobs.pending() > 0 && parts.frames.is_in_debt()
}

/// Sends units to their fate. Returns how many bytes have left or are being written.
pub fn start(
    parts: &Parts,
    area: &Arc<Area>,
    mut claims: Vec<Claim>,
    fate: &Fate,
    ticket: Option<&Ticket>,
    writer: &mut dyn Writer,
) -> usize {
    let mapper = area.mapper(parts);
    let flushes = matches!(fate, Fate::Flushed(_));
    let recycles = *fate == Fate::Replaced && parts.mechanisms.contains(Mechanism::HugePages);
    let mut stuck = Vec::new();
    let mut clean = Vec::new();
    let mut changed = Vec::new();
    claims.sort_unstable_by_key(Claim::offset);
    mapper.review(&mut claims);
    let mut exclusions = Vec::new();
    let wanted =
        if *fate == Fate::Replaced { Wanted::among(parts, area, &claims) } else { Wanted::default() };
    mapper.detach_together(&mut claims, |claim| claim.dirty_state() != DirtyState::Clean);
    let mut claims = VecDeque::from(claims);
    while let Some(mut claim) = claims.pop_front() {
        if claim.frame.is_none() {
            match mapper.exclude(&claim) {
                Ok(exclusion) => exclusions.push(exclusion),
                // Only the pages that a system call is using need stay.
                Err(_) if claim.bytes() > area.page_size() => {
                    discard::split_in_place(parts, area, claim);
                    continue;
                }
                Err(_) => {
                    stuck.push(claim);
                    continue;
                }
            }
        }
        // An unchanged unit could just be freed, but the kernel would have to clear its replacement.
        let wants_frame = claim.dirty_state() != DirtyState::Clean
            || recycles && claim.bytes() == EXTENT
            || !wanted.part_of(parts, &claim).is_empty();
        let detached = (wants_frame && !claim.is_pinned()).then(|| mapper.detach(&mut claim));
        let is_settled = detached == Some(Ok(())) || claim.dirty_state() == DirtyState::Clean;
        // Only the pages that the program has protected need stay.
        let is_protected = matches!(detached, Some(Err(Cause::Other(_))));
        // Loose pages would only be claimed together again.
        let is_divisible = claim.bytes() > area.page_size() && (is_protected || claim.bytes() < EXTENT);
        if !is_settled && is_divisible && fate.leaves() && area.lock(parts).resident.may_loosen(&claim) {
            let pages = area.lock(parts).resident.cut_into_pages(claim);
            pages.into_iter().rev().for_each(|page| claims.push_front(page));
            continue;
        }
        if !is_settled && is_protected && fate.leaves() && claim.bytes() > area.page_size() {
            discard::split_in_place(parts, area, claim);
            continue;
        }
        mapper.compare(&mut claim);
        if !is_settled && !flushes {
            stuck.push(claim);
        } else if claim.dirty_state() != DirtyState::Clean
            || flushes && area.lock(parts).handles.any_in(claim.range())
        {
            changed.push(claim);
        } else {
            clean.push(claim);
        }
    }
    let moved = clean.iter().chain(&changed).map(Claim::bytes).sum();
    dispose(parts, area, stuck, &Fate::Cleaned, 0);
    let debt = wanted.hand_over(parts, area, &clean);
    dispose(parts, area, clean, fate, 0);
    parts.frames.repay(debt);
    drop(exclusions);
    // Each whole extent is stored in one piece, and all small pages share another.
    let (whole, small): (Vec<_>, Vec<_>) = changed.into_iter().partition(|claim| claim.bytes() == EXTENT);
    for claims in
        whole.into_iter().map(|claim| vec![claim]).chain([small]).filter(|claims| !claims.is_empty())
    {
        let area = area.clone();
        let fate = fate.clone();
        let ticket = ticket.cloned();
        WriteBack {
            area,
            claims,
            fate,
            handles: None,
            bytes_written: 0,
            timer: None,
            debt: Debt::default(),
            ticket,
        }
        .submit(parts, writer);
    }
    moved
}

/// Gives back units that need no more writing. `leaving` bytes were counted as on their way out.
fn dispose(parts: &Parts, area: &Area, claims: Vec<Claim>, fate: &Fate, leaving: usize) {
    if claims.is_empty() {
        return;
    }
    let unmapped = if fate.leaves() { area.mapper(parts).unmap(&claims) } else { 0 };
    // A unit that someone has touched meanwhile would only be read straight back. But the tier may have taken its room.
    let keeps_awaited = parts.storage.tier().is_none() || !parts.budget.is_exceeded();
    let mut state = area.lock(parts);
    let mut undescribed = Vec::new();
    let mut freed = Vec::new();
    for claim in claims {
        let is_kept = keeps_awaited && claim.frame.is_some() && state.resident.is_awaited(&claim.range());
        if fate.leaves() && !is_kept {
            let accounted = state.accounted_bytes();
            state.feedback.note_eviction(&claim.range(), accounted);
            area.count(parts, Counter::Evictions, 1);
            freed.extend(state.resident.remove(claim));
        } else if claim.frame.is_some() && claim.dirty.lacks_fingerprint() {
            undescribed.push(claim);
        } else {
            state.resident.settle(claim);
        }
    }
    state.quota.add_leaving(-(leaving as isize));
    drop(state);
    parts.budget.refund(unmapped);
    if *fate == Fate::Replaced {
        parts.frames.recycle(freed)
    } else {
        parts.frames.release(freed)
    }
    parts.budget.add_leaving(-(leaving as isize));
    if !undescribed.is_empty() {
        for claim in &mut undescribed {
            let frame = claim.frame.as_ref().expect("it is detached");
            claim.dirty.take_fingerprint(|| area.backing().fingerprint(frame.bytes()));
        }
        let mut state = area.lock(parts);
        undescribed.into_iter().for_each(|claim| state.resident.settle(claim));
    }
}

impl WriteBack {
    fn leaving(&self) -> usize {
        if self.fate.leaves() { self.claims.iter().map(Claim::bytes).sum() } else { 0 }
    }

    fn submit(mut self, parts: &Parts, writer: &mut dyn Writer) {
        let to_source =
            self.area.backing().changes() == Changes::ToFile || matches!(self.fate, Fate::Flushed(_));
        let mut state = self.area.lock(parts);
        state.quota.add_leaving(self.leaving() as isize);
        let handles = self.claims.iter().flat_map(|claim| state.handles.get(claim.range()));
        let mut handles = (!to_source).then(|| handles.collect::<Vec<_>>());
        // What stays in RAM is not to be there twice.
        let came_by_stream = |claim: &Claim| state.resident.came_by_stream(claim.offset());
        let is_stream = !self.fate.leaves() || self.claims.iter().any(came_by_stream);
        drop(state);
        parts.budget.add_leaving(self.leaving() as isize);

        let plan = match &mut handles {
            Some(handles) => {
                let units = self.claims.iter().map(|claim| {
                    (claim.offset(), claim.frame.as_ref().expect("only detached units are stored").bytes())
                });
                let write =
                    |headroom: &mut _| self.area.backing().start_write(units, handles, is_stream, headroom);
                if parts.storage.tier().is_some() {
                    let bytes = self.claims.iter().map(Claim::bytes).sum();
                    let (plan, debt) = parts.frames.lend_to_tier(bytes, self.leaving(), write);
                    self.debt = debt;
                    plan
                } else {
                    write(&mut 0)
                }
            }
            None => {
                let pieces = self.claims.iter().map(|claim| self.piece(claim));
                self.area
                    .backing()
                    .plan_write_to_source(pieces)
                    .map(|requests| PlannedWrite { requests, timer: None })
            }
        };
        self.handles = handles;
        match plan {
            // The tier has taken it all.
            Ok(PlannedWrite { requests, .. }) if requests.is_empty() => self.conclude(parts, Ok(())),
            Ok(PlannedWrite { requests, timer }) => {
                self.timer = timer;
                self.bytes_written = requests.iter().map(Request::bytes).sum();
                writer.write(PlannedWriteBack { job: self, requests });
            }
            Err(error) => self.conclude(parts, Err(error)),
        }
    }

    /// The part of a unit that is to be written. A pinned one is written from where it is.
    fn piece(&self, claim: &Claim) -> Piece {
        let offsets = match (&self.fate, claim.range()) {
            (Fate::Flushed(asked), unit) => unit.start.max(asked.start)..unit.end.min(asked.end),
            (_, unit) => unit,
        };
        let start =
            claim.frame.as_ref().map_or(self.area.placement().address(claim.offset()), Frame::address);
        Piece { address: start + (offsets.start - claim.offset()), offsets, is_mapped: claim.frame.is_none() }
    }

    /// Its requests have ended. No handler may call this.
    pub fn finish(self, parts: &Parts, result: io::Result<()>) {
        let area = self.area.clone();
        self.conclude(parts, result);
        page_tables::sweep(parts, &area);
    }

    fn conclude(mut self, parts: &Parts, result: io::Result<()>) {
        drop(self.timer.take());
        let leaving = self.leaving();
        let to_store = self.handles.is_some();
        let mut released = Vec::new();
        let mut claims = std::mem::take(&mut self.claims);
        let mut handles = self.handles.take().unwrap_or_default().into_iter();
        let mut state = self.area.lock(parts);
        for claim in &mut claims {
            let is_complete = result.is_ok() && self.piece(claim).offsets == claim.range();
            if to_store {
                state.handles.set(claim.range(), handles.by_ref().take(claim.bytes() / parts.block_size));
            }
            // The store is of no more use once the source has it all, or once a write to it has failed.
            if to_store != is_complete {
                state.handles.take(claim.range(), &mut released);
            }
            if is_complete && claim.frame.is_some() {
                claim.dirty.note_written_back();
            } else {
                claim.dirty.note_copy_changed();
            }
        }
        if result.is_err() {
            state.no_writes_until = now() + WRITE_RETRY;
        }
        drop(state);
        parts.storage.release(released);
        match &result {
            Ok(()) => self.area.count(parts, Counter::BytesWritten, self.bytes_written),
            Err(cause) => self.fail(parts, cause, to_store),
        }
        dispose(parts, &self.area, claims, if result.is_ok() { &self.fate } else { &Fate::Cleaned }, leaving);
        parts.frames.repay(self.debt);
    }

    fn fail(&self, parts: &Parts, cause: &io::Error, to_store: bool) {
        let backing = self.area.backing();
        let error = cannot_write(backing.name(to_store), cause, |is_full| backing.remedy(to_store, is_full));
        if to_store {
            parts.storage.trim();
        }
        match &self.ticket {
            Some(ticket) => ticket.fail(error),
            None => parts.write_errors.raise(&error),
        }
    }
}
