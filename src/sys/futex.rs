//! Sleeping on a word, in a way that a signal handler may.

use std::sync::atomic::AtomicU32;
use std::time::Duration;

use nix::sys::time::TimeSpec;

/// Every group of sleepers.
pub const ANY: u32 = u32::MAX;

/// The group of the sleepers on this CPU.
pub fn this_cpu() -> u32 {
    let mut cpu = 0u32;
    // SAFETY: the kernel writes the local.
    unsafe { libc::syscall(libc::SYS_getcpu, &mut cpu, 0usize, 0usize) };
    1 << (cpu % u32::BITS)
}

/// Sleeps for up to `patience`, unless `word` has moved on from `seen`.
pub fn wait(word: &AtomicU32, seen: u32, patience: Duration) {
    let what = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    let time = TimeSpec::from(patience);
    // SAFETY: the kernel only reads the word and the time.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), what, seen, time.as_ref()) };
}

/// As `wait`, for as long as it takes, and as a member of `group`.
pub fn wait_in(group: u32, word: &AtomicU32, seen: u32) {
    let what = libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel only reads the word.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), what, seen, 0usize, 0usize, group) };
}

/// Wakes up to `most` sleepers of `groups`. Returns whether there were any.
pub fn wake(groups: u32, word: &AtomicU32, most: i32) -> bool {
    let what = libc::FUTEX_WAKE_BITSET | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel only looks the word up.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), what, most, 0usize, 0usize, groups) > 0 }
}
