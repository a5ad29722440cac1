//! The steps that bring absent pages in. `fault.rs` shows them in order.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::area::{Area, Locked};
use super::parts::{Claim, Parts};
use super::storage::PendingRead;
use super::tiering;
use crate::base::error::Error;
use crate::base::mechanism::Mechanism;
use crate::base::stats::Counter;
use crate::base::tuning::{LARGEST_CLUSTER, LARGEST_COPIED};
use crate::base::{EXTENT, extent_of};
use crate::budget::{Frame, Urgency};
use crate::prefetch::Outlook;
use crate::store::queue::Jobs;
use crate::store::{Handle, Request};
use crate::sys::process::report;
use crate::table::{DirtyState, Intent, Setback};
use crate::tier::is_entry;

/// Why a load cannot start yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Budget,
    Quota,
    /// Someone else has claimed part of the extent.
    Claimed,
    /// Load control, or the area is closed.
    Paused,
}

#[derive(Clone, Copy, Debug)]
pub struct Purpose {
    pub urgency: Urgency,
    pub intent: Intent,
    pub streamed: bool,
    /// Leave the unit on standby, so that the stream's arrival shows.
    pub marker: bool,
    /// Make one unit of a range that is aligned to its length, a power of two. An extent always becomes one.
    pub is_one: bool,
}

/// Consecutive units that are charged and claimed: a run of pages, or one larger unit.
pub struct Load {
    area: Arc<Area>,
    claims: Vec<Claim>,
    /// The pages of a whole extent that were resident already.
    merged: Vec<Claim>,
    handles: Vec<Option<Handle>>,
    purpose: Purpose,
    /// The frame is copied into the region, and does not itself become the unit.
    is_copied: bool,
    has_page_table: bool,
}

/// A load that has its frame.
pub struct Read {
    load: Load,
    frame: Frame,
    pending: PendingRead,
    bytes_read: usize,
}

impl Load {
    /// Whether `extent` can be loaded as one unit. An error means: not yet.
    pub(super) fn may_be_whole(state: &Locked<'_>, extent: &Range<usize>) -> Result<bool, Obstacle> {
        let outlook = state.outlook();
        let fits = outlook.allows_whole && extent.end <= outlook.span && state.may_span(extent);
        let possible = fits && state.resident.may_merge(extent);
        if possible && state.resident.units_in(extent.clone()).any(|(_, unit)| !unit.is_idle()) {
            return Err(Obstacle::Claimed);
        }
        Ok(possible)
    }

    /// Whether `block`, which is absent and aligned to its length, should be loaded as one unit.
    pub(super) fn may_be_one(state: &Locked<'_>, outlook: Outlook, block: &Range<usize>) -> bool {
        outlook.allows_sizes
            && state.resident.extent_at(block.start).setback.is_none()
            && !state.resident.is_demanded(block)
    }

    /// Charges for `range` and claims it. It is absent, or an extent that may be loaded whole.
    pub(super) fn begin(
        parts: &Parts,
        area: &Arc<Area>,
        state: &mut Locked<'_>,
        range: Range<usize>,
        purpose: Purpose,
    ) -> Result<Self, Obstacle> {
        let len = range.len();
        let whole = len == EXTENT;
        let extent = state.resident.extent_at(range.start);
        let added = if whole { len - extent.resident } else { len };
        let residency = state.residency();
        if !state.quota.admits(added, purpose.urgency, residency) {
            return Err(Obstacle::Quota);
        }
        // Small pages are copied, which maps them protected in one step and keeps the frame warm.
        let is_one = whole || purpose.is_one;
        let moves_blocks = len > LARGEST_COPIED && parts.mechanisms.contains(Mechanism::PageMove);
        let moves = if whole { parts.mechanisms.moves_extents() } else { is_one && moves_blocks };
        let is_copied = !(purpose.marker || moves);
        let verdict =
            parts.budget.charge(len.next_power_of_two(), if is_copied { len } else { 0 }, purpose.urgency);
        if verdict.wants_evictor {
            state.call_evictor();
        }
        if !verdict.is_granted {
            return Err(Obstacle::Budget);
        }

        let (claims, merged) = if whole {
            let (claim, merged) = state.resident.merge(range.clone());
            (vec![claim], merged)
        } else if is_one {
            (vec![state.resident.admit(range.clone())], Vec::new())
        } else {
            let pages = range.clone().step_by(area.page_size());
            (
                pages.map(|offset| state.resident.admit(offset..offset + area.page_size())).collect(),
                Vec::new(),
            )
        };
        let handles = state.handles.get(range.clone());
        if handles.iter().flatten().any(|&handle| !is_entry(handle)) {
            claims.iter().for_each(|claim| state.resident.mark_from_store(claim));
        }
        if purpose.streamed {
            let is_ahead = purpose.urgency == Urgency::Speculative;
            for claim in &claims {
                state.resident.mark_streamed(claim, is_ahead);
            }
        }
        let accounted = state.accounted_bytes();
        state.feedback.note_miss(&range, accounted, !merged.is_empty() && !purpose.streamed);
        area.count(parts, Counter::Loaded, added);
        parts.loads_in_flight.fetch_add(1, Relaxed);
        let load = Self {
            area: area.clone(),
            claims,
            merged,
            handles,
            purpose,
            is_copied,
            has_page_table: extent.has_page_table,
        };
        if extent.setback.is_some() && load.is_last_resort() {
            state.resident.forget_refusal(range.start);
        }
        Ok(load)
    }

