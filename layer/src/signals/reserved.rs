//! The signals that the program cannot really block.

use crate::kernel::bit;

/// Other processes of the job send it too.
pub const CARRIER: i32 = pagetide::internals::job::NUDGE_SIGNAL;

/// The layer cannot work without these, so the program only seems to block or ignore them.
pub const RESERVED_SIGNALS: [i32; 4] = [libc::SIGBUS, libc::SIGSEGV, libc::SIGSYS, CARRIER];
pub const RESERVED: u64 = bit(libc::SIGBUS) | bit(libc::SIGSEGV) | bit(libc::SIGSYS) | bit(CARRIER);

pub const UNBLOCKABLE: u64 = bit(libc::SIGKILL) | bit(libc::SIGSTOP);
