//! Which threads there are, and whose. Ids are words, as they are in a system call.

use pagetide::internals::job::threads;

/// Whether a thread has gone so far that the kernel is done with its memory.
pub fn has_ended(thread: usize) -> bool {
    threads::has_ended(thread as u32)
}

pub fn thread_id() -> usize {
    threads::own_id() as usize
}

pub fn is_own_thread(id: usize) -> bool {
    threads::is_own(id as u32)
}
