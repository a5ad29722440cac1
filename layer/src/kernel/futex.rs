//! Sleeping on a word. It is not private, as the kernel's own wake at the end of a task is not.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::syscall::call;

/// Sleeps until the word has a value that `is_awaited`, and returns that.
pub fn wait_until(word: &AtomicU32, is_awaited: impl Fn(u32) -> bool) -> u32 {
    loop {
        let value = word.load(SeqCst);
        if is_awaited(value) {
            return value;
        }
        // SAFETY: the kernel only reads the word.
        let _ = unsafe { call!(SYS_futex, word.as_ptr(), libc::FUTEX_WAIT, value).make() };
    }
}

pub fn wake_all(word: &AtomicU32) {
    // SAFETY: the kernel does not touch the word.
    let _ = unsafe { call!(SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, i32::MAX).make() };
}
