//! Keeps a forked child away from its parent's regions.
//!
//! The child does not inherit a region's mapping. Its next `mmap` could land in the gap, though, and
//! an old pointer would then read someone else's bytes. So the child fills each gap at once.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Once;

use super::lock::{Mutex, MutexGuard};
use super::lock_order::FORK_GUARDED;
use super::memory::{self, Mapping};

type Ranges = BTreeMap<usize, usize>;

static GUARDED: Mutex<Ranges, FORK_GUARDED> = Mutex::new(BTreeMap::new());

thread_local! {
    static HELD_ACROSS_FORK: Cell<Option<MutexGuard<'static, Ranges, FORK_GUARDED>>> = const { Cell::new(None) };
}

/// A mapping whose addresses raise `SIGSEGV` in a forked child.
pub struct GuardedMapping(Mapping);

impl GuardedMapping {
    pub fn new(mapping: Mapping) -> Self {
        install_fork_hooks();
        guarded().insert(mapping.range().start, mapping.range().end);
        Self(mapping)
    }

    pub fn range(&self) -> Range<usize> {
        self.0.range()
    }
}

impl Drop for GuardedMapping {
    fn drop(&mut self) {
        guarded().remove(&self.range().start);
    }
}

/// Hooks that are registered after this call run before these in the parent, and after them in the child.
pub fn install_fork_hooks() {
    static HOOKS: Once = Once::new();
    // SAFETY: the hooks are plain functions that live as long as the process.
    HOOKS.call_once(|| unsafe {
        libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
    });
}

fn guarded() -> MutexGuard<'static, Ranges, FORK_GUARDED> {
    GUARDED.lock_without_switch()
}

extern "C" fn before() {
    HELD_ACROSS_FORK.set(Some(guarded()));
}

extern "C" fn in_parent() {
    HELD_ACROSS_FORK.take();
}

extern "C" fn in_child() {
    if let Some(ranges) = HELD_ACROSS_FORK.take() {
        for (&start, &end) in ranges.iter() {
            let _ = memory::occupy(&(start..end));
        }
    }
}
