//! What the kernel says of the job's threads.

use nix::errno::Errno;

/// The calling thread's.
pub fn own_id() -> u32 {
    nix::unistd::gettid().as_raw() as u32
}

/// Whether a thread has gone so far that the kernel is done with its memory.
pub fn has_ended(thread: u32) -> bool {
    // SAFETY: signal zero is not sent.
    Errno::result(unsafe { libc::syscall(libc::SYS_tkill, thread as usize, 0usize) }) == Err(Errno::ESRCH)
}

/// Whether `thread` is one of `process`'s.
pub fn is_thread_of(process: u32, thread: u32) -> bool {
    // SAFETY: signal zero is not sent.
    let answer =
        Errno::result(unsafe { libc::syscall(libc::SYS_tgkill, process as usize, thread as usize, 0usize) });
    matches!(answer, Ok(_) | Err(Errno::EPERM))
}

/// Whether it is one of the calling process's.
pub fn is_own(thread: u32) -> bool {
    is_thread_of(std::process::id(), thread)
}

/// The letter for a thread's state, as `ps` shows it.
pub fn state_of(thread: u32) -> Option<u8> {
    let line = std::fs::read(format!("/proc/{thread}/stat")).ok()?;
    let end_of_name = line.iter().rposition(|&byte| byte == b')')?;
    line.get(end_of_name + 2).copied()
}
