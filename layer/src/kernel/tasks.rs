//! Which threads there are, and whose.

use super::syscall::{call, error};

/// Whether a thread has gone so far that the kernel is done with its memory.
pub fn has_ended(thread: usize) -> bool {
    // SAFETY: signal zero is not sent.
    unsafe { call!(SYS_tkill, thread, 0).make() == Err(error(libc::ESRCH)) }
}

/// Whether `thread` is one of `process`'s.
pub fn is_thread_of(process: usize, thread: usize) -> bool {
    // SAFETY: signal zero is not sent.
    let answer = unsafe { call!(SYS_tgkill, process, thread, 0).make() };
    answer.is_ok() || answer == Err(error(libc::EPERM))
}

pub fn thread_id() -> usize {
    // SAFETY: the call takes no pointers.
    unsafe { call!(SYS_gettid).make() }.unwrap_or(0)
}

pub fn is_own_thread(id: usize) -> bool {
    is_thread_of(std::process::id() as usize, id)
}
