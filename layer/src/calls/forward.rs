//! The calls that the kernel gets as the program has made them.

use super::{buffers, opaque};
use crate::kernel::{Answer, Call, access};
use crate::messages;
use crate::thread::Thread;

/// Makes a call as it is, with the memory that it uses in RAM.
pub fn forward(thread: &Thread, call: Call) -> Answer {
    inline(thread, call)
}

#[inline(always)]
pub fn inline(thread: &Thread, call: Call) -> Answer {
    buffers::pin(&thread.pins, call);
    let may_need_more = opaque::pin(&thread.pins, call);
    // SAFETY: the call is the program's own.
    let answer = unsafe { thread.make(call) };
    // It is not made again, as it may have had its effect by then.
    if may_need_more && answer == Err(access::FAULT) {
        messages::say_once(format_args!(
            "got EFAULT from system call {}, perhaps for a buffer that was evicted; have it lock that with mlock",
            call.number
        ));
    }
    answer
}
