//! The clock, standard error, the limits and the end of the process.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// Monotonic nanoseconds.
pub fn now() -> u64 {
    let time = clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock");
    time.tv_sec() as u64 * 1_000_000_000 + time.tv_nsec() as u64
}

/// Takes the lines of [`report`], where the pager's threads do not have the program's descriptors.
pub static REPORTER: OnceLock<fn(&str)> = OnceLock::new();

/// Prints one line on standard error, without the lock that a faulting thread may be holding.
pub fn report(message: impl Display) {
    let line = format!("pagetide: {message}\n");
    if let Some(reporter) = REPORTER.get() {
        return reporter(&line);
    }
    // SAFETY: the pointer and length are those of `line`.
    unsafe { libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) };
}

/// Ends the process, when going on would mean a wrong byte or a hang. Only the first cause is reported.
pub fn die(message: impl Display) -> ! {
    static DYING: AtomicBool = AtomicBool::new(false);
    if DYING.swap(true, Relaxed) {
        // Aborting now could cut the first caller's report off. Waiting for ever could be a hang.
        std::thread::sleep(Duration::from_secs(5));
    }
    report(format_args!("{message}; ending the process"));
    std::process::abort()
}

/// What `ulimit -v` allows, in bytes, if it sets a limit.
pub fn address_limit() -> Option<u64> {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: the pointer is to a local.
    unsafe { libc::getrlimit(libc::RLIMIT_AS, &mut limit) };
    Some(limit.rlim_cur).filter(|&bytes| bytes != libc::RLIM_INFINITY)
}

/// Sixteen bytes that nobody can predict.
pub fn random_key() -> std::io::Result<[u8; 16]> {
    let mut key = [0; 16];
    // SAFETY: the pointer and length are those of `key`. A request this small is never cut short.
    nix::errno::Errno::result(unsafe { libc::getrandom(key.as_mut_ptr().cast(), key.len(), 0) })?;
    Ok(key)
}
