//! Keeps a pager and its slot in the control block in step.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use crate::base::tuning::{BUSY_REPORTS, IDLE, IDLE_REPORTS};
use crate::budget::{Grant, Throttle};
use crate::control_block::{Figures, LEAST_GRANT, Slot};
use crate::engine::Engine;
use crate::process::ProcessClient;
use crate::sys::sched::now;
use crate::sys::thread::spawn;

/// What the supervisor gives, or what the pinned pages take if that is more.
pub struct Granted {
    pub slot: &'static Slot,
    pub client: ProcessClient,
    pub throttle: &'static Throttle,
}

impl Grant for Granted {
    fn request(&self, bytes: usize) {
        self.slot.grant.store(bytes, SeqCst);
    }

    fn renew(&self) -> usize {
        let pinned = self.client.pinned_bytes();
        self.slot.grant.load(SeqCst).max(LEAST_GRANT + pinned + pinned / 2)
    }

    fn throttle(&self) -> Option<&Throttle> {
        Some(self.throttle)
    }
}

pub fn figures(engine: &Engine) -> Figures {
    let parts = engine.parts();
    let stats = engine.stats(None);
    let budget = parts.budget.size();
    Figures {
        name: [0; 32],
        budget,
        overhead: budget.saturating_sub(parts.budget.steady_capacity()),
        footprint: parts.budget.footprint() + parts.frames.warm_bytes(),
        resident: stats.resident_bytes as usize,
        working_set: stats.working_set_bytes as usize,
        stored: (stats.stored_bytes + stats.compressed_bytes.saturating_sub(stats.compressed_ram_bytes))
            as usize,
        faults: stats.faults(),
        bytes_read: stats.bytes_read,
        bytes_written: stats.bytes_written,
        waited: parts.waited.nanoseconds(),
        tier: [stats.compressed_bytes, stats.compressed_ram_bytes, stats.decompressed_bytes],
    }
}

/// Publishes the figures and follows the grant from now on. `lock` keeps the slot.
pub fn keep(engine: Arc<Engine>, slot: &'static Slot, lock: Option<File>, process: &str) -> io::Result<()> {
    let mut name = [0; 32];
    let len = process.len().min(name.len());
    name[..len].copy_from_slice(&process.as_bytes()[..len]);
    let work = move || {
        let _lock = lock;
        let parts = engine.parts();
        let mut last = Figures::default();
        let mut changed_at = 0;
        loop {
            let sequence = slot.futex.sequence();
            let before = parts.budget.size();
            let figures = Figures { name, ..figures(&engine) };
            if std::mem::replace(&mut last, figures) != figures {
                slot.publish(figures);
                changed_at = now();
            }
            parts.budget.renew();
            if parts.budget.size() != before {
                parts.frames.fit_budget();
                parts.evictor.ring();
                continue;
            }
            slot.futex.wait(sequence, if now() - changed_at < IDLE { BUSY_REPORTS } else { IDLE_REPORTS });
        }
    };
    spawn("pagetide-share", work).map(drop)
}
