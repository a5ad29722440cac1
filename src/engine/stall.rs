//! Faults that wait for memory, and the turn that guarantees their progress.
//!
//! One instruction can need four pages at once. With more threads than frames, each thread could
//! lose one page while it waits for the next, for ever. So one thread at a time has the turn: its
//! faults go first, and their pages are not evicted. A fifth page shows that it has got past an
//! instruction, and the turn passes to the thread that has waited longest.

use std::collections::VecDeque;
use std::sync::{Mutex, Weak};

use super::fault::{Fault, Outcome};
use super::frames::Urgency;
use super::load::Obstacle;
use super::{Area, Engine, MILLISECOND, lock};
use crate::stats::Counter;
use crate::sys::process::now;

const PAGES_PER_INSTRUCTION: usize = 4;
/// A thread that has not faulted for this long since it was woken has got what it needed.
const TURN_TIMEOUT: u64 = 20 * MILLISECOND;
/// The turn outlasts a slow read, but not a fault that is never woken because its region has gone.
const LONGEST_WAIT: u64 = 10_000 * MILLISECOND;

#[derive(Default)]
pub struct Stalls(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    faults: VecDeque<(Weak<Area>, Fault)>,
    /// Some faults wait for memory, so the next turn is theirs.
    short: bool,
    holder: u32,
    /// The holder's pages, as area and offset.
    pages: Vec<(u64, usize)>,
    /// The one of them that it waits for.
    awaited: Option<(u64, usize)>,
    expires: u64,
}

impl Waiting {
    /// Counts a fault towards the holder's turn, or gives its thread the turn if that is free.
    fn note(&mut self, area: &Area, fault: &Fault, now: u64, may_take: bool) {
        let page = (area.id, fault.offset);
        if fault.thread == self.holder
            && self.pages.len() == PAGES_PER_INSTRUCTION
            && !self.pages.contains(&page)
        {
            self.expires = 0;
        }
        if now >= self.expires {
            self.pages.clear();
            self.awaited = None;
            self.holder = if may_take { fault.thread } else { 0 };
        }
        if fault.thread == self.holder && self.holder != 0 {
            (self.awaited, self.expires) = (Some(page), now + LONGEST_WAIT);
            if !self.pages.contains(&page) {
                self.pages.push(page);
            }
        }
    }
}

impl Stalls {
    /// Takes note of a new fault.
    pub fn note(&self, area: &Area, fault: &Fault) {
        let mut waiting = lock(&self.0);
        let may_take = !waiting.short;
        waiting.note(area, fault, fault.since, may_take);
    }

    /// Takes note that the faults at `offset` are being woken.
    pub fn note_woken(&self, area: &Area, offset: usize, now: u64) {
        let mut waiting = lock(&self.0);
        if waiting.awaited.take_if(|page| *page == (area.id, offset)).is_some() {
            waiting.expires = now + TURN_TIMEOUT;
        }
    }

    /// The offsets in `area` that must stay mapped for the thread that has the turn.
    pub fn spared(&self, area: &Area) -> Vec<usize> {
        let waiting = lock(&self.0);
        let pages = waiting.pages.iter().filter(|(id, _)| *id == area.id && now() < waiting.expires);
        pages.map(|&(_, offset)| offset).collect()
    }
}

impl Area {
    /// Leaves a blocked fault for the evictor to serve.
    pub(super) fn stall(&self, fault: Fault) {
        let mut waiting = lock(&self.engine.stalls.0);
        // Each signal makes a waiting thread fault anew.
        let is_same = |(area, other): &(Weak<Area>, Fault)| {
            (other.thread, other.offset) == (fault.thread, fault.offset) && area.ptr_eq(&self.this)
        };
        if !waiting.faults.iter().any(is_same) {
            waiting.faults.push_back((self.this.clone(), fault));
            self.count(Counter::Stalls, 1);
        }
        drop(waiting);
        self.engine.evictor.ring();
    }
}

/// What is left after [`Engine::retry_stalled`].
#[derive(Clone, Copy, Default)]
pub struct Backlog {
    pub any: bool,
    /// Some fault waits for memory.
    pub short: bool,
}

impl Engine {
    /// Serves the stalled faults that now can be, oldest first.
    pub(super) fn retry_stalled(&self) -> Backlog {
        let mut faults = {
            let mut waiting = lock(&self.stalls.0);
            if waiting.faults.is_empty() && !waiting.short {
                return Backlog::default();
            }
            let mut faults = std::mem::take(&mut waiting.faults);
            let holder =
                faults.iter().position(|(_, fault)| fault.thread == waiting.holder && fault.thread != 0);
            if let Some(first) = holder.and_then(|index| faults.remove(index)) {
                faults.push_front(first);
            }
            faults
        };
        let urgency = if self.trouble.allows_overdraft(now()) { Urgency::Overdraft } else { Urgency::Oldest };
        let (mut out_of_budget, mut short) = (false, false);
        faults.retain_mut(|(area, fault)| {
            let Some(area) = area.upgrade() else { return false };
            if out_of_budget {
                return true;
            }
            if !area.is_paused() {
                lock(&self.stalls.0).note(&area, fault, now(), true);
            }
            match area.serve(fault, urgency) {
                Outcome::Served => {}
                Outcome::Loading(load) => self.send_to_reader(load),
                Outcome::Blocked(obstacle) => {
                    out_of_budget = obstacle == Obstacle::Budget;
                    short |= obstacle != Obstacle::Paused;
                    return true;
                }
            }
            false
        });
        self.frames.set_faults_waiting(out_of_budget);
        let mut waiting = lock(&self.stalls.0);
        faults.append(&mut waiting.faults);
        (waiting.faults, waiting.short) = (faults, short);
        Backlog { any: !waiting.faults.is_empty(), short }
    }
}
