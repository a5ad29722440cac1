//! What one thread asks of another. A request names its area by id, and is void once that has gone.

use std::ops::Range;
use std::sync::Arc;

use crossbeam_queue::SegQueue;

use super::ticket::Ticket;
use crate::prefetch::Walk;
use crate::store::Doorbell;
use crate::table::Intent;

pub type AreaId = u64;

/// Requests for one thread, and the bell that wakes it.
pub struct Inbox<T> {
    queue: SegQueue<T>,
    doorbell: Arc<Doorbell>,
}

impl<T> Inbox<T> {
    pub fn new(doorbell: Arc<Doorbell>) -> Self {
        Self { queue: SegQueue::new(), doorbell }
    }

    pub fn send(&self, request: T) {
        self.queue.push(request);
        self.doorbell.ring();
    }

    /// Leaves a request for whenever the thread is next awake.
    pub fn leave(&self, request: T) {
        self.queue.push(request);
    }

    pub fn drain(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.queue.pop())
    }

    pub fn waiting(&self) -> usize {
        self.queue.len()
    }
}

/// Ranges that the reader should load when it can.
pub struct ReadAhead {
    pub area: AreaId,
    pub walk: Walk,
    pub bounds: Range<usize>,
    pub reason: Reason,
    pub intent: Intent,
    pub made: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// The program has asked.
    Hint,
    Stream {
        number: u32,
        marker_every: usize,
    },
    Convoy,
}

/// A range that the evictor should write out or evict.
pub struct RangeRequest {
    pub area: AreaId,
    pub task: Task,
    pub range: Range<usize>,
    pub ticket: Option<Ticket>,
    pub not_before: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Evict every unit that overlaps the range.
    PageOut,
    /// Evict the units that lie within the range and are not busy.
    Retire,
    /// Write the range to the source.
    Flush,
    /// Write the units that are known to be dirty to the source.
    WriteBack,
    /// Write the units that are known to be dirty to wherever eviction would.
    Clean,
}

impl RangeRequest {
    /// One that nobody waits for, to start at once.
    pub fn new(area: AreaId, task: Task, range: Range<usize>) -> Self {
        Self { area, task, range, ticket: None, not_before: 0 }
    }
}
