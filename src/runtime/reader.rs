//! The thread that reads ahead and loads whole extents. It is not tied to a CPU, so its checking and
//! clearing run beside the program instead of in its place.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::arrivals::Arrivals;
use super::lookout::Pulse;
use super::polling::Polling;
use crate::base::EXTENT;
use crate::base::tuning::{
    BLOCKED_RETRY, MOST_BYTES_READ, MOST_LOADS, MOST_READ_AHEADS, MOST_SKIPPED, SMALL_READ,
};
use crate::engine::load::{Load, Obstacle, Read};
use crate::engine::read_ahead::{ReadAheadJob, Step};
use crate::engine::{Engine, fault};
use crate::store::Doorbell;
use crate::store::queue::Jobs;

/// Lets the evictor wake the reader when that waits for memory, and only then.
pub struct MemoryWait {
    is_waiting: AtomicBool,
    doorbell: Arc<Doorbell>,
}

impl MemoryWait {
    pub fn new(doorbell: Arc<Doorbell>) -> Self {
        Self { is_waiting: false.into(), doorbell }
    }

    pub fn note_progress(&self) {
        if self.is_waiting.load(SeqCst) {
            self.doorbell.ring();
        }
    }
}

struct Reader<'a> {
    engine: &'a Engine,
    polling: Polling,
    memory: &'a MemoryWait,
    jobs: Jobs<Read>,
    read_ahead: VecDeque<ReadAheadJob>,
    small: &'a Arrivals,
    large: VecDeque<(Read, io::Result<()>)>,
    bytes_in_flight: usize,
}

pub fn run(
    engine: &Engine,
    jobs: Jobs<Read>,
    polling: Polling,
    memory: &MemoryWait,
    small: &Arrivals,
    mut pulse: Pulse,
    stop: &AtomicBool,
) {
    let mut reader = Reader {
        engine,
        polling,
        memory,
        jobs,
        read_ahead: Default::default(),
        small,
        large: Default::default(),
        bytes_in_flight: 0,
    };
    while !stop.load(SeqCst) {
        // The disk gets its next requests before anything is checked and mapped.
        reader.collect();
        engine.faults().loads().for_each(|load| reader.submit(load));
        let is_blocked = reader.read_ahead();
        // What has arrived makes way for more read-ahead, even if a handler completes it.
        if !reader.collect()
            && reader.large.is_empty()
            && small.is_empty()
            && (reader.jobs.pending() == 0 || !reader.polling.pause(true))
        {
            pulse.rest(&mut reader.jobs, |jobs| jobs.wait(None, is_blocked.then_some(BLOCKED_RETRY)));
        }
        small.complete(engine.parts(), MOST_LOADS);
        let mut finished = 0;
        while finished < EXTENT
            && let Some((read, result)) = reader.large.pop_front()
        {
            finished += read.bytes();
            fault::complete(engine.parts(), read, result);
        }
        pulse.note_round(&reader.jobs);
    }
}

impl Reader<'_> {
    /// Returns whether any read has come back.
    fn collect(&mut self) -> bool {
        let pending = self.jobs.pending();
        while let Some((mut read, result)) = self.jobs.finished() {
            if result.is_ok() {
                read.note_arrival(self.engine.parts());
            }
            self.bytes_in_flight -= read.bytes();
            if read.is_large() { self.large.push_back((read, result)) } else { self.small.add(read, result) }
        }
        self.jobs.pending() < pending
    }

    fn submit(&mut self, load: Load) {
        if load.bytes() < SMALL_READ && load.reads() {
            self.polling.extend();
        }
        self.bytes_in_flight += load.bytes();
        load.submit(self.engine.parts(), &mut self.jobs);
    }

    /// Begins as many loads as may be in flight. Returns whether a job is blocked.
    fn read_ahead(&mut self) -> bool {
        let parts = self.engine.parts();
        let room = MOST_READ_AHEADS.saturating_sub(self.read_ahead.len());
        self.read_ahead.extend(parts.read_ahead.drain().take(room).map(ReadAheadJob::new));
        // Set before trying, so that memory freed meanwhile rings the bell.
        self.memory.is_waiting.store(!self.read_ahead.is_empty(), SeqCst);
        let mut skipped = 0;
        let mut loads = Vec::new();
        while self.bytes_in_flight < MOST_BYTES_READ
            && self.jobs.pending() < MOST_LOADS
            && skipped < MOST_SKIPPED
        {
            let Some(job) = self.read_ahead.get_mut(skipped) else { break };
            match job.step(parts, self.engine.areas(), &mut loads) {
                Step::Advanced if job.is_hint() => {
                    let job = self.read_ahead.remove(skipped);
                    self.read_ahead.extend(job);
                }
                Step::Advanced => {}
                Step::Over => drop(self.read_ahead.remove(skipped)),
                Step::Blocked(Obstacle::Budget) => skipped = MOST_SKIPPED,
                Step::Blocked(_) => skipped += 1,
            }
            loads.drain(..).for_each(|load| self.submit(load));
        }
        if skipped == 0 {
            self.memory.is_waiting.store(false, SeqCst);
        }
        skipped > 0 || parts.read_ahead.waiting() > 0
    }
}
