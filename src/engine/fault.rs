//! The life of a fault, from top to bottom: hear, decide, charge, load, map, wake.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::area::{Area, Locked, State};
use super::fault_tap::FaultTap;
use super::load::{self, Load, Obstacle, Purpose, Read};
use super::parts::{Claim, Parts};
use super::read_ahead::{self, Ahead};
use super::registry::Registry;
use super::requests::AreaId;
use super::tiering;
use crate::base::error::{Error, ErrorKind};
use crate::base::stats::Counter;
use crate::base::tuning::LARGEST_CLUSTER;
use crate::base::{EXTENT, extent_of};
use crate::budget::Urgency;
use crate::prefetch::{self, Access, Plan, Reach};
use crate::sys::process::die;
use crate::table::{Intent, Setback, Waiter};
use crate::tier::is_entry;
use crate::vm::Trap;

/// A need for the page at `offset`.
#[derive(Clone, Copy, Debug)]
pub struct Fault {
    pub area: AreaId,
    pub offset: usize,
    pub since: u64,
    /// Zero if the engine itself needs the page.
    pub thread: u32,
    pub intent: Intent,
    /// The page was mapped and write-protected.
    pub protected: bool,
    /// It is made once, however often the fault then waits.
    pub decision: Option<Decision>,
}

/// How to load a page that is absent.
#[derive(Clone, Copy, Debug)]
pub struct Decision {
    pub reach: Reach,
    pub expects_write: bool,
    pub streamed: bool,
}

impl Decision {
    /// One that is no guess.
    pub fn of(reach: Reach) -> Self {
        Self { reach, expects_write: false, streamed: false }
    }
}

pub enum Outcome {
    /// The thread has been woken, or will be by whoever has the unit.
    Served,
    /// The thread will be woken when this has been submitted and completed.
    Loading(Load),
    /// The fault must be served again later.
    Blocked(Obstacle),
}

/// **Hear.** `None` if the area has gone: a thread that a signal interrupts leaves its trap behind.
///
/// `since` is a time from before the trap was read. A thread can find its page and go on just as its trap is being
/// read, and the handler may then be preempted for long. Should the program discard the range meanwhile, the fault
/// must count as older than that, or it would load pages there again.
pub fn hear(
    parts: &Parts,
    areas: &Registry,
    tap: &FaultTap,
    trap: Trap,
    since: u64,
) -> Option<(Arc<Area>, Fault)> {
    let (area, offset) = areas.at(trap.address)?;
    let Trap { thread, write, protected, .. } = trap;
    tap.note(since, area.id(), offset / parts.block_size, write);
    parts.token.note_fault(thread, (area.id(), offset), false, since);
    let intent = if write { Intent::Write } else { Intent::Read };
    let fault = Fault { area: area.id(), offset, since, thread, intent, protected, decision: None };
    Some((area, fault))
}

/// Takes a fault as far as it goes without I/O.
pub fn serve(parts: &Parts, area: &Arc<Area>, fault: &mut Fault, urgency: Urgency) -> Outcome {
    let mut state = area.lock(parts);
    let waiter = Waiter { offset: fault.offset, since: fault.since };
    let may_wait = fault.thread != 0 && urgency != Urgency::Overdraft;
    if state.is_closed || may_wait && parts.budget.is_suspended() {
        return Outcome::Blocked(Obstacle::Paused);
    }
    if let Some((start, _)) = state.resident.unit_at(fault.offset) {
        serve_minor(parts, area, state, start, fault);
        return Outcome::Served;
    }
    if state.resident.loose().contains(fault.offset) {
        serve_loose(parts, area, state, waiter);
        return Outcome::Served;
    }
    if fault.thread != 0 && state.is_paused() {
        return Outcome::Blocked(Obstacle::Paused);
    }
    // The fault may be a leftover, and would undo a discard. A thread that does wait faults again.
    let page = fault.offset..fault.offset + 1;
    if state.prefetcher.is_cancelled(&page, fault.since) || !parts.client.pages_all(&page) {
        state.resident.wait(waiter);
        return Outcome::Served;
    }

    let (decision, ahead) = match fault.decision {
        Some(decision) => (decision, None),
        None => {
            let (decision, ahead) = decide(parts, area, &mut state, fault);
            (decision, Some(ahead))
        }
    };
    // A fault that has had to wait asks for no cluster: only single units are sure to fit in the end.
    let reach = match decision.reach {
        reach @ Reach::Extent => reach,
        reach @ Reach::Block(_) if state.outlook().allows_sizes => reach,
        _ => Reach::Page,
    };
    fault.decision = Some(Decision { reach, ..decision });
    let outcome = match charge(parts, area, &mut state, fault, decision, urgency) {
        Ok(load) => {
            state.resident.wait(waiter);
            area.count(parts, if load.reads() { Counter::MajorFaults } else { Counter::ZeroFaults }, 1);
            Outcome::Loading(load)
        }
        Err(obstacle) => Outcome::Blocked(obstacle),
    };
    drop(state);
    ahead.inspect(|ahead| ahead.send(parts, area));
    outcome
}

