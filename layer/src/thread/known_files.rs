//! Descriptors that a thread has found to be of some kind, so that it need not ask the kernel before each call.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Counts the calls after which a descriptor may name another file.
#[unsafe(link_section = ".data.written")]
static GENERATION: AtomicU64 = AtomicU64::new(1);

pub fn forget_all() {
    GENERATION.fetch_add(1, SeqCst);
}

/// Each thread has its own, since threads need not share their descriptors. An entry has the generation that it holds for.
#[derive(Default)]
pub struct KnownFiles([Cell<(u64, usize)>; 32]);

impl KnownFiles {
    /// What `ask` says, unless `fd` is among them. It joins them if that is `None`.
    pub fn unless_among<T>(&self, fd: usize, ask: impl FnOnce() -> Option<T>) -> Option<T> {
        let entry = &self.0[fd % self.0.len()];
        let current = (GENERATION.load(SeqCst), fd);
        if entry.get() == current {
            return None;
        }
        let answer = ask();
        if answer.is_none() {
            entry.set(current);
        }
        answer
    }
}