    pub fn reads(&self) -> bool {
        self.area.backing().needs_read(self.claims[0].offset(), &self.handles)
    }

    pub fn bytes(&self) -> usize {
        self.claims.len() * self.claims[0].bytes()
    }

    /// Whether checking it would delay other faults.
    pub fn is_large(&self) -> bool {
        self.bytes() > LARGEST_CLUSTER
    }

    /// Whether a thread needs this one page, so that there is nothing smaller left to try.
    fn is_last_resort(&self) -> bool {
        self.purpose.urgency != Urgency::Speculative && self.bytes() == self.area.page_size()
    }

    /// Takes a frame and starts the reads. The load comes back out of `jobs`, to be completed.
    pub fn submit(self, parts: &Parts, jobs: &mut Jobs<Read>) {
        let (read, requests) = self.start(parts);
        // SAFETY: the requests fill the frame and the buffers of the pending read, which the job owns.
        unsafe { jobs.submit(read, requests) };
    }

    /// Whether any thread may make its reads, and wait for them.
    pub fn runs_anywhere(&self) -> bool {
        self.area.backing().runs_anywhere() || !self.reads()
    }

    /// As `submit`, but this thread makes the reads and waits for them.
    pub(super) fn carry_out(self, parts: &Parts) -> (Read, io::Result<()>) {
        let (read, requests) = self.start(parts);
        // SAFETY: the requests fill the frame and the buffers of the pending read, which `read` keeps meanwhile.
        (read, requests.into_iter().try_for_each(|request| unsafe { request.run() }))
    }

    /// Takes a frame, and fills it as far as that needs no I/O.
    fn start(self, parts: &Parts) -> (Read, Vec<Request>) {
        parts.regulation.note_miss();
        let mut frame = parts.frames.take(self.bytes().next_power_of_two());
        let may_refuse = !self.is_last_resort();
        let blocks = &mut frame.bytes_mut()[..self.bytes()];
        let (pending, mut requests) =
            self.area.backing().start_read(self.claims[0].offset(), &self.handles, blocks, may_refuse);
        if pending.has_failed() {
            requests.clear();
        }
        if pending.has_buffer() {
            parts.frames.fit_budget();
        }
        let bytes_read = requests.iter().map(Request::bytes).sum();
        (Read { load: self, frame, pending, bytes_read }, requests)
    }
}

impl Read {
    pub fn bytes(&self) -> usize {
        self.load.bytes()
    }

    /// See [`Load::is_large`].
    pub fn is_large(&self) -> bool {
        self.load.is_large()
    }

    /// Its requests have just succeeded. A thread that does not complete it at once says so, lest the delay be
    /// taken for the store's.
    pub fn note_arrival(&mut self, parts: &Parts) {
        parts.storage.note_arrival(&mut self.pending);
    }

    /// See [`Load::is_last_resort`].
    pub(super) fn is_last_resort(&self) -> bool {
        self.load.is_last_resort()
    }

    /// Fails unless the bytes that were read are the ones that were stored.
    pub(super) fn check(&mut self, parts: &Parts) -> io::Result<()> {
        let Load { area, claims, handles, purpose, .. } = &mut self.load;
        parts.storage.finish_read(std::mem::take(&mut self.pending), self.frame.bytes_mut())?;
        let len = claims[0].bytes();
        let blank = self.frame.is_blank();
        let units = handles.chunks(len / parts.block_size).zip(self.frame.bytes_mut().chunks_mut(len));
        for (claim, (handles, bytes)) in claims.iter_mut().zip(units) {
            let stored = area.backing().check_unit(claim.offset(), handles, bytes, blank)?;
            claim.dirty.note_loaded(stored, purpose.intent);
        }
        area.count(parts, Counter::BytesRead, self.bytes_read);
        Ok(())
    }

