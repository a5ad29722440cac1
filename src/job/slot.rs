//! Keeps a pager and its slot in the control block in step.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::SeqCst;

use crate::base::tuning::{BUSY_REPORTS, IDLE, IDLE_REPORTS, SUPERVISION_LAPSE, UNSETTLED_REPORTS};
use crate::budget::{Fixed, Grant};
use crate::control_block::{ControlBlock, Figures, Slot};
use crate::engine::Engine;
use crate::process::Keeper;
use crate::sys::sched::now;
use crate::sys::thread::spawn;

/// The size that the keeper has asked for, and the supervisor's load control.
pub struct Granted {
    size: Fixed,
    slot: &'static Slot,
}

impl Granted {
    pub fn new(slot: &'static Slot) -> Self {
        Self { size: Fixed::default(), slot }
    }
}

impl Grant for Granted {
    fn request(&self, bytes: usize) {
        self.size.request(bytes);
    }

    fn renew(&self) -> usize {
        self.size.renew()
    }

    fn is_suspended(&self) -> bool {
        let until = self.slot.suspended_until.load(SeqCst);
        // A process in another time namespace may find the time far ahead.
        until != 0 && until.wrapping_sub(now()) <= SUPERVISION_LAPSE
    }
}

fn figures(engine: &Engine) -> Figures {
    let parts = engine.parts();
    let stats = engine.stats(None);
    let budget = parts.budget.size();
    Figures {
        name: [0; 32],
        budget,
        overhead: budget.saturating_sub(parts.budget.steady_capacity()) + parts.budget.prepaid(),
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

/// Publishes the figures and takes the keeper's steps from now on. `lock` keeps the slot.
pub fn keep(
    mut keeper: Keeper,
    control_block: &'static ControlBlock,
    slot: &'static Slot,
    lock: Option<File>,
    process: &str,
) -> io::Result<()> {
    let mut name = [0; 32];
    let len = process.len().min(name.len());
    name[..len].copy_from_slice(&process.as_bytes()[..len]);
    let work = move || {
        let _lock = lock;
        let bell = &keeper.account().bell;
        let mut last = Figures::default();
        let mut changed_at = 0;
        loop {
            let sequence = bell.sequence();
            let target = Some(slot.target.load(SeqCst)).filter(|&it| it > 0 && control_block.is_supervised());
            let is_unsettled = keeper.step(target);
            let figures = Figures { name, ..figures(keeper.engine()) };
            if std::mem::replace(&mut last, figures) != figures {
                slot.publish(figures);
                changed_at = now();
            }
            let patience = match now() - changed_at < IDLE {
                true if is_unsettled => UNSETTLED_REPORTS,
                false if !is_unsettled => IDLE_REPORTS,
                _ => BUSY_REPORTS,
            };
            bell.wait(sequence, patience);
        }
    };
    spawn("pagetide-share", work).map(drop)
}
