//! The thread that keeps memory free, and does whatever else is not urgent enough for a handler.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use swapfile::Queue;

use super::errand::{Errand, Step};
use super::lull::LullWatch;
use super::reclaim::{Effort, MOST_WRITES, Reclaimer};
use super::regulate::Regulator;
use super::stall::Backlog;
use super::write_back::WriteBack;
use super::{Engine, MILLISECOND};
use crate::error::{Error, ErrorKind};
use crate::sys::process::now;
use crate::sys::thread::never_preempt;

/// How often to look again at what no doorbell announces: a claim given back, a pause or turn ending.
const POLL: u64 = MILLISECOND;
/// Finding nothing to evict for this long is reported.
const STARVATION: u64 = 2_000 * MILLISECOND;
/// After this long without work, spare memory and disk go back to the system.
const IDLE: u64 = 1_000 * MILLISECOND;

struct Evictor<'a> {
    engine: &'a Engine,
    queue: Queue<WriteBack>,
    reclaimer: Reclaimer,
    errands: Vec<Errand>,
    backlog: Backlog,
    lulls: LullWatch,
    starving_since: Option<u64>,
    tidy_at: Option<u64>,
    /// When to wake if nothing happens first.
    alarm: u64,
}

pub fn run(engine: &Engine, queue: Queue<WriteBack>, stop: &AtomicBool) {
    never_preempt();
    let (reclaimer, errands, backlog, lulls) = Default::default();
    let mut evictor = Evictor {
        engine,
        queue,
        reclaimer,
        errands,
        backlog,
        lulls,
        starving_since: None,
        tidy_at: None,
        alarm: 0,
    };
    let mut regulator = Regulator::new(engine);
    while !stop.load(SeqCst) {
        evictor.alarm = regulator.run_if_due(engine).unwrap_or(u64::MAX);
        if evictor.work() {
            evictor.tidy_at = Some(now() + IDLE);
        } else {
            evictor.rest();
        }
    }
}

impl Evictor<'_> {
    /// Does one round of everything. Returns whether anything moved.
    fn work(&mut self) -> bool {
        let engine = self.engine;
        let mut moved = false;
        while let Some((job, result)) = self.queue.finished() {
            job.finish(result);
            moved = true;
        }
        let urgent = self.backlog.short || engine.frames.is_over_budget();
        let effort = self.reclaimer.round(engine, &mut self.queue, urgent);
        self.watch_for_starvation(effort, urgent);
        moved |= effort == Effort::Progress;
        moved |= self.run_errands();
        self.alarm = self.alarm.min(self.lulls.run_if_due(engine, &mut self.queue));
        self.backlog = engine.retry_stalled();
        moved |= engine.frames.prepare();
        if moved && engine.reader_blocked.load(SeqCst) {
            engine.reader.ring();
        }
        // A fault that has just been refused may have raised the amount to evict.
        moved || self.backlog.short && !urgent
    }

    fn run_errands(&mut self) -> bool {
        self.errands.extend(std::iter::from_fn(|| self.engine.errands.pop()));
        let (mut moved, time) = (false, if self.errands.is_empty() { 0 } else { now() });
        self.errands.retain_mut(|errand| {
            if errand.not_before > time {
                self.alarm = self.alarm.min(errand.not_before);
                return true;
            }
            if self.queue.pending() >= MOST_WRITES {
                return true;
            }
            let step = errand.step(&mut self.queue);
            moved |= step != Step::Blocked;
            self.alarm = self.alarm.min(time + POLL / 4);
            step != Step::Over
        });
        moved
    }

    /// Threads that wait for memory that cannot be freed must not do so in silence.
    fn watch_for_starvation(&mut self, effort: Effort, urgent: bool) {
        let (engine, trouble) = (self.engine, &self.engine.trouble);
        if effort != Effort::Fruitless || !urgent {
            self.starving_since = None;
            if effort <= Effort::Fruitless && !urgent {
                trouble.note_calm();
            }
            return;
        }
        trouble.note_starving();
        let since = *self.starving_since.get_or_insert_with(now);
        if self.queue.pending() > 0 || engine.loads_in_flight.load(Relaxed) > 0 {
            self.starving_since = None;
        } else if now() - since > STARVATION && !trouble.is_active() {
            let message = "nothing can be evicted, because the kernel has the pages pinned for I/O or the program \
                           has locked or protected them; release some or raise the budget";
            trouble.raise(&Error::new(ErrorKind::Budget, message));
        }
    }

    fn rest(&mut self) {
        let (engine, time) = (self.engine, now());
        if self.tidy_at.take_if(|&mut due| due <= time).is_some() {
            engine.frames.release_warm();
            engine.swap.trim();
        }
        let unsettled =
            engine.trouble.is_active() || engine.frames.is_over_budget() || self.reclaimer.has_work();
        let poll = if self.backlog.any { Some(POLL) } else { unsettled.then_some(10 * POLL) };
        let alarm =
            [Some(self.alarm), self.tidy_at, poll.map(|poll| time + poll)].into_iter().flatten().min();
        let timeout = alarm.filter(|&alarm| alarm < u64::MAX).map(|alarm| alarm.saturating_sub(time));
        self.queue.wait(None, timeout.map(Duration::from_nanos));
    }
}
