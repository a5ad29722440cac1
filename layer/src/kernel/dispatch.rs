//! Syscall User Dispatch, which turns a thread's system calls into signals.

use std::ops::Range;

use super::syscall::{Answer, call, error};
use crate::arch::Info;

const PR_SET_SYSCALL_USER_DISPATCH: usize = 59;
const PR_SYS_DISPATCH_OFF: usize = 0;
const PR_SYS_DISPATCH_ON: usize = 1;
const SYS_USER_DISPATCH: i32 = 2;

/// Traps this thread's calls from now on, but for those that are made from `exempt`. Neither a child nor the next
/// program inherits that.
pub fn arm(exempt: Range<usize>) -> Result<(), isize> {
    let call = call!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, PR_SYS_DISPATCH_ON, exempt.start, exempt.len());
    // SAFETY: the call changes only how this thread is signalled.
    unsafe { call.make() }.map(drop)
}

pub fn disarm() {
    // SAFETY: the call takes no pointers.
    let _ = unsafe { call!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, PR_SYS_DISPATCH_OFF).make() };
}

/// The answer to a `prctl` that would take the trapping out of our hands. The program cannot turn it on. So it is off for
/// all that the program knows, and turning it off is how another `pagetide run` asks whether the kernel has it.
pub fn answer_for_program([option, rest @ .., _]: [usize; 6]) -> Option<Answer> {
    let answer = if rest == [PR_SYS_DISPATCH_OFF, 0, 0, 0] { Ok(0) } else { Err(error(libc::EINVAL)) };
    (option as i32 == PR_SET_SYSCALL_USER_DISPATCH as i32).then_some(answer)
}

/// Whether the signal stands for a call.
pub fn is_trap(info: &Info) -> bool {
    info.signal == libc::SIGSYS && info.code == SYS_USER_DISPATCH
}
