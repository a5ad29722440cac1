//! Why a pager cannot evict, while it cannot, and what it does about that.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::base::error::{Error, ErrorKind};
use crate::base::settings::OnWriteError;
use crate::base::tuning::{ERROR_EPISODE, ERROR_QUIET, WRITE_RETRY};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;
use crate::sys::process::{die, report};
use crate::sys::sched::now;

pub struct WriteErrors {
    response: OnWriteError,
    current: Mutex<Option<Error>, LEAF>,
    last_raised: AtomicU64,
    overdraft_until: AtomicU64,
}

/// `remedy` is told whether the place is full.
pub fn cannot_write<'a>(place: &str, cause: &std::io::Error, remedy: impl Fn(bool) -> &'a str) -> Error {
    let error = |is_full| Error::io(format_args!("cannot write to {place}"), cause, remedy(is_full));
    error(error(false).kind() == ErrorKind::StorageFull)
}

impl WriteErrors {
    pub fn new(response: OnWriteError) -> Self {
        Self { response, current: Mutex::new(None), last_raised: 0.into(), overdraft_until: 0.into() }
    }

    pub fn current(&self) -> Option<Error> {
        self.current.lock().clone()
    }

    pub fn is_active(&self) -> bool {
        self.current.lock().is_some()
    }

    pub fn raise(&self, error: &Error) {
        let last = self.last_raised.swap(now(), Relaxed);
        let was_active = self.current.lock().replace(error.clone()).is_some();
        let consequence = match self.response {
            OnWriteError::Abort => die(error),
            _ if was_active || last > 0 && now() - last < ERROR_EPISODE => return,
            OnWriteError::ExceedBudget => "pages stay in RAM, above the budget if need be",
            OnWriteError::Wait => "pages stay in RAM, and threads that need more wait",
        };
        report(format_args!("{error}. Until then {consequence}"));
    }

    /// The evictor has found nothing that it can evict. Only that lets faults past the budget.
    pub fn note_starving(&self) {
        if self.response == OnWriteError::ExceedBudget && self.is_active() {
            self.overdraft_until.store(now() + WRITE_RETRY, Relaxed);
        }
    }

    pub fn allows_overdraft(&self, now: u64) -> bool {
        now < self.overdraft_until.load(Relaxed)
    }

    /// The evictor has nothing left to do.
    pub fn note_calm(&self) {
        if now() - self.last_raised.load(Relaxed) > ERROR_QUIET {
            *self.current.lock() = None;
        }
    }
}
