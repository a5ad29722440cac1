//! What the kernel would do next in the middle of one long transfer on a stream socket.
//!
//! Once it has moved some bytes it returns their count, and leaves an error for the next call. A new call would
//! take that error, and we could only drop it. So a later part is made only when it will not wait, and the waiting
//! is done here.

#![allow(non_upper_case_globals)]

use std::time::Duration;

use libc::*;

use super::buffers::{Message, Piece};
use super::nudges;
use crate::kernel::{Moment, access, call, error, is_blocking, queued_bytes, socket_option, socket_timeout};
use crate::thread::Thread;

/// Not all that wakes a transfer wakes `poll`: a peer's `shutdown` of its reading does not, nor do bytes that are
/// fewer than `SO_RCVLOWAT`.
const LOOK_AGAIN: Duration = Duration::from_millis(50);
const SCM_PIDFD: i32 = 4;
const SOL_TLS: i32 = 282;
/// `struct cmsghdr` and `struct ucred`, as words.
type Credentials = [u32; 8];

pub struct Stream {
    fd: usize,
    fills: bool,
    /// The kernel would sleep until all has been moved, but no later than the deadline.
    waits: bool,
    deadline: Option<Moment>,
    /// Those that came with the bytes so far.
    sender: Option<[u32; 3]>,
}

impl Stream {
    /// `None` if the call moves one record, or must otherwise be made whole.
    pub fn new(fd: usize, fills: bool, flags: i32, began: Moment) -> Option<Self> {
        let is_stream = socket_option(fd, SO_TYPE) == Some(SOCK_STREAM)
            && socket_option(fd, SO_PROTOCOL) != Some(IPPROTO_SCTP);
        if !is_stream || flags & (MSG_PEEK | MSG_OOB | MSG_ERRQUEUE) != 0 {
            return None;
        }
        let waits = (!fills || flags & MSG_WAITALL != 0) && flags & MSG_DONTWAIT == 0 && is_blocking(fd);
        let timeout = if waits { socket_timeout(fd, fills) } else { None };
        Some(Self { fd, fills, waits, deadline: timeout.map(|time| began.after(time)), sender: None })
    }

    pub fn waits(&self) -> bool {
        self.waits
    }

    fn wanted(&self) -> pollfd {
        pollfd { fd: self.fd as i32, events: if self.fills { POLLIN } else { POLLOUT }, revents: 0 }
    }

    fn has_queued_bytes(&self) -> bool {
        queued_bytes(self.fd) > 0
    }

    /// Whether a part may be tried now. `None` if the transfer is over.
    pub fn is_ready(&self) -> Option<bool> {
        let mut wanted = self.wanted();
        // SAFETY: the kernel writes the local.
        let answer = unsafe { call!(SYS_poll, &raw mut wanted, 1, 0).make() };
        // With no event and a signal waiting, `poll` is interrupted even though it would not have slept.
        if answer.is_err_and(|refusal| refusal != error(EINTR)) {
            return None;
        }
        // An error on a connection comes with its end.
        if wanted.revents & POLLHUP != 0 && !(self.fills && self.has_queued_bytes()) {
            return None;
        }
        // A send may find room before `poll` says so, and a read fewer bytes than `SO_RCVLOWAT`.
        let is_ready = !self.fills || wanted.revents & POLLIN != 0 || self.has_queued_bytes();
        (!is_ready || self.has_same_sender()).then_some(is_ready)
    }

    /// Sleeps until a part may get further. False if the kernel would have returned instead.
    pub fn wait(&self, thread: &Thread) -> bool {
        let left = self.deadline.map(Moment::time_left);
        if !self.waits || left == Some(Duration::ZERO) {
            return false;
        }
        let milliseconds = left.unwrap_or(LOOK_AGAIN).min(LOOK_AGAIN).as_micros().div_ceil(1000);
        let mut wanted = self.wanted();
        // SAFETY: the kernel writes the local.
        let answer = unsafe { thread.make(call!(SYS_poll, &raw mut wanted, 1, milliseconds)) };
        // Entries in the error queue wake `poll` at once, and are nothing to this transfer.
        if wanted.revents == POLLERR {
            std::thread::sleep(Duration::from_millis(1));
        }
        answer.is_ok() || nudges::attend(thread)
    }

    /// Looks at the control messages that a part has brought. False if a read ends with the bytes that they came with.
    pub fn note_control(&mut self, control: Piece) -> bool {
        let mut offset = 0;
        while offset + size_of::<cmsghdr>() <= control.len {
            let Ok([len, _, level, kind]) = access::read::<[u32; 4]>(control.start + offset) else {
                return false;
            };
            match (level as i32, kind as i32) {
                (SOL_SOCKET, SCM_RIGHTS | SCM_PIDFD) | (SOL_TLS, _) => return false,
                (SOL_SOCKET, SCM_CREDENTIALS) => {
                    self.sender = access::read(control.start + offset + size_of::<cmsghdr>()).ok();
                }
                _ => {}
            }
            offset += (len as usize).max(size_of::<cmsghdr>()).next_multiple_of(8);
        }
        true
    }

    /// One read never joins bytes that were sent with different credentials.
    fn has_same_sender(&self) -> bool {
        let Some(sender) = self.sender else { return true };
        // There is no room for descriptors, which a peek would install.
        let mut byte = 0u8;
        let mut control = Credentials::default();
        let mut message = Message::default();
        let piece = Piece { start: &raw mut byte as usize, len: 1 };
        message.list = Piece { start: &raw const piece as usize, len: 1 };
        message.control = Piece { start: &raw mut control as usize, len: size_of::<Credentials>() };
        // SAFETY: the kernel writes the locals.
        let peeked = unsafe { call!(SYS_recvmsg, self.fd, &raw mut message, MSG_PEEK | MSG_DONTWAIT).make() };
        peeked == Ok(1) && (control[3] != SCM_CREDENTIALS as u32 || control[4..7] == sender)
    }
}
