//! Waits for data to read, with none of the program's buffer pinned.
//!
//! The wait is itself a read, one that takes nothing. So the kernel decides as it would for the program's own whether
//! it sleeps, for how long, and what a signal or an error does to it. Unlike `poll`, it also keeps hold of the file
//! when another thread closes the descriptor.

use libc::*;

use crate::arch::PAGE;
use crate::kernel::{access, call, error, queued_bytes, socket_option};
use crate::thread::Thread;

/// A read of no more than this sleeps with its buffer pinned. It is twice what a terminal holds.
pub const SHORT_READ: usize = 2 * PAGE;
/// The usual size of a pipe, and how much more than it has queued a stream may well have by the time that it is read.
pub const USUAL_ARRIVAL: usize = 64 << 10;

/// How a wait has ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Arrival {
    Data,
    /// The end of the file, or a datagram with no bytes.
    End,
    /// The program's own call must find out.
    Unknown,
}

/// Where the data is to come from.
#[derive(Clone, Copy)]
pub enum Inlet {
    Pipe {
        fd: usize,
    },
    /// With the flags of the program's call.
    Socket {
        fd: usize,
        flags: i32,
    },
}

impl Inlet {
    /// An error is the answer to the program's call.
    pub fn wait(self, thread: &Thread) -> Result<Arrival, isize> {
        match self {
            Self::Pipe { fd } => await_pipe(thread, fd),
            Self::Socket { fd, flags } if can_peek(fd, flags) => peek(thread, fd, flags),
            Self::Socket { .. } => Ok(Arrival::Unknown),
        }
    }

    /// Whether another reader has taken the data that `wait` has found.
    pub fn is_drained(self, thread: &Thread) -> Result<bool, isize> {
        match self {
            Self::Pipe { fd } => Ok(queued_bytes(fd) == 0),
            Self::Socket { fd, flags } => match peek(thread, fd, flags | MSG_DONTWAIT) {
                Err(refusal) if refusal == error(EAGAIN) => Ok(true),
                answer => answer.map(|_| false),
            },
        }
    }
}

/// A pipe keeps the bytes that it cannot copy, so this reads into the guard page of the layer's stack.
fn await_pipe(thread: &Thread, fd: usize) -> Result<Arrival, isize> {
    // SAFETY: the kernel cannot write there.
    match unsafe { thread.make(call!(SYS_read, fd, thread.stack.guard(), 1)) } {
        Ok(_) => Ok(Arrival::End),
        Err(access::FAULT) => Ok(Arrival::Data),
        // A pipe for the kernel's notifications has one that is longer.
        Err(refusal) if refusal == error(ENOBUFS) => Ok(Arrival::Unknown),
        Err(refusal) => Err(refusal),
    }
}

/// Whether a peek waits as the call would, and changes nothing. Some families of sockets ignore `MSG_PEEK`.
fn can_peek(fd: usize, flags: i32) -> bool {
    flags & (MSG_OOB | MSG_ERRQUEUE) == 0
        && matches!(socket_option(fd, SO_DOMAIN), Some(AF_UNIX | AF_INET | AF_INET6 | AF_NETLINK | AF_PACKET))
        && socket_option::<i32>(fd, SO_PEEK_OFF).is_none_or(|offset| offset < 0)
}

fn peek(thread: &Thread, fd: usize, flags: i32) -> Result<Arrival, isize> {
    let mut byte = 0u8;
    let flags = flags & MSG_DONTWAIT | MSG_PEEK;
    // SAFETY: the kernel writes the local.
    match unsafe { thread.make(call!(SYS_recvfrom, fd, &raw mut byte, 1, flags)) } {
        Ok(0) => Ok(Arrival::End),
        Ok(_) => Ok(Arrival::Data),
        // The protocol cannot peek, or has a record of TLS that needs room for a control message.
        Err(refusal) if [EOPNOTSUPP, EINVAL, EIO].map(error).contains(&refusal) => Ok(Arrival::Unknown),
        Err(refusal) => Err(refusal),
    }
}

/// The most of `wanted` bytes that one read of a pipe can bring. Pages that are spliced in can make it hold more than
/// its size.
pub fn room_for_pipe(fd: usize, wanted: usize, queued: usize) -> usize {
    if wanted <= USUAL_ARRIVAL {
        return wanted;
    }
    // SAFETY: the call takes no pointers.
    let size = unsafe { call!(SYS_fcntl, fd, F_GETPIPE_SZ).make() };
    wanted.min(size.unwrap_or(wanted).max(queued + PAGE))
}

/// How much of `wanted` bytes one read of a stream is likely to bring. If it brings all that, another must follow.
pub fn room_for_stream(fd: usize, wanted: usize) -> usize {
    if wanted <= USUAL_ARRIVAL {
        return wanted;
    }
    let least = socket_option::<u32>(fd, SO_RCVLOWAT).unwrap_or(0) as usize;
    wanted.min(least.max(queued_bytes(fd) + USUAL_ARRIVAL))
}
