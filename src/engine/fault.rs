//! Decides what a fault needs, and does it unless that takes a read.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::area::{Locked, State};
use super::frames::Urgency;
use super::limits::Leeway;
use super::load::{Load, Obstacle, Purpose};
use super::{Area, Claim};
use crate::error::{Error, ErrorKind};
use crate::settings::{Advice, Changes};
use crate::stats::Counter;
use crate::streams::{CLUSTER, Progress};
use crate::sys::process::{die, now, report};
use crate::table::{Change, EXTENT, Found, Waiter, extent_of};

/// An extent is loaded whole once this much of it has faulted in. Reading the rest then costs about a
/// tenth of what those faults did.
const DENSE: usize = EXTENT / 4;
/// The same where the whole area fits, so that nothing is displaced.
const DENSE_IF_ALL_FITS: usize = EXTENT / 32;
/// The same where that was tried and the extent was evicted after all.
const DENSE_AGAIN: usize = EXTENT / 8 * 7;
/// From this score on, pages loaded for reading are left writable, except one in `WRITE_PROBE`.
const WRITES_EXPECTED: u8 = 8;
const WRITE_PROBE: u32 = 16;

/// A thread's need for the page at `offset`.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub offset: usize,
    pub since: u64,
    /// Zero if the engine itself needs the page.
    pub thread: u32,
    /// What the access does to the page.
    pub change: Change,
    /// The page was mapped and write-protected.
    pub protected: bool,
    /// How to load the page. It is decided once, however often the fault then waits.
    pub shape: Option<Shape>,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub whole: bool,
    pub streamed: bool,
}

pub enum Outcome {
    /// The thread has been woken, or will be by whoever has the unit.
    Served,
    /// The thread will be woken when this load is finished.
    Loading(Load),
    /// The fault must be served again later.
    Blocked(Obstacle),
}

impl Area {
    pub(super) fn serve(&self, fault: &mut Fault, urgency: Urgency) -> Outcome {
        let mut state = self.lock();
        if state.closed {
            return Outcome::Blocked(Obstacle::Paused);
        }
        let streamed = state.table.unit_at(fault.offset).is_some_and(|(_, unit)| unit.streamed);
        let claim = match state.table.fault(Waiter { offset: fault.offset, since: fault.since }) {
            Found::Absent => return self.miss(state, fault, urgency),
            Found::Waiting => None,
            Found::Claimed(claim) => Some(claim),
        };
        self.count(if fault.protected { Counter::WriteFaults } else { Counter::MinorFaults }, 1);
        if fault.protected && claim.as_ref().is_some_and(|claim| claim.bytes() == self.page_size) {
            state.write_score = (state.write_score + 2).min(2 * WRITES_EXPECTED);
        }
        let progress = streamed
            .then(|| self.leeway(&state))
            .and_then(|leeway| self.follow_stream(&mut state, fault, leeway));
        drop(state);
        self.read_ahead(progress, fault);
        if let Some(claim) = claim {
            self.restore(claim, fault);
        }
        Outcome::Served
    }

    /// Does what a fault at `offset` would, for the engine's own sake, and does not wait for it.
    pub(super) fn demand(&self, offset: usize, change: Change, whole: bool) {
        let shape = Some(Shape { whole, streamed: false });
        let mut fault = Fault { offset, since: now(), thread: 0, change, protected: false, shape };
        match self.serve(&mut fault, Urgency::Fault) {
            Outcome::Served => {}
            Outcome::Loading(load) => self.engine.send_to_reader(load),
            Outcome::Blocked(_) => self.stall(fault),
        }
    }

    /// Makes a resident unit usable for the access that faulted.
    fn restore(&self, mut claim: Claim, fault: &Fault) {
        let read_only = self.changes() == Changes::Forbidden;
        if read_only && fault.protected && claim.frame.is_none() {
            return self.refuse_store(claim, fault);
        }
        if fault.change.is_dirty() && !read_only {
            self.make_writable(&mut claim, fault.change);
        }
        if claim.frame.is_some() {
            self.attach(&mut claim);
        } else if !fault.protected {
            // Usually another thread's fault got here first.
            self.fill_holes(&mut claim, fault.offset..fault.offset + self.page_size);
        }
        self.lock().table.settle(claim);
    }

    /// Only C or `unsafe` code gets here. Letting the store through would lose it at the next eviction.
    fn refuse_store(&self, claim: Claim, fault: &Fault) {
        let message =
            format!("the program stored to a read-only region at {:#x}", self.address(fault.offset));
        if claim.pinned {
            die(message);
        }
        let error = Error::new(
            ErrorKind::InvalidInput,
            format!("{message}, which raises SIGBUS; map the file writable"),
        );
        report(&error);
        self.poison(&claim);
        self.engine.frames.refund(claim.bytes());
        let mut state = self.lock();
        state.lost = Some(error);
        state.table.lose(claim);
    }