    /// The area and the extent, if this miss makes the compressed tier want all of that. It has been checked.
    pub(super) fn extent_to_gather(&self, parts: &Parts) -> Option<(&Area, Range<usize>)> {
        let Load { area, claims, handles, purpose, .. } = &self.load;
        let is_scattered =
            !purpose.streamed && purpose.urgency != Urgency::Speculative && self.bytes() < EXTENT;
        if !is_scattered
            || !tiering::should_gather(parts, handles[0], &self.frame.bytes()[..parts.block_size])
        {
            return None;
        }
        let extent = extent_of(claims[0].offset());
        Some((area, extent.start..extent.end.min(area.span())))
    }

    /// Takes over the contents of the merged pages. False if the kernel is using one of them.
    pub(super) fn absorb_merged(&mut self, parts: &Parts) -> bool {
        let Load { area, claims, merged, .. } = &mut self.load;
        if merged.is_empty() {
            return true;
        }
        let mapper = area.mapper(parts);
        let Ok(_exclusions) = merged.iter().map(|page| mapper.exclude(page)).collect::<Result<Vec<_>, _>>()
        else {
            return false;
        };
        mapper.review(merged);
        if !merged
            .iter_mut()
            .all(|page| page.dirty_state() == DirtyState::Clean || mapper.detach(page).is_ok())
        {
            return false;
        }
        parts.budget.refund(mapper.unmap(merged));
        let whole = &mut claims[0];
        let mut detached = Vec::new();
        for page in merged.drain(..) {
            let range = page.range();
            let Some(frame) = page.frame else { continue };
            let bytes = &mut self.frame.bytes_mut()[range.start % EXTENT..][..range.len()];
            let differs = bytes != frame.bytes();
            if differs {
                bytes.copy_from_slice(frame.bytes());
            }
            whole.dirty.note_merged(&page.dirty, differs);
            detached.push(frame);
        }
        parts.frames.release(detached);
        true
    }

    /// Puts the bytes where the program can use them, unless they are a marker. The claims must then settle.
    pub(super) fn map(self, parts: &Parts) -> (Arc<Area>, Vec<Claim>) {
        let len = self.bytes();
        let Load { area, mut claims, handles, purpose, is_copied, has_page_table, .. } = self.load;
        tiering::drop_loaded_copies(parts, &area, &mut claims, &handles);
        let mapper = area.mapper(parts);
        if is_copied {
            mapper.attach_copy(&mut claims, &self.frame.bytes()[..len]);
            parts.frames.recycle([self.frame]);
            return (area, claims);
        }
        let claim = &mut claims[0];
        claim.frame = Some(self.frame);
        if len == EXTENT && has_page_table && parts.mechanisms.contains(Mechanism::HugePages) {
            mapper.drop_page_tables(std::iter::once(claim.range()));
            area.lock(parts).resident.note_page_table(claim.offset(), false);
        }
        if !purpose.marker {
            mapper.attach(claim);
        }
        (area, claims)
    }

    fn give_back_memory(self, parts: &Parts) -> Load {
        parts.frames.recycle([self.frame]);
        parts.budget.refund(if self.load.is_copied { self.load.bytes() } else { 0 });
        self.load
    }

    /// Leaves things as they were. Whoever needs one of the pages faults again, and gets that page alone.
    pub(super) fn abandon(self, parts: &Parts, setback: Setback) {
        let Load { area, claims, mut merged, .. } = self.give_back_memory(parts);
        let mut state = area.lock(parts);
        for claim in claims {
            if state.resident.is_awaited(&claim.range()) {
                state.resident.note_setback(claim.offset(), setback);
            }
            state.resident.replace(claim, std::mem::take(&mut merged));
        }
    }

    /// Makes the page raise `SIGBUS`, and says why.
    pub(super) fn lose(self, parts: &Parts, cause: &io::Error) {
        let Load { area, mut claims, handles, .. } = self.give_back_memory(parts);
        let claim = claims.remove(0);
        let backing = area.backing();
        let in_store = handles.iter().any(Option::is_some);
        let offset = claim.offset().saturating_sub(backing.window().start);
        let name = backing.name(in_store);
        let remedy = format!("touching it raises SIGBUS; {}", backing.remedy(in_store, false));
        let action = format_args!("cannot load the page at region offset {offset} from {name}");
        lose(parts, &area, claim, Error::io(action, cause, remedy));
    }
}

/// Has every access to a claimed unit raise `SIGBUS`. Its pages, if it has any, are freed.
pub fn lose(parts: &Parts, area: &Area, claim: Claim, error: Error) {
    report(&error);
    area.mapper(parts).poison(&claim);
    let mut state = area.lock(parts);
    state.lost = Some(error);
    state.resident.lose(claim);
}
