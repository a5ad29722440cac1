//! `recvmmsg` and `sendmmsg`, whose buffers together may be larger than the limit.

use libc::*;

use super::arrival::Inlet;
use super::buffers::{self, MOST_PIECES, Message};
use super::forward::forward;
use super::timeouts::{await_events, from_timespec, to_timespec};
use super::{nudges, transfer};
use crate::kernel::{
    Answer, Call, Moment, access, call, error, file_identity, is_blocking, queued_bytes, socket_timeout,
};
use crate::memory::pins::longest_pin;
use crate::thread::Thread;

fn entry_at(list: usize, index: usize) -> usize {
    list.wrapping_add(index * size_of::<mmsghdr>())
}

/// The bytes that an entry has room for, or has to send.
fn len_of(entry: usize) -> Answer {
    let Message { list, .. } = access::read(entry)?;
    Ok(buffers::total(&buffers::pieces(list.start, list.len)))
}

/// How many of `count` entries may be pinned together.
fn fitting(list: usize, count: usize) -> usize {
    let mut room = longest_pin();
    let fits = |&index: &usize| {
        let len = len_of(entry_at(list, index)).unwrap_or(0);
        room.checked_sub(len).map(|rest| room = rest).is_some()
    };
    (0..count.min(MOST_PIECES)).take_while(fits).count()
}

/// Makes a `recvmsg` or `sendmsg` for one entry, and records its length there.
fn move_one(thread: &Thread, call: Call, began: Moment) -> Answer {
    let len = transfer::serve(thread, call, began).unwrap_or(Err(access::FAULT))?;
    // SAFETY: the kernel would have written the length there.
    unsafe { access::write(call.args[1] + size_of::<Message>(), &[len as u32]) }?;
    Ok(len)
}

/// Whether the last of `done` entries has gone whole.
fn is_last_whole(list: usize, done: usize) -> bool {
    let entry = entry_at(list, done - 1);
    access::read::<u32>(entry + size_of::<Message>()).map(|sent| sent as usize) == len_of(entry)
}

/// `sendmmsg`. It goes one message at a time if it is large, if the kernel would keep its pages, or once a nudge has
/// stopped it. As the kernel does, it ends after one that has not gone whole.
pub fn send(thread: &Thread, call: Call, began: Moment) -> Answer {
    let [fd, list, count, flags, ..] = call.args;
    let count = (count as u32 as usize).min(MOST_PIECES);
    let mut done = 0;
    if count == 0 || flags as i32 & MSG_ZEROCOPY == 0 && fitting(list, count) == count {
        done = forward(thread, call)?;
        if done == 0 || !thread.signals.is_only_nudged() || !is_last_whole(list, done) {
            return Ok(done);
        }
    }
    while done < count {
        let entry = entry_at(list, done);
        let began = if done == 0 { began } else { Moment::about_now() };
        match move_one(thread, call!(SYS_sendmsg, fd, entry, flags), began) {
            Ok(len) if Ok(len) == len_of(entry) => done += 1,
            Ok(_) => return Ok(done + 1),
            Err(refusal) if done == 0 => return Err(refusal),
            Err(refusal) if nudges::is_cause_of(thread, refusal) && nudges::attend(thread) => {}
            Err(_) => break,
        }
        thread.pins.unpin_all();
    }
    Ok(done)
}

/// `recvmmsg`, in batches that take what is there. The waiting is done between them, with nothing pinned.
pub fn receive(thread: &Thread, call: Call, began: Moment) -> Answer {
    let [fd, list, count, flags, timeout, _] = call.args;
    let count = count as u32 as usize;
    let flags = flags as i32;
    let deadline = match access::read_optional(timeout).map(|time| time.map(from_timespec)) {
        Ok(None) if count > 0 => None,
        Ok(Some(Some(time))) if count > 0 => Some(Moment::now().after(time)),
        // The kernel says what is wrong with it.
        _ => return forward(thread, call.with(2, 0)),
    };
    let identity = file_identity(fd);
    if queued_bytes(fd) == 0 {
        Inlet::Socket { fd, flags }.wait(thread)?;
        if file_identity(fd) != identity {
            return Err(error(EBADF));
        }
    }
    let waits = flags & (MSG_DONTWAIT | MSG_WAITFORONE | MSG_ERRQUEUE) == 0 && is_blocking(fd);
    let mut done = 0;
    loop {
        let flags = if done > 0 && !waits { flags | MSG_DONTWAIT } else { flags };
        match receive_batch(thread, call.with(1, entry_at(list, done)), count - done, flags, deadline, began)
        {
            Ok(received) => done += received,
            Err(refusal) if done == 0 => return Err(refusal),
            Err(refusal) if nudges::is_cause_of(thread, refusal) && nudges::attend(thread) => {}
            Err(_) => break,
        }
        thread.pins.unpin_all();
        // The kernel looks at the time only after each message.
        let is_over = done == count || deadline.is_some_and(|deadline| deadline.time_left().is_zero());
        if is_over || !has_next(thread, fd, waits) || file_identity(fd) != identity {
            break;
        }
    }
    if let Some(deadline) = deadline {
        // SAFETY: the kernel would have written it there.
        unsafe { access::write(timeout, &[to_timespec(deadline.time_left())]) }?;
    }
    Ok(done)
}

/// Receives up to `count` messages, and sleeps for none but the first.
fn receive_batch(
    thread: &Thread,
    call: Call,
    count: usize,
    flags: i32,
    deadline: Option<Moment>,
    began: Moment,
) -> Answer {
    let [fd, list, ..] = call.args;
    let count = fitting(list, count);
    if count == 0 || flags & MSG_WAITALL != 0 {
        return move_one(thread, call!(SYS_recvmsg, fd, list, flags & !MSG_WAITFORONE), began).map(|_| 1);
    }
    let mut left = deadline.map(|deadline| to_timespec(deadline.time_left()));
    let left = left.as_mut().map_or(0, |left| &raw mut *left as usize);
    forward(thread, call!(SYS_recvmmsg, fd, list, count, flags | MSG_WAITFORONE, left))
}

/// Whether there is another message. An error ends the call and is left for the next, so no read may take it.
fn has_next(thread: &Thread, fd: usize, waits: bool) -> bool {
    let now = Moment::now();
    let deadline = if waits { socket_timeout(fd, true).map(|time| now.after(time)) } else { Some(now) };
    loop {
        match await_events(thread, fd, POLLIN, deadline) {
            Ok(events) => return events & (POLLIN | POLLERR) == POLLIN,
            Err(_) if nudges::attend(thread) => {}
            Err(_) => return false,
        }
    }
}
