//! Clears the soft-dirty bits now and then. That is process-wide, so whoever clears them first reads them
//! for every pager.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use crate::base::tuning::{CHORE_SPACING, LEAST_CLEARING_PERIOD};
use crate::engine::Engine;
use crate::sys::lock::{Mutex, MutexGuard};
use crate::sys::lock_order::LEAF;
use crate::sys::sched::{now, yield_now};

static TRACKING: Mutex<Vec<Weak<Engine>>, LEAF> = Mutex::new(Vec::new());
static NEXT_CLEARING: AtomicU64 = AtomicU64::new(0);

/// Gives up in the end, since a fork may have left the lock held for ever and only hints are at stake.
fn tracking() -> Option<MutexGuard<'static, Vec<Weak<Engine>>, LEAF>> {
    for _ in 0..10_000 {
        if let Some(engines) = TRACKING.try_lock() {
            return Some(engines);
        }
        yield_now();
    }
    None
}

pub fn track(engine: &Arc<Engine>) {
    if let Some(mut engines) = engine.soft_dirty().and_then(|_| tracking()) {
        engines.retain(|engine| engine.strong_count() > 0);
        engines.push(Arc::downgrade(engine));
    }
}

pub fn refresh(engine: &Engine) {
    let Some((bits, start)) = engine.soft_dirty().map(|bits| (bits, now())) else { return };
    if start >= NEXT_CLEARING.load(Relaxed) {
        let engines = tracking().map(|engines| engines.clone()).unwrap_or_default();
        let ours = engines.iter().filter_map(Weak::upgrade).filter(|engine| engine.enter().is_ok());
        ours.for_each(|engine| engine.collect_dirty_bits());
        bits.clear();
        NEXT_CLEARING.store(now() + LEAST_CLEARING_PERIOD.max(CHORE_SPACING * (now() - start)), Relaxed);
    }
}
