//! Reads and writes. A buffer may be larger than the limit, so a long one goes through the kernel in parts.

#![allow(non_upper_case_globals)]

use libc::*;
use nix::sys::resource::{Resource, getrlimit};
use pagetide::internals::job::Purpose;

use super::arrival::{self, Arrival, Inlet, SHORT_READ, USUAL_ARRIVAL};
use super::buffers::{self, MOST_BYTES, MOST_PIECES, Message, Piece, slice};
use super::stream::Stream;
use super::{nudges, other_memory};
use crate::kernel::{
    Answer, Call, Moment, access, call, error, file_identity, file_kind, is_terminal, queued_bytes,
};
use crate::memory::pins::longest_pin;
use crate::runtime::addresses;
use crate::thread::Thread;

/// The major number of /dev/null, /dev/zero and the like.
const MEMORY_DEVICES: u32 = 1;
/// The minor number of the one among them that has records, and sleeps.
const KERNEL_LOG: u32 = 11;
/// No datagram or device's record is longer, and no socket has more to peek at.
const LONGEST_RECORD: usize = 16 << 20;
/// The most that one thread, and all of a process together, keep pinned in their sleep to save the calls that ask first.
const CHEAP_READ: usize = 128 << 10;
const CHEAP_READS: usize = 512 << 10;

/// How a call names its bytes.
#[derive(Clone, Copy)]
enum Shape {
    /// By an address in this argument and a length in the next.
    Flat(usize),
    List,
    Message(Message),
}

/// What is behind the descriptor, which decides whether and how a transfer can be made in parts.
enum Channel {
    /// It never sleeps where a signal could end the call.
    File,
    /// `getrandom`, /dev/zero or the like, which never sleeps, but stops for a signal.
    Generator,
    /// The `mem` file of this thread's process.
    Memory(u32),
    Pipe,
    Terminal,
    Stream(Stream),
    /// A socket on which the call must be made whole.
    Records,
    /// A call may mean one record to it, as it does to whatever we do not know.
    Other,
}

struct Transfer<'a> {
    thread: &'a Thread,
    call: Call,
    /// When the program has made it.
    began: Moment,
    shape: Shape,
    /// It writes to the program's memory.
    fills: bool,
    /// Those of a socket call.
    flags: i32,
    /// The kernel will use the pages after the call, so it gets a copy in fresh ones.
    is_kept: bool,
}

/// `None` for a call of another kind.
#[inline(always)]
pub fn serve(thread: &Thread, call: Call, began: Moment) -> Option<Answer> {
    let [fd, second, third, fourth, ..] = call.args;
    let (shape, flags) = match call.number {
        SYS_getrandom => (Shape::Flat(0), 0),
        SYS_read | SYS_write | SYS_pread64 | SYS_pwrite64 => (Shape::Flat(1), 0),
        SYS_recvfrom | SYS_sendto => (Shape::Flat(1), fourth as i32),
        SYS_readv | SYS_writev | SYS_preadv | SYS_pwritev | SYS_preadv2 | SYS_pwritev2 | SYS_vmsplice => {
            (Shape::List, 0)
        }
        SYS_recvmsg | SYS_sendmsg => (Shape::Message(access::read(second).ok()?), third as i32),
        _ => return None,
    };
    let fills = match call.number {
        // SAFETY: the call takes no pointers.
        SYS_vmsplice => unsafe { call!(SYS_fcntl, fd, F_GETFL).make() }.ok()? as i32 & O_ACCMODE == O_RDONLY,
        SYS_write | SYS_pwrite64 | SYS_sendto | SYS_writev | SYS_pwritev | SYS_pwritev2 | SYS_sendmsg => {
            false
        }
        _ => true,
    };
    let is_kept = !fills && (call.number == SYS_vmsplice || flags & MSG_ZEROCOPY != 0);
    let transfer = Transfer { thread, call, began, shape, fills, flags, is_kept };
    let pieces: &[Piece] = match shape {
        // These cut a length down where the others refuse it.
        Shape::Flat(at) if matches!(call.number, SYS_getrandom | SYS_recvfrom | SYS_sendto) => {
            &[Piece { start: call.args[at], len: call.args[at + 1].min(MOST_BYTES) }]
        }
        Shape::Flat(at) => &[Piece { start: call.args[at], len: call.args[at + 1] }],
        Shape::List => &buffers::pieces(second, third),
        Shape::Message(Message { list, .. }) => &buffers::pieces(list.start, list.len),
    };
    Some(transfer.run(pieces))
}

