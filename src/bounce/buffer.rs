//! Ordinary memory to copy through. Getting it takes no lock, as a signal handler may need some.

use std::ffi::c_void;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::AcqRel, Ordering::Relaxed};

/// The most that is copied at a time. It is the most that a pipe holds unless root has said otherwise.
pub const PIECE: usize = 1 << 20;

/// Buffers of a piece that are not in use.
static IDLE: [AtomicPtr<c_void>; 4] = [const { AtomicPtr::new(null_mut()) }; _];

/// Aligned to a page, as direct I/O needs. It takes RAM only where it is touched.
pub struct Buffer {
    pub start: *mut c_void,
    len: usize,
    /// The kernel may go on reading it after the call, so it is unmapped and never used again.
    pub lent: bool,
}

impl Buffer {
    /// Sets `errno` if it fails.
    pub fn new(len: usize) -> Option<Self> {
        let len = len.max(PIECE);
        let idle = IDLE.iter().filter(|_| len == PIECE).map(|slot| slot.swap(null_mut(), AcqRel));
        let start = idle.into_iter().find(|start| !start.is_null()).unwrap_or_else(|| {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
            // SAFETY: the kernel chooses the place, so nothing is replaced.
            unsafe { libc::mmap(null_mut(), len, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0) }
        });
        (start != libc::MAP_FAILED).then(|| Self { start, len, lent: false })
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let park =
            |slot: &AtomicPtr<_>| slot.compare_exchange(null_mut(), self.start, AcqRel, Relaxed).is_ok();
        if self.lent || self.len > PIECE || !IDLE.iter().any(park) {
            // SAFETY: the mapping is ours.
            unsafe { libc::munmap(self.start, self.len) };
        }
    }
}
