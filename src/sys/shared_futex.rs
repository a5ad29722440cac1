//! A futex in shared memory.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

/// A count of wake-ups, which processes can sleep on.
#[derive(Default)]
#[repr(transparent)]
pub struct Futex(AtomicU32);

impl Futex {
    /// Read this before looking at whatever the futex announces.
    pub fn sequence(&self) -> u32 {
        self.0.load(SeqCst)
    }

    /// Wakes every sleeper.
    pub fn wake_all(&self) {
        self.0.fetch_add(1, SeqCst);
        if cfg!(test) {
            super::futex::wake(super::futex::ANY, &self.0, i32::MAX);
            return;
        }
        // SAFETY: the kernel only looks the word up.
        unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), libc::FUTEX_WAKE, i32::MAX) };
    }

    /// Sleeps for up to `patience`, unless the count has moved on from `sequence`.
    pub fn wait(&self, sequence: u32, patience: Duration) {
        // Simulated processes are threads of one.
        if cfg!(test) {
            return super::futex::wait(&self.0, sequence, patience);
        }
        let time = nix::sys::time::TimeSpec::from(patience);
        // SAFETY: the kernel only reads the word and the time.
        unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), libc::FUTEX_WAIT, sequence, time.as_ref()) };
    }
}
