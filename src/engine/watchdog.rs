//! Gets threads out of moves that do not end.
//!
//! To move part of a huge page the kernel splits it, which it cannot do while someone holds the page.
//! Most kernels then try again for ever, deaf to signals. They look at the destination each time,
//! though, so a page put there ends the call.
//!
//! Putting it there can block in turn, behind a fork that waits for the move. So one thread does that,
//! and another keeps time and speaks up.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use super::lock;
use crate::sys::probe::page_size;
use crate::sys::process::report;
use crate::sys::thread;
use crate::sys::uffd::Uffd;

/// Ten times what moving an extent page by page takes.
const TICK: Duration = Duration::from_millis(10);
/// The first tick may come at once.
const INTERRUPT_EVERY: u32 = 2;
const REPORT_AT: u32 = 500;

#[derive(Default)]
pub struct Watchdog {
    state: Mutex<State>,
    roused: Condvar,
    interruptions: Condvar,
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
    to_frame: bool,
    ticks: u32,
}

impl Watchdog {
    /// Runs `call`, which moves pages to `to`. If that is a frame, a page of zeros may appear in it.
    pub fn watch<T>(&self, to: Range<usize>, to_frame: bool, call: impl FnOnce() -> T) -> T {
        let mut state = lock(&self.state);
        state.moves.push(Move { to: to.clone(), to_frame, ticks: 0 });
        state.is_busy = true;
        let is_asleep = std::mem::take(&mut state.is_asleep);
        drop(state);
        if is_asleep {
            self.roused.notify_one();
        }
        let result = call();
        self.lock_when(|state| state.interrupting.as_ref() != Some(&to)).moves.retain(|other| other.to != to);
        result
    }

    fn lock_when(&self, ready: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let state = self.interruptions.wait_while(lock(&self.state), |state| !ready(state));
        state.unwrap_or_else(PoisonError::into_inner)
    }

    fn keep_time(&self) {
        let mut state = lock(&self.state);
        while !state.is_stopped {
            state.is_asleep = !std::mem::take(&mut state.is_busy) && state.moves.is_empty();
            let patience = if state.is_asleep { Duration::MAX } else { TICK };
            (state, _) = self.roused.wait_timeout(state, patience).unwrap_or_else(PoisonError::into_inner);
            let State { moves, interrupting, .. } = &mut *state;
            for slow in moves {
                slow.ticks += 1;
                if slow.to_frame && slow.ticks.is_multiple_of(INTERRUPT_EVERY) && interrupting.is_none() {
                    *interrupting = Some(slow.to.clone());
                    self.interruptions.notify_all();
                }
                if slow.ticks == REPORT_AT {
                    report(
                        "the kernel has spent seconds moving a huge page that it holds for I/O, and threads \
                         wait for it; pin such buffers, or set PAGETIDE_DISABLE=huge-pages",
                    );
                }
            }
        }
    }

    fn interrupt_moves(&self, uffd: &Uffd) {
        let zeros = vec![0; page_size()];
        let next =
            || self.lock_when(|state| state.interrupting.is_some() || state.is_stopped).interrupting.clone();
        while let Some(frame) = next() {
            // SAFETY: this fills only a page that the move has not reached, and the mover frees it.
            let _ = frame.step_by(zeros.len()).any(|page| unsafe { uffd.copy(page, &zeros, false) }.is_ok());
            lock(&self.state).interrupting = None;
            self.interruptions.notify_all();
        }
    }
}

/// Run a watchdog until they are dropped.
pub struct WatchdogThreads {
    watchdog: Arc<Watchdog>,
    handles: Vec<JoinHandle<()>>,
}

impl WatchdogThreads {
    pub fn start(watchdog: &Arc<Watchdog>, uffd: Arc<Uffd>) -> io::Result<Self> {
        let (timer, interrupter) = (watchdog.clone(), watchdog.clone());
        let mut threads = Self { watchdog: watchdog.clone(), handles: Vec::new() };
        threads.handles.push(thread::spawn("pagetide-watch", move || timer.keep_time())?);
        threads.handles.push(thread::spawn("pagetide-watch", move || interrupter.interrupt_moves(&uffd))?);
        Ok(threads)
    }
}

impl Drop for WatchdogThreads {
    fn drop(&mut self) {
        lock(&self.watchdog.state).is_stopped = true;
        self.watchdog.roused.notify_all();
        self.watchdog.interruptions.notify_all();
        self.handles.drain(..).for_each(|handle| drop(handle.join()));
    }
}
