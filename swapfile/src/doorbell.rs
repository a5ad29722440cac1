//! Wakes the thread that owns a queue.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// Ends a [`Queue::wait`](crate::Queue::wait) from another thread. A ring that comes early is not lost.
pub struct Doorbell {
    event: EventFd,
    rung: AtomicBool,
    asleep: AtomicBool,
}

impl Doorbell {
    /// A bell that has not been rung.
    pub fn new() -> io::Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self { event, rung: false.into(), asleep: false.into() })
    }

    /// Makes the current or next wait return. Costs a system call only if the owner sleeps.
    pub fn ring(&self) {
        if !self.rung.swap(true, SeqCst) && self.asleep.load(SeqCst) {
            let _ = self.event.write(1);
        }
    }

    /// Whether the next wait would return at once.
    pub fn is_rung(&self) -> bool {
        self.rung.load(SeqCst)
    }

    /// Whether the owner is waiting, and has not been rung.
    pub fn is_asleep(&self) -> bool {
        self.asleep.load(SeqCst) && !self.is_rung()
    }

    /// Sleeps until the bell rings, one of `others` is readable or time is up. Only the owner calls this.
    pub fn wait(&self, others: [Option<BorrowedFd<'_>>; 2], timeout: Option<Duration>) {
        self.asleep.store(true, SeqCst);
        if !self.is_rung() {
            let mut fds = [self.event.as_fd(); 3].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let mut count = 1;
            for fd in others.into_iter().flatten() {
                fds[count] = PollFd::new(fd, PollFlags::POLLIN);
                count += 1;
            }
            let _ = ppoll(&mut fds[..count], timeout.map(Into::into), None);
            let closed =
                |fd: &PollFd| fd.revents().is_some_and(|events| events.contains(PollFlags::POLLNVAL));
            assert!(!fds.iter().any(closed), "the program closed a descriptor that belongs to the pager");
            if fds[0].any() == Some(true) {
                let _ = self.event.read();
            }
        }
        self.asleep.store(false, SeqCst);
        self.rung.swap(false, SeqCst);
    }
}
