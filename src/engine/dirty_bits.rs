//! The soft-dirty tracker: reads the kernel's bits into the tables, and clears them.
//!
//! The bits are only a hint for the policy. A store between reading and clearing is missed, and so is
//! one to a page that was mapped since the last clearing, because mapping sets the bit as well.
//! The comparison at eviction catches both.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use super::{Area, Engine, MILLISECOND};
use crate::sys::process::now;
use crate::table::{Change, extent_of};

/// Clearing walks all of the process's page tables, and makes its next store to each page fault.
const LEAST_PERIOD: u64 = 50 * MILLISECOND;

/// Clearing is process-wide, so whoever clears first reads the bits for every pager.
static TRACKING: Mutex<Vec<Weak<Engine>>> = Mutex::new(Vec::new());
static LAST_CLEARED: AtomicU64 = AtomicU64::new(0);
static NEXT_CLEARING: AtomicU64 = AtomicU64::new(0);

/// Gives up in the end, since a fork may have left the lock held for ever and only hints are at stake.
fn tracking() -> Option<MutexGuard<'static, Vec<Weak<Engine>>>> {
    (0..10_000).find_map(|_| TRACKING.try_lock().inspect_err(|_| std::thread::yield_now()).ok())
}

impl Engine {
    pub(super) fn track_dirty_bits(self: &Arc<Self>) {
        if let Some(mut engines) = self.soft_dirty.as_ref().and_then(|_| tracking()) {
            engines.retain(|engine| engine.strong_count() > 0);
            engines.push(Arc::downgrade(self));
        }
    }

    pub(super) fn refresh_dirty_bits(&self) {
        let start = now();
        let Some(bits) = self.soft_dirty.as_ref().filter(|_| start >= NEXT_CLEARING.load(Relaxed)) else {
            return;
        };
        let engines = tracking().map(|engines| engines.clone()).unwrap_or_default();
        for engine in engines.iter().filter_map(Weak::upgrade).filter(|engine| engine.process == self.process)
        {
            engine.areas().iter().for_each(|area| area.collect_dirty_bits());
        }
        let clearing = now();
        if bits.clear().is_ok() {
            LAST_CLEARED.store(clearing, Relaxed);
        }
        NEXT_CLEARING.store(now() + LEAST_PERIOD.max(10 * (now() - start)), Relaxed);
    }
}

impl Area {
    pub(super) fn collect_dirty_bits(&self) {
        let Some(bits) = self.engine.soft_dirty.as_ref().filter(|_| !self.protects()) else { return };
        let (cleared, mut cursor) = (LAST_CLEARED.load(Relaxed), 0);
        loop {
            let mut state = self.lock();
            let next =
                state.table.units_in(cursor..self.capacity()).next().map(|(start, _)| extent_of(start));
            let Some(extent) = next.filter(|_| !state.closed) else { return };
            let candidates = state.table.units_in(extent.clone());
            let mut candidates = candidates
                .filter(|(_, unit)| unit.is_mapped() && unit.change == Change::Unseen && unit.stamp < cleared)
                .peekable();
            if candidates.peek().is_some()
                && let Ok(written) = bits.written(self.address(extent.start), extent.len())
            {
                let page = extent.len() / written.len();
                let is_written = |start: usize, len| {
                    written[(start - extent.start) / page..][..len / page].contains(&true)
                };
                let dirty = candidates.filter(|(start, unit)| is_written(*start, unit.bytes()));
                let dirty: Vec<_> = dirty.map(|(start, _)| start).collect();
                dirty.into_iter().for_each(|start| state.table.mark_written(start));
            }
            cursor = extent.end;
        }
    }
}
