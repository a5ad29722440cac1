//! What a recording sees of the engine: each fault, and each area's standing with the controller.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, RwLock};

use crossbeam_queue::ArrayQueue;

use super::fault::Fault;
use super::{Area, Engine};
use crate::stats::Counter;
use crate::sys::process::now;

/// About a third of a second of the fastest faulting, in a megabyte.
const BACKLOG: usize = 26_000;

pub struct Access {
    pub time: u64,
    pub area: u64,
    pub page: usize,
    pub write: bool,
}

/// Faults that have not been written out yet.
pub struct FaultLog {
    pub accesses: ArrayQueue<Access>,
    /// Faults that found the log full. A handler never waits for it.
    pub missed: AtomicU64,
}

#[derive(Default)]
pub struct FaultTap {
    /// Spares the handlers the lock while nothing is recorded.
    open: AtomicBool,
    log: RwLock<Option<Arc<FaultLog>>>,
}

impl FaultTap {
    /// `None` if it is open already.
    pub fn open(&self) -> Option<Arc<FaultLog>> {
        let mut log = self.log.write().unwrap_or_else(PoisonError::into_inner);
        if log.is_some() {
            return None;
        }
        self.open.store(true, Relaxed);
        Some(log.insert(Arc::new(FaultLog { accesses: ArrayQueue::new(BACKLOG), missed: 0.into() })).clone())
    }

    pub fn close(&self) {
        let mut log = self.log.write().unwrap_or_else(PoisonError::into_inner);
        self.open.store(false, Relaxed);
        *log = None;
    }

    pub(super) fn note(&self, area: &Area, fault: &Fault) {
        if self.open.load(Relaxed)
            && let Some(log) = &*self.log.read().unwrap_or_else(PoisonError::into_inner)
        {
            let page = fault.offset / area.engine.block_size;
            let access = Access { time: fault.since, area: area.id, page, write: fault.change.is_dirty() };
            if log.accesses.push(access).is_err() {
                log.missed.fetch_add(1, Relaxed);
            }
        }
    }
}

/// An area at one moment, in bytes.
pub struct Standing {
    pub area: u64,
    pub allowance: usize,
    pub resident: usize,
    pub working_set: usize,
    /// Since the area was made.
    pub loaded: u64,
    pub paused: bool,
}

impl Engine {
    pub fn standings(&self) -> Vec<Standing> {
        let standing = |area: &Arc<Area>| {
            let state = area.lock();
            Standing {
                area: area.id,
                allowance: area.gauges.allowance.load(Relaxed),
                resident: state.table.totals().resident,
                working_set: state.regulated.working_set,
                loaded: area.counters.get(Counter::Loaded),
                paused: state.regulated.paused_until > now(),
            }
        };
        let mut standings: Vec<_> = self.areas().iter().map(standing).collect();
        standings.sort_by_key(|standing| standing.area);
        standings
    }
}
