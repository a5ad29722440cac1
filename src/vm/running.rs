//! Counts the program's threads that may touch its memory at any instant, so that pages can be filled where they are.
//!
//! A page must appear in one step. Filling it while it is inaccessible takes a descriptor and several calls. But while no
//! thread runs, nobody can see the steps. A thread *rests* while it waits for a page, or sleeps in a system call whose
//! memory is pinned and present. Once all rest, a [`Standstill`] keeps them so until it is dropped.
//!
//! The count and the standstill are one word. So either a thread is counted first, and no standstill begins until it
//! rests again, or it sees the standstill and waits for its end.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::base::tuning::SIGNAL_DELAY;
use crate::sys::futex;

const STANDSTILL: u32 = 1 << 31;

#[derive(Default)]
pub struct Running(AtomicU32);

/// While this lasts, none of the program's threads touches a page that is absent. Its holder may take the engine's
/// locks, since a thread that waits for it holds none of those.
pub struct Standstill<'a>(&'a Running);

impl Running {
    /// Counts a thread, and returns once that may touch memory.
    #[inline]
    pub fn enter(&self) {
        if self.0.fetch_add(1, SeqCst) & STANDSTILL != 0 {
            self.wait_for_end();
        }
    }

    #[cold]
    fn wait_for_end(&self) {
        loop {
            let word = self.0.load(SeqCst);
            if word & STANDSTILL == 0 {
                return;
            }
            futex::wait(&self.0, word, SIGNAL_DELAY);
        }
    }

    #[inline]
    pub fn leave(&self) {
        self.0.fetch_sub(1, SeqCst);
    }

    /// `None` if a thread runs, or someone else has a standstill.
    pub fn try_standstill(&self) -> Option<Standstill<'_>> {
        self.0.compare_exchange(0, STANDSTILL, SeqCst, SeqCst).ok().map(|_| Standstill(self))
    }
}

impl Drop for Standstill<'_> {
    fn drop(&mut self) {
        let word = &self.0.0;
        if word.fetch_and(!STANDSTILL, SeqCst) != STANDSTILL {
            futex::wake(futex::ANY, word, i32::MAX);
        }
    }
}
