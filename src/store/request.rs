//! The parts of a job.

use std::io;

use swapfile::Transfer;

pub type Call = Box<dyn FnOnce() -> io::Result<()> + Send>;

pub enum Request {
    /// A read or write of a file.
    Transfer(Transfer),
    /// Moves this many bytes in some other way, on a thread that may block.
    Call(usize, Call),
    /// A read from another machine.
    Fetch(Fetch),
}

/// Consecutive blocks of one value.
#[derive(Clone, Copy)]
pub struct Fetch {
    pub value: u64,
    /// The index of the first block in the value.
    pub first: usize,
    pub address: usize,
    pub bytes: usize,
}

/// Carries out fetches, all of a call's in one round trip.
pub trait Fetcher: Send + Sync {
    /// With `haste` it fails rather than wait for a server that is in trouble.
    ///
    /// # Safety
    /// The fetches' buffers must be valid and otherwise unused.
    unsafe fn fetch(&self, fetches: &[Fetch], haste: bool) -> io::Result<()>;
}

impl Request {
    /// Carries it out on this thread. Its store or source must be one that [runs anywhere](super::Store::runs_anywhere).
    ///
    /// # Safety
    /// Its buffers must be valid, and those being read into otherwise unused.
    pub unsafe fn run(self) -> io::Result<()> {
        match self {
            // SAFETY: the caller vouches for the buffers.
            Self::Transfer(transfer) => unsafe { swapfile::Request::from(transfer).run() },
            Self::Call(_, call) => call(),
            Self::Fetch(_) => unreachable!("only a queue makes fetches"),
        }
    }

    /// How many bytes it moves to or from a device.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Transfer(transfer) => transfer.bytes(),
            Self::Call(bytes, _) | Self::Fetch(Fetch { bytes, .. }) => *bytes,
        }
    }
}

impl From<Transfer> for Request {
    fn from(transfer: Transfer) -> Self {
        Self::Transfer(transfer)
    }
}
