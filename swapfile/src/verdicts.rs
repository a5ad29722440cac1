//! Shares the failure of a buffered write among all the writes that it may concern.
//!
//! The kernel reports a failed write-back once for each open file, to whichever thread asks first,
//! and marks the pages clean. The thread whose write it was could then be told that all is well.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};

use nix::errno::Errno;

/// How many failures there had been at some moment.
#[derive(Clone, Copy)]
pub(crate) struct Mark(u64);

#[derive(Default)]
pub(crate) struct Verdicts {
    failures: AtomicU64,
    /// The latest failure. It is locked while the kernel is asked, so that none is heard and not yet counted.
    latest: Mutex<Option<Errno>>,
}

impl Verdicts {
    pub(crate) fn mark(&self) -> Mark {
        Mark(self.failures.load(SeqCst))
    }

    /// Waits for write-back with `wait`. Fails if that does, or if anyone's has since `mark`.
    pub(crate) fn ask(&self, mark: Mark, wait: impl FnOnce() -> nix::Result<()>) -> nix::Result<()> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        if let Err(errno) = wait() {
            *latest = Some(errno);
            self.failures.fetch_add(1, SeqCst);
        }
        latest.filter(|_| self.mark().0 != mark.0).map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_reaches_the_writes_under_way_and_no_later_one() {
        let verdicts = Verdicts::default();
        let (first, second) = (verdicts.mark(), verdicts.mark());
        assert_eq!(verdicts.ask(first, || Err(Errno::EIO)), Err(Errno::EIO));
        assert_eq!(verdicts.ask(second, || Ok(())), Err(Errno::EIO));
        assert_eq!(verdicts.ask(verdicts.mark(), || Ok(())), Ok(()));
    }
}
