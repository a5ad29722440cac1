//! The C library's `syscall`, through which programs make the calls that have no function of their own.

use std::ffi::c_long;

use crate::ending;

pagetide::__stand_in! { next;
    // It is variadic, but integers are passed alike either way.
    fn syscall(number: c_long, a: usize, b: usize, c: usize, d: usize, e: usize, f: usize) -> c_long {
        if number == libc::SYS_exit {
            ending::note_raw_exit(a as u8);
        }
        next(number, a, b, c, d, e, f)
    }
}
