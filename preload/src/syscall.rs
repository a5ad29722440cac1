//! The C library's `syscall`, through which programs make the calls that have no function of their own.

use std::ffi::c_long;

use crate::ending;
use crate::waits::{ends, pinned};

/// What a futex operation reads or writes. Arguments that it does not use may hold anything.
#[inline]
fn futex_operands(operation: i32, word: usize, time: usize, other: usize) -> [[usize; 2]; 3] {
    let (word, time, other) =
        (ends(word as *const u32), ends(time as *const libc::timespec), ends(other as *const u32));
    let (none, is_private) = ([0; 2], operation & libc::FUTEX_PRIVATE_FLAG != 0);
    match operation & libc::FUTEX_CMD_MASK {
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET if is_private => [none; 3],
        libc::FUTEX_WAKE | libc::FUTEX_WAKE_BITSET => [word, none, none],
        libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET => [word, time, none],
        // These are rare, and a needless pin does no harm.
        _ => [word, time, other],
    }
}

pagetide::__stand_in! { next;
    // It is variadic, but integers are passed alike either way.
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        let call = || next(number, a, b, c, d, e, f);
        match number {
            libc::SYS_exit => ending::note_raw_exit(a as u8),
            libc::SYS_futex => return pinned(futex_operands(b as i32, a, d, e), call),
            _ => {}
        }
        call()
    }
}
