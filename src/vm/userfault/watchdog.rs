//! Gets threads out of moves that do not end.
//!
//! To move part of a huge page the kernel splits it, which it cannot do while someone holds the page.
//! Most kernels then try again for ever, deaf to signals. They look at the destination each time,
//! though, so a page put there ends the call.
//!
//! Putting it there can block in turn, behind a fork that waits for the move. So one thread does that,
//! and another keeps time and speaks up. Our own changes to the address space would block it likewise,
//! so they and moves into frames keep out of each other's way.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::calls::Calls;
use crate::base::tuning::{WATCHDOG_REPORT_TICKS, WATCHDOG_TICK};
use crate::sys::kernel::Role;
use crate::sys::lock::Monitor;
use crate::sys::lock_order::LEAF;
use crate::sys::memory::page_size;
use crate::sys::process::report;
use crate::sys::sched::Thread;
use crate::sys::thread::{self, Inside};

/// The first tick may come at once.
const INTERRUPT_EVERY: u32 = 2;

pub struct Watchdog {
    shared: Arc<Shared>,
    threads: Vec<Thread>,
}

#[derive(Default)]
struct Shared {
    state: Monitor<State, LEAF>,
    /// Apart from the state, since its waiters come and go with every move and the threads must sleep.
    gate: Monitor<Gate, LEAF>,
}

#[derive(Default)]
struct State {
    moves: Vec<Move>,
    /// The destination of the move that is being interrupted, which may not end meanwhile.
    interrupting: Option<Range<usize>>,
    /// A move has begun since the last tick.
    is_busy: bool,
    is_asleep: bool,
    is_stopped: bool,
}

struct Move {
    to: Range<usize>,
    role: Role,
    ticks: u32,
}

/// Remappings do not exclude each other: an `mremap` waits for a handler, which may be mapping a frame.
#[derive(Default)]
struct Gate {
    waiting_moves: usize,
    moves_into_frames: usize,
    remappings: usize,
}

impl Watchdog {
    pub fn start(calls: Arc<Calls>) -> io::Result<Self> {
        let mut watchdog = Self { shared: Arc::default(), threads: Vec::new() };
        let timer = watchdog.shared.clone();
        let interrupter = watchdog.shared.clone();
        watchdog.threads.push(thread::spawn("pagetide-watch", move || timer.keep_time())?);
        watchdog.threads.push(thread::spawn("pagetide-watch", move || interrupter.interrupt_moves(&calls))?);
        Ok(watchdog)
    }

    /// Runs `call`, which moves pages to `to`. If that is a frame, a page of zeros may appear in it.
    pub fn watch<T>(&self, to: Range<usize>, role: Role, call: impl FnOnce() -> T) -> T {
        let Shared { state, gate } = &*self.shared;
        if role == Role::Frames {
            gate.lock().waiting_moves += 1;
            let mut gate = gate.lock_when(Duration::MAX, |gate| gate.remappings == 0);
            (gate.waiting_moves, gate.moves_into_frames) =
                (gate.waiting_moves - 1, gate.moves_into_frames + 1);
        }
        let was_asleep = {
            let mut state = state.lock();
            state.moves.push(Move { to: to.clone(), role, ticks: 0 });
            state.is_busy = true;
            std::mem::take(&mut state.is_asleep)
        };
        if was_asleep {
            state.notify();
        }
        let result = call();
        let may_end = |state: &State| state.interrupting.as_ref() != Some(&to);
        state.lock_when(Duration::MAX, may_end).moves.retain(|other| other.to != to);
        if role == Role::Frames {
            gate.lock().moves_into_frames -= 1;
            gate.notify();
        }
        result
    }

    /// Runs `call`, which changes the address space, while no move may need interrupting.
    ///
    /// One that `yields` lets waiting moves go first, so that a stream of them cannot stop eviction. A handler
    /// must not yield.
    pub fn remap<T>(&self, yields: bool, call: impl FnOnce() -> T) -> T {
        let gate = &self.shared.gate;
        gate.lock_when(Duration::MAX, |gate| !yields || gate.waiting_moves == 0).remappings += 1;
        drop(gate.lock_when(Duration::MAX, |gate| gate.moves_into_frames == 0));
        let result = call();
        gate.lock().remappings -= 1;
        gate.notify();
        result
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _inside = Inside::enter();
        self.shared.state.lock().is_stopped = true;
        self.shared.state.notify();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

impl Shared {
    fn keep_time(&self) {
        loop {
            drop(self.state.lock_when(Duration::MAX, |state| !state.is_asleep || state.is_stopped));
            let mut state = self.state.lock_when(WATCHDOG_TICK, |state| state.is_stopped);
            let State { moves, interrupting, is_busy, is_asleep, is_stopped: false } = &mut *state else {
                return;
            };
            *is_asleep = !std::mem::take(is_busy) && moves.is_empty();
            for slow in moves {
                slow.ticks += 1;
                let is_due = slow.role == Role::Frames && slow.ticks.is_multiple_of(INTERRUPT_EVERY);
                if is_due && interrupting.is_none() {
                    *interrupting = Some(slow.to.clone());
                    self.state.notify();
                }
                if slow.ticks == WATCHDOG_REPORT_TICKS {
                    report(
                        "the kernel has spent seconds moving a huge page that it holds for I/O, and threads \
                         wait for it; pin such buffers, or set PAGETIDE_DISABLE=huge-pages",
                    );
                }
            }
        }
    }

    fn interrupt_moves(&self, calls: &Calls) {
        let zeros = vec![0u8; page_size()];
        let from = zeros.as_ptr() as usize..zeros.as_ptr() as usize + zeros.len();
        let is_called = |state: &State| state.interrupting.is_some() || state.is_stopped;
        let next = || self.state.lock_when(Duration::MAX, is_called).interrupting.clone();
        while let Some(frame) = next() {
            // SAFETY: this fills only a page that the move has not reached, and the mover frees it.
            let fill = |page| unsafe { calls.copy(page, from.clone(), false) }.is_ok();
            let _ = frame.step_by(zeros.len()).any(fill);
            self.state.lock().interrupting = None;
            self.state.notify();
        }
    }
}