/// **Decide** how much to load for a miss, and what to read ahead.
fn decide(parts: &Parts, area: &Area, state: &mut Locked<'_>, fault: &Fault) -> (Decision, Ahead) {
    let outlook = state.outlook();
    let access = fault.access();
    let State { prefetcher, resident, handles, replacer, .. } = &mut **state;
    let extent = extent_of(fault.offset);
    let is_fresh = area.backing().source().is_none() && !handles.any_in(extent.clone());
    let plan = prefetcher.plan(access, is_fresh, resident, outlook);
    let Plan { mut reach, expects_write, stream, followers, is_stray } = plan;
    if outlook.is_tight && is_stray {
        match reach {
            Reach::Extent => replacer.note_promotion(extent.start),
            _ => replacer.note_stray_miss(area.page_size() + followers.iter().map(Range::len).sum::<usize>()),
        }
    }
    if reach == Reach::Extent && (!state.may_span(&extent) || extent.end > outlook.span) {
        reach = Reach::Block(EXTENT);
    }
    let decision = Decision { reach, expects_write, streamed: stream.is_some() };
    let ahead = match stream {
        Some(progress) => Ahead::of_stream(parts, state, progress, outlook, access.time),
        None => {
            Ahead::Convoy { blocks: followers, writes: access.is_write || expects_write, time: access.time }
        }
    };
    (decision, ahead)
}

/// **Charge** for what was decided, and claim it. The caller then has it **loaded**, with [`Load::submit`].
fn charge(
    parts: &Parts,
    area: &Arc<Area>,
    state: &mut Locked<'_>,
    fault: &Fault,
    decision: Decision,
    urgency: Urgency,
) -> Result<Load, Obstacle> {
    let extent = extent_of(fault.offset);
    let page = fault.offset..fault.offset + area.page_size();
    // No load reaches further than this.
    let near = extent.start..area.span().min(page.start + EXTENT).max(page.end);
    let bounds =
        || parts.client.paged_run(page.start, near.clone()).expect("the caller has found the page paged");
    let mut is_one = false;
    let range = match decision.reach {
        Reach::Extent if Load::may_be_whole(state, &extent) == Ok(true) => extent,
        Reach::Cluster(len) => {
            prefetch::cluster(page.start..bounds().end.min(page.start + len), &state.resident)
        }
        Reach::Block(len) if state.resident.extent_at(page.start).setback.is_none() => {
            let outlook = state.outlook();
            let block =
                prefetch::block(page.clone(), len.min(outlook.largest_unit()), &bounds(), &state.resident);
            is_one = Load::may_be_one(state, outlook, &block);
            block
        }
        _ => page.clone(),
    };
    // A write says nothing certain of the other pages in its cluster.
    let is_cluster = decision.reach != Reach::Extent && !is_one && range != page;
    let is_scattered_hit =
        !decision.streamed && range.len() < EXTENT && state.handles.at(page.start).is_some_and(is_entry);
    let intent = match fault.intent {
        _ if area.backing().is_read_only() => Intent::Read,
        // It is to leave the tier, and become loose.
        Intent::Read if area.keeps_loose_pages() && is_scattered_hit => Intent::PredictedWrite,
        intent if decision.expects_write || is_cluster && intent.writes() => Intent::PredictedWrite,
        intent => intent,
    };
    let purpose = Purpose { urgency, intent, streamed: decision.streamed, marker: false, is_one };
    Load::begin(parts, area, state, range, purpose)
}

/// **Load** on this thread, which waits for the reads, and complete. The load must [run anywhere](Load::runs_anywhere).
pub fn load_here(parts: &Parts, load: Load) {
    let (read, result) = load.carry_out(parts);
    complete(parts, read, result);
}

