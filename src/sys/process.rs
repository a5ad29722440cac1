//! Standard error, the limits and the end of the process.

use std::fmt::Display;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

use super::lock_order::{Ranks, replace_held};
use super::sched;

/// Takes the lines of [`report`], where the pager's threads do not have the program's descriptors.
pub static REPORTER: OnceLock<fn(&str)> = OnceLock::new();

/// Prints one line on standard error, without the lock that a faulting thread may be holding.
pub fn report(message: impl Display) {
    print_line(&format!("pagetide: {message}\n"));
}

/// As [`report`], for a line that is whole. It allocates nothing.
pub fn print_line(line: &str) {
    if let Some(reporter) = REPORTER.get() {
        // A line may be printed under any lock. The preload library hands it to a worker that only prints, so that
        // worker's locks are not ordered against those that are held here.
        let held = replace_held(Ranks::default());
        reporter(line);
        replace_held(held);
        return;
    }
    // SAFETY: the pointer and length are those of `line`.
    unsafe { libc::write(libc::STDERR_FILENO, line.as_ptr().cast(), line.len()) };
}

/// For a thread that is about to say why the process must end. Any but the first waits here for that end.
pub fn claim_last_words() {
    static DYING: AtomicBool = AtomicBool::new(false);
    // One process runs many simulations.
    if DYING.swap(!cfg!(test), Relaxed) {
        // Aborting now could cut the first caller's report off. Waiting for ever could be a hang.
        sched::sleep(Duration::from_secs(5));
    }
}

/// Ends the process, when going on would mean a wrong byte or a hang. Only the first cause is reported.
pub fn die(message: impl Display) -> ! {
    claim_last_words();
    report(format_args!("{message}; ending the process"));
    sched::abort()
}

/// What `ulimit -v` allows, in bytes, if it sets a limit.
pub fn address_limit() -> Option<u64> {
    getrlimit(Resource::RLIMIT_AS).ok().map(|(soft, _)| soft).filter(|&bytes| bytes != RLIM_INFINITY)
}

/// Sixteen bytes that nobody can predict.
pub fn random_key() -> std::io::Result<[u8; 16]> {
    let mut key = [0; 16];
    // SAFETY: the pointer and length are those of `key`. A request this small is never cut short.
    nix::errno::Errno::result(unsafe { libc::syscall(libc::SYS_getrandom, key.as_mut_ptr(), key.len(), 0) })?;
    Ok(key)
}

/// `memfd_create`. Like `getrandom`, it has no function in the oldest C libraries.
pub fn memory_file(name: &std::ffi::CStr) -> std::io::Result<std::fs::File> {
    // SAFETY: the kernel only reads the name, and makes the descriptor for us.
    unsafe {
        let fd = nix::errno::Errno::result(libc::syscall(
            libc::SYS_memfd_create,
            name.as_ptr(),
            libc::MFD_CLOEXEC,
        ))?;
        Ok(std::os::fd::FromRawFd::from_raw_fd(fd as i32))
    }
}
