//! Lets a thread wait for work that others do, in any number of pieces.

use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::tuning::SIGNAL_DELAY;
use crate::sys::lock::Monitor;
use crate::sys::lock_order::LEAF;
use crate::sys::thread::Inside;

#[derive(Default)]
struct Outcome {
    is_over: bool,
    error: Option<Error>,
}

/// Goes with each piece of the work, which is over when the last copy is dropped.
#[derive(Clone)]
pub struct Ticket(Arc<Open>);

struct Open(Arc<Monitor<Outcome, LEAF>>);

pub struct Completion(Arc<Monitor<Outcome, LEAF>>);

impl Ticket {
    pub fn issue() -> (Self, Completion) {
        let outcome = Arc::new(Monitor::default());
        (Self(Arc::new(Open(outcome.clone()))), Completion(outcome))
    }

    pub fn fail(&self, error: Error) {
        self.0.0.lock().error = Some(error);
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.lock().is_over = true;
        self.0.notify();
    }
}

impl Completion {
    /// Waits for the end of the work, and returns its last error.
    pub fn wait(self, inside: &Inside) -> Result<()> {
        while !self.0.lock_when(SIGNAL_DELAY, |outcome| outcome.is_over).is_over {
            inside.admit_signals();
        }
        self.0.lock().error.take().map_or(Ok(()), Err)
    }
}