/// **Map** what has been read, and **wake** whoever waits for it. Read-ahead ends here too.
pub fn complete(parts: &Parts, mut read: Read, result: io::Result<()>) {
    match result.and_then(|()| read.check(parts)).map(|()| read.absorb_merged(parts)) {
        Ok(true) => {
            if let Some((area, extent)) = read.extent_to_gather(parts) {
                read_ahead::hint(parts, area, extent, Intent::Read);
            }
            let (area, mut claims) = read.map(parts);
            let mut state = area.lock(parts);
            // A marker stays on standby, unless its stream has arrived.
            if claims[0].frame.is_some() && state.resident.is_awaited(&claims[0].range()) {
                drop(state);
                area.mapper(parts).attach(&mut claims[0]);
                state = area.lock(parts);
            }
            // Unlocking wakes the threads.
            claims.into_iter().for_each(|claim| state.resident.settle(claim));
        }
        Err(error) if read.is_last_resort() => read.lose(parts, &error),
        Err(error) if error.kind() == io::ErrorKind::OutOfMemory => read.abandon(parts, Setback::Refused),
        _ => read.abandon(parts, Setback::Failed),
    }
    parts.loads_in_flight.fetch_sub(1, Relaxed);
}

/// The short way, for the unit at `start`, which is in RAM or on its way: map and wake.
fn serve_minor(parts: &Parts, area: &Area, mut state: Locked<'_>, start: usize, fault: &Fault) {
    let State { resident, replacer, .. } = &mut *state;
    let is_streamed = resident.is_streamed(start);
    replacer.note_reference(resident, start);
    let claim = resident.claim(start);
    resident.wait(Waiter { offset: fault.offset, since: fault.since });
    area.count(parts, if fault.protected { Counter::WriteFaults } else { Counter::MinorFaults }, 1);
    if fault.protected
        && claim.as_ref().is_some_and(|claim| claim.bytes() <= LARGEST_CLUSTER.max(area.page_size()))
    {
        state.prefetcher.note_write_fault();
    }
    let stream = is_streamed.then(|| state.outlook()).and_then(|outlook| {
        let progress = state.prefetcher.follow(fault.access(), outlook)?;
        Some(Ahead::of_stream(parts, &mut state, progress, outlook, fault.since))
    });
    drop(state);
    stream.inspect(|stream| stream.send(parts, area));

    let Some(mut claim) = claim else { return };
    let mapper = area.mapper(parts);
    let read_only = area.backing().is_read_only();
    if read_only && fault.protected && claim.frame.is_none() {
        return refuse_write(parts, area, claim, fault);
    }
    if fault.intent.writes() && !read_only {
        let was_clean = !claim.dirty_state().is_dirty();
        mapper.make_writable(&mut claim, fault.intent);
        if was_clean {
            tiering::drop_copies(parts, area, std::slice::from_mut(&mut claim));
        }
    }
    if claim.frame.is_some() {
        mapper.attach(&mut claim);
    } else if !fault.protected {
        // Usually another thread's fault got here first.
        mapper.fill_holes_near(&mut claim, fault.offset..fault.offset + area.page_size());
    }
    area.lock(parts).resident.settle(claim);
}

/// Usually another thread's fault got to a loose page first. But it may be a hole in what was adopted as a whole extent.
fn serve_loose(parts: &Parts, area: &Area, mut state: Locked<'_>, waiter: Waiter) {
    let page = waiter.offset..waiter.offset + area.page_size();
    let claim = parts.client.pages_all(&page).then(|| state.resident.claim_loose_block(page.clone()));
    state.resident.wait(waiter);
    area.count(parts, Counter::MinorFaults, 1);
    drop(state);
    let Some(mut claim) = claim else { return };
    area.mapper(parts).fill_holes(&mut claim, page);
    area.lock(parts).resident.settle(claim);
}

/// Only C or `unsafe` code gets here. Letting the write through would lose it at the next eviction.
fn refuse_write(parts: &Parts, area: &Area, claim: Claim, fault: &Fault) {
    let message =
        format!("the program stored to a read-only region at {:#x}", area.placement().address(fault.offset));
    if claim.is_pinned() {
        die(message);
    }
    let message = format!("{message}, which raises SIGBUS; map the file writable");
    let bytes = claim.bytes();
    load::lose(parts, area, claim, Error::new(ErrorKind::InvalidInput, message));
    parts.budget.refund(bytes);
}

impl Fault {
    fn access(&self) -> Access {
        Access { offset: self.offset, is_write: self.intent.writes(), time: self.since }
    }
}