impl Transfer<'_> {
    #[inline(always)]
    fn run(&self, pieces: &[Piece]) -> Answer {
        let total = buffers::total(pieces);
        if total == 0 {
            return self.whole(&[]);
        }
        let is_on_file = !matches!(self.call.number, SYS_getrandom | SYS_vmsplice) && !self.is_socket_call();
        let target =
            if is_on_file { other_memory::target(self.thread, self.fd(), self.offset()) } else { None };
        if self.is_simple(pieces, total) && !self.is_kept && target.is_none() {
            let done = self.whole(pieces)?;
            let may_be_cut = (1..total).contains(&done) && self.thread.signals.is_only_nudged();
            return if may_be_cut { self.finish_after_nudge(pieces, total, done) } else { Ok(done) };
        }
        self.run_on(target.map_or_else(|| self.channel(), Channel::Memory), pieces, total)
    }

    fn run_on(&self, channel: Channel, pieces: &[Piece], total: usize) -> Answer {
        match channel {
            Channel::File if total <= longest_pin() && !self.is_kept => self.whole(pieces),
            Channel::File if total <= LONGEST_RECORD && self.appends() => self.whole(pieces),
            Channel::Terminal if self.fills => self.part(&slice(pieces, 0, SHORT_READ), 0, true),
            Channel::Pipe if self.fills => self.read_pipe(pieces, total),
            Channel::Stream(stream) => self.run_on_stream(stream, pieces, total),
            Channel::Records if self.fills => {
                self.receive(self.socket(), pieces, false, |_| LONGEST_RECORD).map(|(done, _)| done)
            }
            // The kernel refuses a longer one before it has read that far.
            Channel::Records if !self.is_kept && self.flags & MSG_OOB == 0 => {
                self.whole(&slice(pieces, 0, LONGEST_RECORD))
            }
            Channel::Records | Channel::Other => {
                self.part(&slice(pieces, 0, if self.fills { LONGEST_RECORD } else { total }), 0, true)
            }
            channel => self.run_in_parts(&channel, pieces, total, 0),
        }
    }

    /// Whether a transfer of this length may be pinned and made whole, whatever is behind its descriptor.
    fn is_simple(&self, pieces: &[Piece], total: usize) -> bool {
        if !self.fills {
            return total <= longest_pin();
        }
        let will_not_wait = || self.flags & MSG_DONTWAIT != 0 || queued_bytes(self.fd()) > 0;
        total <= SHORT_READ
            || total <= CHEAP_READ && self.may_sleep_pinned(pieces, total)
            || total <= USUAL_ARRIVAL && will_not_wait()
    }

    /// Whether the buffer has been paid for already, and is too small to be missed if the process comes to page.
    fn may_sleep_pinned(&self, pieces: &[Piece], total: usize) -> bool {
        let space = &self.thread.memory().space;
        !space.is_paging()
            && total * self.thread.count_threads() <= CHEAP_READS
            && pieces.iter().all(|piece| !space.has_closed_gate(&piece.range()))
    }

    /// For a call that a nudge may have cut short after `done` bytes.
    fn finish_after_nudge(&self, pieces: &[Piece], total: usize, done: usize) -> Answer {
        match self.channel() {
            Channel::Stream(stream) if stream.waits() => {
                Ok(self.finish_on_stream(stream, pieces, total, done))
            }
            channel if self.moves_all(&channel) => self.run_in_parts(&channel, pieces, total, done),
            _ => Ok(done),
        }
    }

    /// Whether a signal can cut the call short, where it would otherwise go on.
    fn moves_all(&self, channel: &Channel) -> bool {
        match channel {
            Channel::Generator => true,
            Channel::Pipe | Channel::Terminal => !self.fills && self.call.number != SYS_vmsplice,
            _ => false,
        }
    }

    fn socket(&self) -> Inlet {
        Inlet::Socket { fd: self.fd(), flags: self.flags }
    }

    /// Waits for data with nothing pinned, and then reads it into as much of `pieces` as `room` says, given how many
    /// bytes were queued at first. Returns the count, and whether it has filled that. A read that `is_bare` tells
    /// nothing but its count at the end of a file.
    fn receive(
        &self,
        inlet: Inlet,
        pieces: &[Piece],
        is_bare: bool,
        room: impl Fn(usize) -> usize,
    ) -> Result<(usize, bool), isize> {
        // These have their own ways not to sleep.
        let is_special = self.offset().is_some()
            || self.call.number == SYS_vmsplice
            || self.call.number == SYS_preadv2 && self.call.args[5] as u32 != 0;
        loop {
            let queued = queued_bytes(self.fd());
            let mut arrival = Arrival::Unknown;
            if queued == 0 && !is_special {
                let identity = self.identity();
                arrival = inlet.wait(self.thread)?;
                let is_closed = self.identity() != identity;
                if arrival == Arrival::End && (is_bare || is_closed) {
                    return Ok((0, false));
                } else if is_closed {
                    return Err(error(EBADF));
                }
            }
            let first = slice(pieces, 0, room(queued));
            self.pin(&first);
            // The same bytes may have woken many readers, and pinning takes a while.
            if arrival != Arrival::Data || !inlet.is_drained(self.thread)? {
                let count = self.pinned_part(&first, 0, true)?;
                return Ok((count, count == buffers::total(&first)));
            }
            self.thread.pins.unpin_all();
        }
    }

    fn read_pipe(&self, pieces: &[Piece], total: usize) -> Answer {
        let room = |queued| arrival::room_for_pipe(self.fd(), total.min(longest_pin()), queued);
        let (done, is_full) = self.receive(Inlet::Pipe { fd: self.fd() }, pieces, true, room)?;
        // Only a pipe that is larger than a part can have more that was there at the same time.
        if is_full && done == longest_pin() && done < total && self.goes_on(&Channel::Pipe, done) {
            return self.run_in_parts(&Channel::Pipe, pieces, total, done);
        }
        Ok(done)
    }

    fn fd(&self) -> usize {
        self.call.args[0]
    }

    fn is_socket_call(&self) -> bool {
        matches!(self.call.number, SYS_recvfrom | SYS_sendto | SYS_recvmsg | SYS_sendmsg)
    }

    /// Writers that append count on their bytes staying together.
    fn appends(&self) -> bool {
        // SAFETY: the call takes no pointers.
        let status = || unsafe { call!(SYS_fcntl, self.fd(), F_GETFL).make() }.unwrap_or(0);
        let is_asked = self.call.number == SYS_pwritev2 && self.call.args[5] as i32 & RWF_APPEND != 0;
        !self.fills && (is_asked || status() as i32 & O_APPEND != 0)
    }

    fn identity(&self) -> Option<(u64, u64)> {
        if self.call.number == SYS_getrandom {
            return None;
        }
        file_identity(self.fd())
    }

    /// Where in its file the transfer begins, unless that is the descriptor's position.
    fn offset(&self) -> Option<usize> {
        let has_offset = matches!(self.call.number, SYS_pread64 | SYS_pwrite64 | SYS_preadv..=SYS_pwritev | SYS_preadv2..=SYS_pwritev2);
        Some(self.call.args[3]).filter(|&offset| has_offset && offset != usize::MAX)
    }

    /// Where in its file the part begins that follows `done` bytes.
    fn position(&self, done: usize) -> Answer {
        // SAFETY: the call changes nothing.
        let current = || unsafe { call!(SYS_lseek, self.fd(), 0, SEEK_CUR).make() };
        self.offset().map_or_else(current, |offset| Ok(offset.wrapping_add(done)))
    }

    fn channel(&self) -> Channel {
        let is_hasty = matches!(self.call.number, SYS_preadv2 | SYS_pwritev2)
            && self.call.args[5] as i32 & RWF_NOWAIT != 0;
        let flags = self.flags | if is_hasty { MSG_DONTWAIT } else { 0 };
        let socket = || {
            Stream::new(self.fd(), self.fills, flags, self.began).map_or(Channel::Records, Channel::Stream)
        };
        if self.call.number == SYS_getrandom {
            return Channel::Generator;
        } else if self.is_socket_call() {
            return socket();
        }
        match file_kind(self.fd()) {
            Some((S_IFREG | S_IFBLK, _)) => Channel::File,
            Some((S_IFCHR, device)) if major(device) == MEMORY_DEVICES && minor(device) != KERNEL_LOG => {
                Channel::Generator
            }
            Some((S_IFCHR, _)) if is_terminal(self.fd()) => Channel::Terminal,
            Some((S_IFIFO, _)) => Channel::Pipe,
            Some((S_IFSOCK, _)) => socket(),
            _ => Channel::Other,
        }
    }

    /// Moves what follows the first `done` bytes.
    fn run_in_parts(&self, channel: &Channel, pieces: &[Piece], total: usize, mut done: usize) -> Answer {
        let identity = self.identity();
        let is_nudged = || self.thread.signals.is_only_nudged();
        loop {
            self.thread.pins.unpin_all();
            if done > 0 {
                nudges::attend(self.thread);
                if self.identity() != identity {
                    return Ok(done);
                }
            }
            let len = longest_pin().min(total - done);
            let _visit = match *channel {
                Channel::Memory(target) => (self.position(done).ok()).map(|start| {
                    let purpose = if self.fills { Purpose::Read } else { Purpose::ForcedWrite };
                    other_memory::visit(self.thread, target, start..start.saturating_add(len), purpose)
                }),
                _ => None,
            };
            // A signal that comes between parts does not cut a file's transfer short, as it would not have cut
            // the whole.
            let is_interruptible = done == 0 || matches!(channel, Channel::Pipe | Channel::Terminal);
            match self.part(&slice(pieces, done, len), done, is_interruptible) {
                Ok(count) if count == len && done + len < total && self.goes_on(channel, done + len) => {
                    done += len
                }
                Ok(count) if (1..len).contains(&count) && self.moves_all(channel) && is_nudged() => {
                    done += count
                }
                Ok(count) => return Ok(done + count),
                Err(refusal) if done == 0 => return Err(refusal),
                Err(refusal) if nudges::is_cause_of(self.thread, refusal) => {}
                Err(_) => return Ok(done),
            }
        }
    }

    /// Whether the kernel would have gone on after `done` bytes.
    fn goes_on(&self, channel: &Channel, done: usize) -> bool {
        match channel {
            // It ends a read rather than wait.
            Channel::Pipe if self.fills || self.call.number == SYS_vmsplice => {
                let events = if self.fills { POLLIN } else { POLLOUT };
                let mut wanted = pollfd { fd: self.fd() as i32, events, revents: 0 };
                // SAFETY: the kernel writes the local.
                unsafe { call!(SYS_poll, &raw mut wanted, 1, 0).make() == Ok(1) }
            }
            // It cuts a write short at `ulimit -f`, and raises `SIGXFSZ` only for one that begins there.
            Channel::File if !self.fills => {
                let limit = getrlimit(Resource::RLIMIT_FSIZE).map_or(RLIM_INFINITY, |(soft, _)| soft);
                let is_bounded = limit != RLIM_INFINITY && matches!(file_kind(self.fd()), Some((S_IFREG, _)));
                !is_bounded || self.position(done).is_ok_and(|position| (position as u64) < limit)
            }
            _ => true,
        }
    }

    /// How much of `wanted` bytes a part on a stream is for.
    fn room_on_stream(&self, wanted: usize) -> usize {
        let wanted = wanted.min(longest_pin());
        if self.fills { arrival::room_for_stream(self.fd(), wanted) } else { wanted }
    }

    fn run_on_stream(&self, stream: Stream, pieces: &[Piece], total: usize) -> Answer {
        let (done, is_full) = if self.fills {
            let asks_for_name = self.call.number == SYS_recvfrom && self.call.args[4] != 0;
            let is_bare = self.call.number != SYS_recvmsg && !asks_for_name;
            self.receive(self.socket(), pieces, is_bare, |_| self.room_on_stream(total))?
        } else {
            let first = self.room_on_stream(total);
            let done = self.part(&slice(pieces, 0, first), 0, true)?;
            (done, done == first)
        };
        let may_be_cut = done > 0 && stream.waits() && self.thread.signals.is_only_nudged();
        let goes_on = done < total && (is_full || may_be_cut);
        Ok(if goes_on { self.finish_on_stream(stream, pieces, total, done) } else { done })
    }

    /// Moves what follows the first `done` bytes, and returns the count with those.
    fn finish_on_stream(&self, mut stream: Stream, pieces: &[Piece], total: usize, mut done: usize) -> usize {
        let identity = self.identity();
        while done < total && self.identity() == identity && self.may_read_on(&mut stream) {
            nudges::attend(self.thread);
            self.thread.pins.unpin_all();
            let Some(is_ready) = stream.is_ready() else { break };
            let part = slice(pieces, done, self.room_on_stream(total - done));
            let answer = if is_ready { self.later_part(&part) } else { Err(error(EAGAIN)) };
            match answer {
                Ok(0) => break,
                Ok(count) if count < buffers::total(&part) && !stream.waits() => {
                    return done + count;
                }
                Ok(count) => done += count,
                Err(refusal) if refusal != error(EAGAIN) => break,
                Err(_) => {
                    // Nothing need stay in RAM meanwhile.
                    self.thread.pins.unpin_all();
                    if !stream.wait(self.thread) {
                        break;
                    }
                }
            }
        }
        done
    }

    fn may_read_on(&self, stream: &mut Stream) -> bool {
        match self.shape {
            Shape::Message(_) if self.fills => access::read(self.call.args[1])
                .is_ok_and(|received: Message| stream.note_control(received.control)),
            _ => true,
        }
    }

    /// Moves what it can of `pieces` on a stream without waiting. The name, and what a send means beside its
    /// bytes, have gone with the first part.
    fn later_part(&self, pieces: &[Piece]) -> Answer {
        self.pin(pieces);
        let mut message = Message::default();
        message.list = Piece { start: pieces.as_ptr() as usize, len: pieces.len() };
        let flags = self.flags & !(MSG_WAITALL | MSG_ZEROCOPY | MSG_FASTOPEN) | MSG_DONTWAIT;
        if !self.fills {
            // SAFETY: the call is part of the program's own.
            return unsafe { call!(SYS_sendmsg, self.fd(), &raw const message, flags | MSG_NOSIGNAL).make() };
        }
        if let Shape::Message(theirs) = self.shape {
            message.control = theirs.control;
        }
        // SAFETY: as above.
        let count = unsafe { call!(SYS_recvmsg, self.fd(), &raw mut message, flags).make() }?;
        if let (Shape::Message(_), 1..) = (self.shape, count) {
            let mut received: Message = access::read(self.call.args[1])?;
            received.control.len = message.control.len;
            received.flags |= message.flags;
            // SAFETY: the kernel would have written the length and the flags there.
            unsafe { access::write(self.call.args[1], &[received]) }?;
        }
        Ok(count)
    }

    /// Pins what the call uses beside its bytes.
    fn pin_rest(&self) {
        let pins = &self.thread.pins;
        let [_, second, third, _, name, name_len] = self.call.args;
        match self.shape {
            Shape::Flat(_) if matches!(self.call.number, SYS_recvfrom | SYS_sendto) => {
                pins.pin(name, size_of::<sockaddr_storage>(), self.fills);
                pins.pin(name_len, if self.fills { 4 } else { 0 }, true);
            }
            Shape::Flat(_) => {}
            Shape::List => pins.pin(second, third.min(MOST_PIECES) * size_of::<Piece>(), false),
            Shape::Message(message) => {
                pins.pin(second, size_of::<Message>(), self.fills);
                pins.pin(message.list.start, message.list.len.min(MOST_PIECES) * size_of::<Piece>(), false);
                message.pin_envelope(pins);
            }
        }
    }

    fn pin(&self, pieces: &[Piece]) {
        self.pin_rest();
        for piece in pieces {
            self.thread.pins.pin(piece.start, piece.len, self.fills);
        }
    }

    #[inline(always)]
    fn whole(&self, pieces: &[Piece]) -> Answer {
        self.pin(pieces);
        // SAFETY: the call is the program's own.
        unsafe { self.thread.make(self.call) }
    }

    /// Makes the call for `pieces` alone, after `done` bytes.
    fn part(&self, pieces: &[Piece], done: usize, is_interruptible: bool) -> Answer {
        let copy = if self.is_kept { Some(FreshCopy::of(pieces)?) } else { None };
        self.pin(if self.is_kept { &[] } else { pieces });
        let pieces = copy.as_ref().map_or(pieces, |copy| std::slice::from_ref(&copy.0));
        self.pinned_part(pieces, done, is_interruptible)
    }

    fn pinned_part(&self, pieces: &[Piece], done: usize, is_interruptible: bool) -> Answer {
        let list = Piece { start: pieces.as_ptr() as usize, len: pieces.len() };
        let call = self.offset().map_or(self.call, |offset| self.call.with(3, offset.wrapping_add(done)));
        let mut message = Message::default();
        let call = match self.shape {
            Shape::Flat(at) => call.with(at, pieces[0].start).with(at + 1, pieces[0].len),
            Shape::List => call.with(1, list.start).with(2, list.len),
            Shape::Message(theirs) => {
                message = theirs;
                message.list = list;
                call.with(1, &raw mut message as usize)
            }
        };
        // SAFETY: the call is part of the program's own.
        let count = unsafe { if is_interruptible { self.thread.make(call) } else { call.make() } }?;
        if let (Shape::Message(theirs), true) = (self.shape, self.fills) {
            message.list = theirs.list;
            // SAFETY: the kernel would have written the lengths and the flags there.
            unsafe { access::write(self.call.args[1], &[message]) }?;
        }
        Ok(count)
    }
}

/// Pages that are never used again, so the kernel may keep them.
struct FreshCopy(Piece);

impl FreshCopy {
    fn of(pieces: &[Piece]) -> Result<Self, isize> {
        let len = pieces.iter().map(|piece| piece.len).sum();
        let map = call!(SYS_mmap, 0, len, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, usize::MAX);
        // SAFETY: nothing is replaced.
        let start = unsafe { addresses::make(map) }?;
        let copy = Self(Piece { start, len });
        // SAFETY: the memory has just been mapped, and nobody else knows of it.
        let mut rest = unsafe { std::slice::from_raw_parts_mut(start as *mut u8, len) };
        for piece in pieces {
            access::read_into(piece.start, rest.split_off_mut(..piece.len).expect("it has room for all"))?;
        }
        Ok(copy)
    }
}

impl Drop for FreshCopy {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours.
        let _ = unsafe { addresses::make(call!(SYS_munmap, self.0.start, self.0.len)) };
    }
}
