//! How far a job may overdraw when nobody can give any more credit, where the kernel would kill it for too much.
//!
//! Accounts err on the high side, so the supervisor may measure that there is more than the room. Beyond that a process
//! waits for others to end, as many small ones do. They could all be stuck halfway, so the last of the memory goes to
//! one at a time. If none ends, the job is left to its fate, as it would be without us.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crate::base::MILLISECOND;
use crate::base::tuning::{FAVOUR, LONGEST_OVERDRAFT_WAIT, OVERDRAFT_PATIENCE, OVERDRAFT_WARNING};
use crate::sys::sched::now;

/// All zeros is a new one, which lets anyone overdraw at once.
#[repr(C)]
pub struct Ceiling {
    /// What the sum of the accounts may come to, or zero if nothing is killed for more.
    most: AtomicUsize,
    /// When a process last had some of the last of it, in milliseconds, and in the low bits its account's number.
    favoured: AtomicU64,
    /// When an account was last closed.
    ended_at: AtomicU64,
    is_reached: AtomicBool,
    /// A process has waited in vain, so that others need not.
    is_broken: AtomicBool,
}

/// The nanoseconds since the time in `favoured`.
fn since(favoured: u64) -> u64 {
    now().abs_diff((favoured >> u16::BITS) * MILLISECOND)
}

impl Ceiling {
    /// For the supervisor. `None` if no limit kills.
    pub fn set(&self, most: Option<usize>) {
        self.most.store(most.map_or(0, |most| most.max(1)), SeqCst);
    }

    /// Whether a process has waited here for long since the job last had credit to spare.
    pub fn is_reached(&self) -> bool {
        self.is_reached.load(SeqCst)
    }

    /// For the supervisor, which has found that the job has.
    pub fn note_relieved(&self) {
        self.is_reached.store(false, SeqCst);
        self.is_broken.store(false, SeqCst);
    }

    /// Whether the last of the memory has lately gone to some process, so that the reserve is not there.
    pub fn has_spent_reserve(&self) -> bool {
        let favoured = self.favoured.load(SeqCst);
        favoured != 0 && since(favoured) < OVERDRAFT_PATIENCE
    }

    pub(super) fn note_ending(&self) {
        self.ended_at.store(now(), SeqCst);
    }

    /// Whether the sum of the accounts may be `total` for the sake of account `number`. The `last` of it is for one only.
    pub(super) fn allows(&self, total: usize, last: usize, number: usize) -> bool {
        let most = self.most.load(SeqCst);
        most == 0
            || self.is_broken.load(SeqCst)
            || total + last <= most
            || total <= most && self.favour(number)
    }

    /// Makes account `number` the favoured one, unless another still is.
    fn favour(&self, number: usize) -> bool {
        let time = now() / MILLISECOND;
        let take = |favoured: u64| {
            let is_own = favoured as u16 == number as u16;
            (favoured == 0 || is_own || since(favoured) >= FAVOUR)
                .then_some(time << u16::BITS | number as u64)
        };
        self.favoured.fetch_update(SeqCst, SeqCst, take).is_ok()
    }

    /// For a request that has been refused since `refused_at`.
    pub(super) fn note_refusal(&self, refused_at: u64) {
        self.is_reached.fetch_or(now() > refused_at + OVERDRAFT_WARNING, SeqCst);
        let hope = refused_at.max(self.ended_at.load(SeqCst)) + OVERDRAFT_PATIENCE;
        if now() > hope.min(refused_at + LONGEST_OVERDRAFT_WAIT) {
            self.is_broken.store(true, SeqCst);
        }
    }
}