    fn miss(&self, mut state: Locked<'_>, fault: &mut Fault, urgency: Urgency) -> Outcome {
        if fault.thread != 0 && state.regulated.paused_until > now() {
            return Outcome::Blocked(Obstacle::Paused);
        }
        // The fault may be a leftover, and would undo a discard. A thread that does wait faults again.
        if state.gave_up(&(fault.offset..fault.offset + 1), fault.since) {
            state.table.dismiss(Waiter { offset: fault.offset, since: fault.since });
            return Outcome::Served;
        }
        state.table.end_lull(fault.offset);
        let leeway = self.leeway(&state);
        let (mut progress, is_new) = (None, fault.shape.is_none());
        let shape = match fault.shape {
            Some(shape) => shape,
            None => *fault.shape.insert(self.choose_shape(&mut state, fault, leeway, &mut progress)),
        };
        let change = self.expected_change(&mut state, fault, progress.is_some_and(|stream| stream.writes));
        let extent = extent_of(fault.offset);
        let whole = shape.whole && self.may_load_whole(&state, &extent, leeway.room) == Ok(true);
        let is_stray = is_new && !shape.streamed;
        let range = if whole { extent } else { self.pages_for(&state, fault.offset, is_stray, leeway) };
        // A store says nothing certain of the other pages in its cluster.
        let is_cluster = !whole && range.len() > self.page_size;
        let change = if is_cluster && change.is_dirty() { Change::Expected } else { change };
        let purpose = Purpose { urgency, change, streamed: shape.streamed, marker: false };
        let outcome = match self.begin_load(&mut state, range, purpose) {
            Ok(load) => {
                state.table.wait(Waiter { offset: fault.offset, since: fault.since });
                self.count(if load.reads() { Counter::MajorFaults } else { Counter::ZeroFaults }, 1);
                Outcome::Loading(load)
            }
            Err(obstacle) => Outcome::Blocked(obstacle),
        };
        drop(state);
        self.read_ahead(progress, fault);
        outcome
    }

    /// The page at `offset`, and for a stray miss what is absent of the cluster that it is likely to start.
    fn pages_for(&self, state: &State, offset: usize, is_stray: bool, leeway: Leeway) -> Range<usize> {
        let clusters = is_stray
            && state.streams.expects_cluster()
            && self.allows_whole(leeway.room)
            && state.advice.at(offset) != Advice::Random
            && !state.table.extent_at(offset).is_some_and(|extent| extent.careful);
        if !clusters {
            return offset..offset + self.page_size;
        }
        let end = (offset + CLUSTER.max(self.page_size)).min(extent_of(offset).end).min(self.span());
        offset..state.table.units_in(offset..end).next().map_or(end, |(start, _)| start)
    }

    fn choose_shape(
        &self,
        state: &mut State,
        fault: &Fault,
        leeway: Leeway,
        progress: &mut Option<Progress>,
    ) -> Shape {
        let advice = state.advice.at(fault.offset);
        if advice == Advice::Random {
            return Shape { whole: false, streamed: false };
        }
        *progress = self
            .follow_stream(state, fault, leeway)
            .or_else(|| self.start_stream(state, fault, advice, leeway));
        if leeway.tight && progress.is_none() {
            state.table.note_small_miss();
        }
        let whole = progress.is_some_and(|stream| stream.whole) || self.is_dense(state, fault.offset, leeway);
        // A pin's pages are merged only if it covers them all.
        let whole = whole && !state.table.is_held(&extent_of(fault.offset));
        Shape { whole, streamed: progress.is_some() }
    }

    /// Whether enough of an extent has faulted in for the rest to be worth loading.
    fn is_dense(&self, state: &mut State, offset: usize, Leeway { room, tight }: Leeway) -> bool {
        // Under random access every extent is as dense as the memory allows, and none is worth loading. If
        // a quarter of one misses while a quarter of the allowance does, all that is as popular would fit.
        let allowance = self.gauges.allowance.load(Relaxed).min(room);
        let lately_missed = state.table.tally_miss(offset, allowance / (EXTENT / DENSE));
        let Some(extent) = state.table.extent_at(offset).filter(|extent| extent.resident > 0) else {
            return false;
        };
        let enough = match (tight, extent.promoted) {
            (false, _) if self.span() <= room => DENSE_IF_ALL_FITS,
            (true, true) => DENSE_AGAIN,
            _ => DENSE,
        };
        // With all other extents resident, every miss is in this one, and that is no burst.
        let may_burst = enough != DENSE_AGAIN
            && (self.file.is_some() || state.table.stored_blocks(offset..offset + 1).next().is_some());
        let is_popular = !tight || enough == DENSE_AGAIN || lately_missed >= DENSE;
        let is_dense =
            extent.resident >= enough && is_popular || may_burst && state.streams.is_burst(offset, tight);
        state.table.extent_mut(offset).promoted |= is_dense && tight;
        is_dense
    }

    /// A page that is about to be written to is better mapped writable: that saves a second fault.
    fn expected_change(&self, state: &mut State, fault: &Fault, stream_writes: bool) -> Change {
        if self.changes() == Changes::Forbidden || fault.change.is_dirty() {
            return if self.changes() == Changes::Forbidden { Change::Unchanged } else { fault.change };
        }
        state.read_misses = state.read_misses.wrapping_add(1);
        if stream_writes
            || state.write_score >= WRITES_EXPECTED && !state.read_misses.is_multiple_of(WRITE_PROBE)
        {
            return Change::Expected;
        }
        state.write_score = state.write_score.saturating_sub(1);
        Change::Unchanged
    }
}
