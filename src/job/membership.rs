//! How a process is connected to its job.

use std::fs::File;
use std::io;
use std::sync::atomic::Ordering::SeqCst;

use crate::control_block::{ControlBlock, Directions, Slot};

/// It is the same in a forked child.
#[derive(Clone, Copy)]
pub struct Membership {
    /// The job's, or else one of the process's own.
    pub control_block: &'static ControlBlock,
    /// Where the job's control block is.
    pub directions: &'static Directions,
    /// Why that is out of reach, as when the supervisor has ended.
    pub estrangement: Option<&'static io::Error>,
}

impl Membership {
    /// Whether a process that could page `young` bytes is to start.
    pub(super) fn is_tight(&self, young: usize) -> bool {
        match self.estrangement {
            None => self.control_block.is_tight.load(SeqCst),
            Some(_) => young > self.directions.limit / 2,
        }
    }

    /// Whether a supervisor divides one limit among the processes.
    pub(super) fn shares_limit(&self) -> bool {
        self.control_block.is_divided() && self.control_block.is_supervised()
    }

    /// A slot, and the file that keeps it.
    pub(super) fn take_slot(&self) -> io::Result<(&'static Slot, File)> {
        if let Some(cause) = self.estrangement {
            return Err(io::Error::other(cause.to_string()));
        }
        let file = self.directions.open()?;
        Ok((self.control_block.take_slot(&file)?, file))
    }
}
