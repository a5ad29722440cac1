//! What a recording sees of faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;

use super::requests::AreaId;
use crate::base::tuning::FAULT_LOG_LEN;
use crate::sys::lock::RwLock;
use crate::sys::lock_order::LEAF;

pub struct Access {
    pub time: u64,
    pub area: AreaId,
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
    log: RwLock<Option<Arc<FaultLog>>, LEAF>,
}

impl FaultTap {
    /// `None` if it is open already.
    pub fn open(&self) -> Option<Arc<FaultLog>> {
        let mut log = self.log.write();
        if log.is_some() {
            return None;
        }
        self.open.store(true, Relaxed);
        Some(
            log.insert(Arc::new(FaultLog { accesses: ArrayQueue::new(FAULT_LOG_LEN), missed: 0.into() }))
                .clone(),
        )
    }

    pub fn close(&self) {
        let mut log = self.log.write();
        self.open.store(false, Relaxed);
        *log = None;
    }

    pub(super) fn note(&self, time: u64, area: AreaId, page: usize, write: bool) {
        if self.open.load(Relaxed)
            && let Some(log) = &*self.log.read()
            && log.accesses.push(Access { time, area, page, write }).is_err()
        {
            log.missed.fetch_add(1, Relaxed);
        }
    }
}
