//! The calls that are given room for a listing or a message, and seldom use much of it. The kernel is told of less.

#![allow(non_upper_case_globals)]

use libc::*;

use super::forward::forward;
use crate::arch::PAGE;
use crate::arch::syscall::numbers::SYS_io_pgetevents;
use crate::kernel::{Answer, Call, call};
use crate::thread::Thread;

/// The bytes of a listing that one call gets at most. The program's next call gets what follows.
const LONGEST: usize = 256 << 10;
const IO_EVENT: usize = 32;

/// The call with no more room than it can use, or than a listing gets. One that the kernel would refuse stays so.
pub fn shorten(call: Call) -> Call {
    let [first, second, room, ..] = call.args;
    let most = match call.number {
        SYS_getdents | SYS_getdents64 if room as i32 > LONGEST as i32 => LONGEST,
        SYS_epoll_wait | SYS_epoll_pwait | SYS_epoll_pwait2
            if room as u32 as usize <= i32::MAX as usize / size_of::<epoll_event>() =>
        {
            return call.with(2, (room as u32 as usize).min(LONGEST / size_of::<epoll_event>()));
        }
        SYS_io_getevents | SYS_io_pgetevents if room as isize > 0 => second.max(LONGEST / IO_EVENT),
        SYS_mq_timedreceive if room > LONGEST => longest_in_queue(first).unwrap_or(0),
        SYS_msgrcv if room as isize > LONGEST as isize => longest_of_system_v().unwrap_or(room).max(LONGEST),
        _ => return call,
    };
    call.with(2, room.min(most))
}

fn longest_in_queue(fd: usize) -> Option<usize> {
    // `struct mq_attr`.
    let mut attributes = [0usize; 8];
    // SAFETY: the kernel writes the local.
    unsafe { call!(SYS_mq_getsetattr, fd, 0, &raw mut attributes).make() }.ok()?;
    Some(attributes[2])
}

fn longest_of_system_v() -> Option<usize> {
    // SAFETY: the structure is plain integers, which the call fills in.
    unsafe {
        let mut limits = std::mem::zeroed::<msginfo>();
        call!(SYS_msgctl, 0, IPC_INFO, &raw mut limits).make().ok()?;
        Some(limits.msgmax as usize)
    }
}

/// `mincore`, a part at a time. It lists a byte for each page.
pub fn list_residence(thread: &Thread, call: Call) -> Answer {
    const STEP: usize = LONGEST * PAGE;
    let [start, len, list, ..] = call.args;
    for done in (0..len.max(1)).step_by(STEP) {
        let part = call!(
            SYS_mincore,
            start.wrapping_add(done),
            STEP.min(len - done),
            list.wrapping_add(done / PAGE)
        );
        thread.pins.unpin_all();
        forward(thread, part)?;
    }
    Ok(0)
}
