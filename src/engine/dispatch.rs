//! Gets each fault to a thread that can serve it, and keeps those that must wait for memory.

use std::collections::VecDeque;
use std::sync::Arc;

use super::area::Area;
use super::fault::{self, Decision, Fault, Outcome};
use super::fault_tap::FaultTap;
use super::hit::{self, Attempt};
use super::load::{Load, Obstacle};
use super::parts::Parts;
use super::reclaim;
use super::registry::Registry;
use super::requests::Inbox;
use super::write_back::PlannedWriteBack;
use crate::base::stats::Counter;
use crate::budget::Urgency;
use crate::prefetch::Reach;
use crate::store::Doorbell;
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;
use crate::sys::sched::now;
use crate::table::{Intent, Waiter};
use crate::vm::{Standstill, Trap};

pub struct Dispatcher {
    tap: FaultTap,
    /// For the reader.
    loads: Inbox<Load>,
    /// For the evictor to submit.
    writes: Inbox<PlannedWriteBack>,
    /// For the evictor, oldest first.
    stalled: Mutex<VecDeque<Fault>, LEAF>,
}

/// The faults that are still stalled.
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    pub any: bool,
    /// Some wait for memory.
    pub is_short: bool,
}

fn urgency(parts: &Parts, usual: Urgency, now: u64) -> Urgency {
    if parts.write_errors.allows_overdraft(now) { Urgency::Overdraft } else { usual }
}

impl Dispatcher {
    pub(super) fn new(reader: Arc<Doorbell>, evictor: Arc<Doorbell>) -> Self {
        Self {
            tap: FaultTap::default(),
            loads: Inbox::new(reader),
            writes: Inbox::new(evictor),
            stalled: Mutex::default(),
        }
    }

    pub fn tap(&self) -> &FaultTap {
        &self.tap
    }

    /// The loads that the reader is to submit.
    pub fn loads(&self) -> impl Iterator<Item = Load> {
        self.loads.drain()
    }

    /// The writes that the evictor is to submit.
    pub fn writes(&self) -> impl Iterator<Item = PlannedWriteBack> {
        self.writes.drain()
    }

    /// Serves a trap, as far as a small load that is left for the calling handler to submit.
    /// See [`fault::hear`] for `since`.
    pub fn handle(&self, parts: &Parts, areas: &Registry, trap: Trap, since: u64) -> Option<Load> {
        let (area, mut fault) = fault::hear(parts, areas, &self.tap, trap, since)?;
        let waiter = Waiter { offset: fault.offset, since };
        let mut attempt = hit::serve(parts, &area, waiter, None);
        if attempt == Attempt::NoRoom && reclaim::evict_directly(parts, &area, &mut &self.writes) {
            attempt = hit::serve(parts, &area, waiter, None);
        }
        match attempt {
            Attempt::Served => {
                parts.regulation.note_miss();
                return None;
            }
            // No guess is to be made for it.
            Attempt::NoRoom => fault.decision = Some(Decision::of(Reach::Page)),
            Attempt::Declined => {}
        }
        let urgency = urgency(parts, Urgency::Fault, fault.since);
        match fault::serve(parts, &area, &mut fault, urgency) {
            Outcome::Loading(load) if !load.is_large() => return Some(load),
            outcome => self.pass_on(parts, &area, fault, outcome),
        }
        None
    }

    /// As `handle`, for a thread that has no queue: it waits for a small load itself.
    pub fn handle_here(&self, parts: &Parts, areas: &Registry, trap: Trap) {
        match self.handle(parts, areas, trap, now()) {
            Some(load) if load.runs_anywhere() => fault::load_here(parts, load),
            Some(load) => self.loads.send(load),
            None => {}
        }
    }

    /// Has a thread that lacks the pager's descriptors serve its own trap, if that is a hit. Returns whether it has.
    pub fn try_in_place(&self, parts: &Parts, area: &Area, trap: Trap, standstill: &Standstill<'_>) -> bool {
        // Only a handler can wake the evictor, which runs the controller too.
        if parts.regulation.is_asleep() || parts.evictor.is_asleep() && parts.budget.deficit(false) > 0 {
            return false;
        }
        let since = now();
        let offset = trap.address - area.placement().address(0);
        let offset = offset - offset % area.page_size();
        parts.token.note_fault(trap.thread, (area.id(), offset), false, since);
        hit::serve(parts, area, Waiter { offset, since }, Some(standstill)) == Attempt::Served
    }

    /// Does what a fault at `offset` would, for the engine's own sake, and does not wait for it.
    pub(super) fn demand(
        &self,
        parts: &Parts,
        area: &Arc<Area>,
        offset: usize,
        intent: Intent,
        reach: Reach,
    ) {
        let decision = Some(Decision::of(reach));
        let mut fault =
            Fault { area: area.id(), offset, since: now(), thread: 0, intent, protected: false, decision };
        let outcome = fault::serve(parts, area, &mut fault, Urgency::Fault);
        self.pass_on(parts, area, fault, outcome);
    }

    fn pass_on(&self, parts: &Parts, area: &Area, fault: Fault, outcome: Outcome) {
        match outcome {
            Outcome::Served => {}
            Outcome::Loading(load) => self.loads.send(load),
            Outcome::Blocked(_) => {
                let mut stalled = self.stalled.lock();
                // Each signal makes a waiting thread fault anew.
                let key = |fault: &Fault| (fault.thread, fault.area, fault.offset);
                if !stalled.iter().any(|other| key(other) == key(&fault)) {
                    stalled.push_back(fault);
                    area.count(parts, Counter::Stalls, 1);
                }
                drop(stalled);
                parts.evictor.ring();
            }
        }
    }

    /// Serves the stalled faults that now can be: the token's holder first, then the oldest.
    pub fn retry_stalled(&self, parts: &Parts, areas: &Registry) -> Backlog {
        let mut faults = std::mem::take(&mut *self.stalled.lock());
        // Only a fault that is left here can have made memory short.
        if faults.is_empty() {
            return Backlog::default();
        }
        let holder =
            parts.token.holder().and_then(|holder| faults.iter().position(|fault| fault.thread == holder));
        if let Some(first) = holder.and_then(|index| faults.remove(index)) {
            faults.push_front(first);
        }
        let urgency = urgency(parts, Urgency::Oldest, now());
        let mut out_of_budget = false;
        let mut is_short = false;
        faults.retain_mut(|fault| {
            let Some(area) = areas.get(fault.area) else { return false };
            if out_of_budget {
                return true;
            }
            if !area.lock(parts).is_paused() {
                parts.token.note_fault(fault.thread, (fault.area, fault.offset), true, now());
            }
            match fault::serve(parts, &area, fault, urgency) {
                Outcome::Blocked(obstacle) => {
                    out_of_budget = obstacle == Obstacle::Budget;
                    is_short |= obstacle != Obstacle::Paused;
                    return true;
                }
                outcome => self.pass_on(parts, &area, *fault, outcome),
            }
            false
        });
        parts.budget.set_faults_waiting(out_of_budget);
        parts.token.reserve_for_stalled(is_short);
        let mut stalled = self.stalled.lock();
        faults.append(&mut stalled);
        *stalled = faults;
        Backlog { any: !stalled.is_empty(), is_short }
    }
}
