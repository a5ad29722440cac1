//! The calls that change who a process is or what it may do, and so concern the layer's own threads.

use pagetide::internals::EVERYTHING;
use pagetide::internals::process::growth::{self, Pause};
use std::sync::atomic::Ordering::SeqCst;

use super::forward::forward;
use crate::injection;
use crate::job::Job;
use crate::kernel::{Answer, Call, access, call, error};
use crate::messages;
use crate::obstacle::Obstacle;
use crate::runtime::threads;
use crate::thread::{Thread, departure};

/// A program that gives up root must not keep threads that have it.
pub fn change(thread: &Thread, call: Call) -> Answer {
    let answer = forward(thread, call)?;
    if !thread.memory().space.is_owner() {
        return Ok(answer);
    }
    if call.number == libc::SYS_setgroups {
        // Our threads must not touch the program's memory.
        let groups: Vec<u32> = access::read_list(call.args[1], call.args[0] as u32 as usize)?;
        // SAFETY: the call changes no memory, and reads only our copy.
        unsafe { threads::echo(call.with(1, groups.as_ptr() as usize)) };
    } else {
        // SAFETY: the call takes no pointers.
        unsafe { threads::echo(call) };
    }
    Ok(answer)
}

/// Only a process with one thread may enter a user or time namespace, and a pager has several.
pub fn change_namespace(thread: &Thread, call: Call) -> Answer {
    const CLONE_NEWTIME: i32 = 0x80;
    let needs_one_thread = match (call.number, call.args) {
        (libc::SYS_unshare, [flags, ..]) => {
            flags as i32 & (libc::CLONE_NEWUSER | libc::CLONE_THREAD | libc::CLONE_VM) != 0
        }
        (_, [fd, 0, ..]) => is_namespace(fd, libc::CLONE_NEWUSER | CLONE_NEWTIME),
        (_, [_, kinds, ..]) => kinds as i32 & (libc::CLONE_NEWUSER | CLONE_NEWTIME) != 0,
    };
    injection::note_namespace_change();
    let answer = forward(thread, call);
    let is_refused = answer == Err(error(libc::EINVAL)) || answer == Err(error(libc::EUSERS));
    if !(is_refused
        && needs_one_thread
        && thread.is_alone()
        && thread.memory().space.is_owner()
        && threads::any())
    {
        return answer;
    }
    if !threads::end_spare() {
        growth::stop_paging(
            &thread.memory().space,
            "it enters a namespace that takes a process with one thread",
        );
    }
    forward(thread, call)
}

fn is_namespace(fd: usize, kinds: i32) -> bool {
    const NS_GET_NSTYPE: usize = 0xb703;
    // SAFETY: the request takes no pointer.
    unsafe { call!(SYS_ioctl, fd, NS_GET_NSTYPE).make() }.is_ok_and(|kind| kind as i32 & kinds != 0)
}

/// Has the process run without the layer, from this call on.
pub fn depart(thread: &Thread, reason: Obstacle) -> Answer {
    thread.signals.shut_out()?;
    let memory = thread.memory();
    if memory.space.is_owner() {
        growth::stop_paging(&memory.space, reason);
    } else {
        // The memory's owner pages again once this thread has run another program, or has ended.
        messages::say_not_paged(reason);
        thread.pause.replace(Some(Pause::new(&memory.space)));
        growth::give_back(&memory.space, &EVERYTHING);
    }
    departure::ask(thread)
}

/// A ring's buffers pass us by, so it takes a kernel that waits for absent pages and shows which are pinned.
pub fn set_up_ring(thread: &Thread, call: Call) -> Answer {
    // SAFETY: the call takes no pointers.
    let user = unsafe { call!(SYS_geteuid).make() }?;
    if Job::get().control_block.ring_user.load(SeqCst) != user + 1 {
        return Err(error(libc::ENOSYS));
    }
    growth::admit_rings(&thread.memory().space);
    forward(thread, call)
}
