//! Gets threads out of moves that do not end.
//!
//! To move part of a huge page the kernel splits it, which it cannot do while someone holds the page.
//! Most kernels then try again for ever, deaf to signals. They look at the destination each time,
//! though, so a page put there ends the call.

use std::ops::Range;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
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
const INTERRUPT_AT: u32 = 2;
const REPORT_AT: u32 = 500;

#[derive(Default)]
pub struct Watchdog {
    state: Mutex<State>,
    roused: Condvar,
}

#[derive(Default)]
struct State {
    moves: Vec<Move>,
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
        let start = to.start;
        let mut state = lock(&self.state);
        state.moves.push(Move { to, to_frame, ticks: 0 });
        state.is_busy = true;
        let is_asleep = std::mem::take(&mut state.is_asleep);
        drop(state);
        if is_asleep {
            self.roused.notify_one();
        }
        let result = call();
        lock(&self.state).moves.retain(|other| other.to.start != start);
        result
    }

    fn run(&self, uffd: &Uffd) {
        let mut state = lock(&self.state);
        while !state.is_stopped {
            state.is_asleep = !std::mem::take(&mut state.is_busy) && state.moves.is_empty();
            let patience = if state.is_asleep { Duration::MAX } else { TICK };
            (state, _) = self.roused.wait_timeout(state, patience).unwrap_or_else(PoisonError::into_inner);
            state.moves.iter_mut().for_each(|slow| slow.tick(uffd));
        }
    }
}

impl Move {
    fn tick(&mut self, uffd: &Uffd) {
        self.ticks += 1;
        if self.to_frame && self.ticks.is_multiple_of(INTERRUPT_AT) {
            let zeros = vec![0; page_size()];
            // SAFETY: this fills only a page that the move has not reached, and the mover frees it.
            let obstruct = |page| unsafe { uffd.copy(page, &zeros, false) }.is_ok();
            let _ = self.to.clone().step_by(zeros.len()).any(obstruct);
        }
        if self.ticks == REPORT_AT {
            report(
                "the kernel has spent seconds moving a page, and threads that need it wait; pin buffers that \
                 a pipe or a socket still refers to, or set PAGETIDE_DISABLE=page-move",
            );
        }
    }
}

/// Runs a watchdog until it is dropped.
pub struct WatchdogThread {
    watchdog: Arc<Watchdog>,
    handle: Option<JoinHandle<()>>,
}

impl WatchdogThread {
    pub fn start(watchdog: Arc<Watchdog>, uffd: Arc<Uffd>) -> std::io::Result<Self> {
        let theirs = watchdog.clone();
        Ok(Self { watchdog, handle: Some(thread::spawn("pagetide-watch", move || theirs.run(&uffd))?) })
    }
}

impl Drop for WatchdogThread {
    fn drop(&mut self) {
        lock(&self.watchdog.state).is_stopped = true;
        self.watchdog.roused.notify_one();
        self.handle.take().map(JoinHandle::join);
    }
}
