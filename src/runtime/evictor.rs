//! The thread that keeps memory free, and does whatever else is not urgent enough for a handler.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use super::lookout::Pulse;
use super::reader::MemoryWait;
use super::soft_dirty;
use crate::base::error::{Error, ErrorKind};
use crate::base::tuning::{IDLE, STALL_POLL, STARVATION, UNSETTLED_POLL, URGENT_POLL};
use crate::control::Replacement;
use crate::engine::dispatch::Backlog;
use crate::engine::range_job::{RangeJob, Step};
use crate::engine::reclaim::{Effort, Reclaimer};
use crate::engine::regulator::Regulator;
use crate::engine::write_back::{self, WriteBack, Writer};
use crate::engine::{Engine, Parts};
use crate::store::queue::Jobs;
use crate::sys::sched::now;

struct Evictor<'a> {
    engine: &'a Engine,
    parts: &'a Parts,
    jobs: Jobs<WriteBack>,
    reclaimer: Reclaimer<'a>,
    range_jobs: Vec<RangeJob>,
    backlog: Backlog,
    starving_since: Option<u64>,
    tidy_at: Option<u64>,
    /// When to wake if nothing happens first.
    alarm: u64,
}

pub fn run(
    engine: &Engine,
    jobs: Jobs<WriteBack>,
    replacement: Replacement,
    reader: &MemoryWait,
    mut pulse: Pulse,
    stop: &AtomicBool,
) {
    let parts = engine.parts();
    let reclaimer = Reclaimer::new(parts, engine.areas(), replacement);
    let mut evictor = Evictor {
        engine,
        parts,
        jobs,
        reclaimer,
        range_jobs: Default::default(),
        backlog: Default::default(),
        starving_since: Default::default(),
        tidy_at: Default::default(),
        alarm: 0,
    };
    let mut regulator = Regulator::new(parts, engine.areas());
    while !stop.load(SeqCst) {
        if regulator.due().is_some_and(|due| due <= now()) {
            regulator.tick();
            soft_dirty::refresh(engine);
        }
        evictor.alarm = regulator.due().unwrap_or(u64::MAX);
        if evictor.work(reader) {
            evictor.tidy_at = Some(now() + IDLE);
        } else {
            evictor.rest(&pulse);
        }
        pulse.note_round(&evictor.jobs);
    }
}

impl Evictor<'_> {
    /// Does one round of everything. Returns whether to do another at once.
    fn work(&mut self, reader: &MemoryWait) -> bool {
        let parts = self.parts;
        // This comes first, so that nothing is evicted or written while dead blocks take up room.
        parts.storage.release_deferred();
        for planned in self.engine.faults().writes() {
            self.jobs.write(planned);
        }
        let mut moved = false;
        while let Some((job, result)) = self.jobs.finished() {
            job.finish(parts, result);
            moved = true;
        }
        let urgent = self.backlog.is_short || parts.budget.is_exceeded();
        let effort = self.reclaimer.round(&mut self.jobs, urgent);
        self.watch_for_starvation(effort, urgent);
        moved |= effort == Effort::Progress;
        moved |= self.step_range_jobs();
        self.backlog = self.engine.faults().retry_stalled(parts, self.engine.areas());
        if moved {
            reader.note_progress();
        }
        // A fault that has just been refused may have raised the amount to evict.
        moved || self.backlog.is_short && !urgent
    }

    fn step_range_jobs(&mut self) -> bool {
        self.range_jobs.extend(self.parts.range_jobs.drain().map(RangeJob::new));
        let mut moved = false;
        let time = if self.range_jobs.is_empty() { 0 } else { now() };
        self.range_jobs.retain_mut(|job| {
            if job.not_before() > time {
                self.alarm = self.alarm.min(job.not_before());
                return true;
            }
            if write_back::must_wait(self.parts, &self.jobs) {
                return true;
            }
            let step = job.step(self.parts, self.engine.areas(), self.engine.faults(), &mut self.jobs);
            moved |= step != Step::Blocked;
            self.alarm = self.alarm.min(time + URGENT_POLL.as_nanos() as u64);
            step != Step::Over
        });
        moved
    }

    /// Threads that wait for memory that cannot be freed must not do so in silence.
    fn watch_for_starvation(&mut self, effort: Effort, urgent: bool) {
        let errors = &self.parts.write_errors;
        if effort != Effort::Fruitless || !urgent {
            self.starving_since = None;
            if effort <= Effort::Fruitless && !urgent {
                errors.note_calm();
            }
            return;
        }
        errors.note_starving();
        let since = *self.starving_since.get_or_insert_with(now);
        if self.jobs.pending() > 0 || self.parts.loads_in_flight.load(Relaxed) > 0 {
            self.starving_since = None;
        } else if now() - since > STARVATION && !errors.is_active() {
            let message = "nothing can be evicted, because the kernel has the pages pinned for I/O or the program \
                           has locked or protected them; release some or raise the budget";
            errors.raise(&Error::new(ErrorKind::Budget, message));
        }
    }

    fn rest(&mut self, pulse: &Pulse) {
        let parts = self.parts;
        let time = now();
        if self.tidy_at.take_if(|&mut due| due <= time).is_some() {
            parts.frames.release_warm();
            parts.storage.trim();
        }
        let is_unsettled =
            parts.write_errors.is_active() || parts.budget.is_exceeded() || self.reclaimer.has_work();
        let poll = if self.backlog.any { Some(STALL_POLL) } else { is_unsettled.then_some(UNSETTLED_POLL) };
        let alarm =
            [Some(self.alarm), self.tidy_at, poll.map(|poll| time + poll)].into_iter().flatten().min();
        let timeout = alarm.filter(|&alarm| alarm < u64::MAX).map(|alarm| alarm.saturating_sub(time));
        pulse.rest(&mut self.jobs, |jobs| jobs.wait(None, timeout.map(Duration::from_nanos)));
    }
}
