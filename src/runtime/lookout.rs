//! Speaks up when one of a pager's threads is stuck.
//!
//! In a program that links the library, those threads use the program's global allocator, and run its policies. So a
//! thread that faults can be holding a lock that they need: a signal handler that has interrupted `malloc` holds an
//! arena's. Nothing can serve such a fault. The lookout takes no lock and allocates nothing, so it can still say so.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Instant;

use crate::base::tuning::{LOOKOUT_REPORT_TICKS, LOOKOUT_TICK};
use crate::store::queue::Jobs;
use crate::sys::futex;
use crate::sys::process::print_line;
use crate::sys::sched::Thread;
use crate::sys::thread;

const STUCK: &str = "pagetide: one of the pager's threads has been stuck for ten seconds, and faults wait for it; \
                     unless the store is that slow, a faulting thread holds a lock that it needs: pin what a signal \
                     handler touches if that can interrupt the allocator, and let no policy take the program's locks\n";

// What the lookout is doing. It sleeps on this word.
const STARTING: u32 = 0;
const WATCHING: u32 = 1;
const ASLEEP: u32 = 2;
const STOPPED: u32 = 3;

/// One thread's signs of life.
#[derive(Default)]
struct Signs {
    beats: AtomicU64,
    is_resting: AtomicBool,
}

/// A thread's means to give them.
pub struct Pulse {
    signs: Arc<Signs>,
    state: Arc<AtomicU32>,
    jobs_ended: u64,
}

impl Pulse {
    /// Ends a round of the thread's loop. One in which it has only gone on waiting for its jobs is no progress, since
    /// the thread that carries them out may be the one that is stuck.
    pub fn note_round<T>(&mut self, jobs: &Jobs<T>) {
        let has_ended_job = std::mem::replace(&mut self.jobs_ended, jobs.ended()) != jobs.ended();
        if has_ended_job || jobs.pending() == 0 {
            self.signs.beats.fetch_add(1, Relaxed);
        }
    }

    /// Runs `wait`, which may take any time if the thread has no jobs.
    pub fn rest<T>(&self, jobs: &mut Jobs<T>, wait: impl FnOnce(&mut Jobs<T>)) {
        self.signs.is_resting.store(jobs.pending() == 0, SeqCst);
        wait(jobs);
        // The lookout says that it is asleep before it looks at this, so one of us sees what the other has done.
        self.signs.is_resting.store(false, SeqCst);
        if self.state.load(SeqCst) == ASLEEP && change(&self.state, ASLEEP, WATCHING) {
            futex::wake(futex::ANY, &self.state, 1);
        }
    }
}

fn change(state: &AtomicU32, from: u32, to: u32) -> bool {
    state.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
}

#[derive(Default)]
pub struct Lookout {
    state: Arc<AtomicU32>,
    watched: Vec<Watched>,
    thread: Option<Thread>,
}

struct Watched {
    signs: Arc<Signs>,
    beats_seen: u64,
    /// Ticks are counted, not time, so that a process that was stopped does not seem stuck.
    silent_ticks: u32,
}

impl Lookout {
    /// For one more thread, before `start`.
    pub fn new_pulse(&mut self) -> Pulse {
        let signs = Arc::<Signs>::default();
        self.watched.push(Watched { signs: signs.clone(), beats_seen: 0, silent_ticks: 0 });
        Pulse { signs, state: self.state.clone(), jobs_ended: 0 }
    }

    pub fn start(&mut self) -> io::Result<()> {
        let state = self.state.clone();
        let mut watched = std::mem::take(&mut self.watched);
        self.thread = Some(thread::spawn("pagetide-look", move || watch(&state, &mut watched))?);
        // A thread allocates as it starts, so it must be past that before the program can fault.
        while self.state.load(SeqCst) == STARTING {
            futex::wait_in(futex::ANY, &self.state, STARTING);
        }
        Ok(())
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        self.state.store(STOPPED, SeqCst);
        futex::wake(futex::ANY, &self.state, 1);
        let _ = thread.join();
    }
}

fn watch(state: &AtomicU32, watched: &mut [Watched]) {
    state.store(WATCHING, SeqCst);
    futex::wake(futex::ANY, state, 1);
    while change(state, WATCHING, ASLEEP) {
        if watched.iter().all(|thread| thread.signs.is_resting.load(SeqCst)) {
            futex::wait_in(futex::ANY, state, ASLEEP);
        }
        change(state, ASLEEP, WATCHING);
        wait_for_tick(state);
        // The others soon get stuck behind the first, and need no line of their own.
        if watched.iter_mut().map(Watched::tick).max() == Some(LOOKOUT_REPORT_TICKS) {
            print_line(STUCK);
        }
    }
}

/// The C library's `setuid` signals every thread, which ends a wait early.
fn wait_for_tick(state: &AtomicU32) {
    let start = Instant::now();
    while let Some(left) = LOOKOUT_TICK.checked_sub(start.elapsed())
        && state.load(SeqCst) == WATCHING
    {
        futex::wait(state, WATCHING, left);
    }
}

impl Watched {
    /// Returns for how many ticks the thread has been stuck.
    fn tick(&mut self) -> u32 {
        let beats = self.signs.beats.load(Relaxed);
        let is_well = beats != self.beats_seen || self.signs.is_resting.load(SeqCst);
        self.beats_seen = beats;
        self.silent_ticks = if is_well { 0 } else { self.silent_ticks + 1 };
        self.silent_ticks
    }
}
