//! One request: consecutive bytes of a file, to or from one or more buffers.

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;

use crate::device::Device;
use crate::inject::{Mishap, Operation};

/// The kernel's limit on the buffers of one request.
const MAX_BUFFERS: usize = 1024;

/// Which way bytes go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the file to memory.
    Read,
    /// From memory to the file.
    Write,
}

/// A planned read or write. It does nothing until a [`Queue`](crate::Queue) takes it.
pub struct Transfer {
    device: Arc<Device>,
    pub(crate) direction: Direction,
    pub(crate) offset: u64,
    /// What is still to be moved.
    buffers: Vec<libc::iovec>,
    /// Bytes at the end that may lie past the end of the file.
    optional: usize,
    unstable: bool,
    /// The buffers of the request in flight, if an injected short transfer cut them.
    shortened: Option<libc::iovec>,
    corrupt: bool,
}

// SAFETY: the pointers are only addresses until `Queue::submit`, whose caller vouches for them.
unsafe impl Send for Transfer {}

impl Transfer {
    /// Plans to move `len` bytes between `address` and `offset` in the file.
    pub fn new(device: &Arc<Device>, direction: Direction, offset: u64, address: usize, len: usize) -> Self {
        let buffers = vec![libc::iovec { iov_base: address as *mut _, iov_len: len }];
        Self {
            device: device.clone(),
            direction,
            offset,
            buffers,
            optional: 0,
            unstable: false,
            shortened: None,
            corrupt: false,
        }
    }

    /// Lets the file end up to `bytes` before this read does.
    pub fn optional_tail(mut self, bytes: usize) -> Self {
        self.optional = bytes;
        self
    }

    /// Says that the memory may change while it is written. The write then goes through the page cache:
    /// Btrfs would checksum other bytes than reach the disk, and refuse to read them back.
    pub fn unstable(self, unstable: bool) -> Self {
        Self { unstable, ..self }
    }

    /// Adds this to `plan`, as part of the last transfer if it follows on from that in the file.
    pub fn join(self, plan: &mut Vec<Transfer>) {
        let first = self.buffers[0];
        match plan.last_mut() {
            Some(last)
                if self.buffers.len() == 1
                    && (last.direction, last.unstable) == (self.direction, self.unstable)
                    && last.is_continued_by(&self.device, self.offset) =>
            {
                last.append(first.iov_base as usize, first.iov_len);
                last.optional = self.optional;
            }
            _ => plan.push(self),
        }
    }

    pub(crate) fn is_continued_by(&self, device: &Arc<Device>, offset: u64) -> bool {
        Arc::ptr_eq(&self.device, device)
            && self.optional == 0
            && self.buffers.len() < MAX_BUFFERS
            && self.offset + self.bytes() as u64 == offset
    }

    pub(crate) fn append(&mut self, address: usize, len: usize) {
        match self.buffers.last_mut() {
            Some(last) if last.iov_base as usize + last.iov_len == address => last.iov_len += len,
            _ => self.buffers.push(libc::iovec { iov_base: address as *mut _, iov_len: len }),
        }
    }

    /// How many bytes are still to be moved.
    pub fn bytes(&self) -> usize {
        self.buffers.iter().map(|buffer| buffer.iov_len).sum()
    }

    /// The descriptor to use, and whether it goes through the page cache.
    pub(crate) fn route(&self) -> (RawFd, bool) {
        let bits = |all, buffer: &libc::iovec| all | buffer.iov_base as usize | buffer.iov_len;
        let bits = self.buffers.iter().fold(self.offset as usize, bits);
        self.device.route(!self.unstable && bits.is_multiple_of(self.device.alignment()))
    }

    /// The buffers for the next request, or the errno that the injector puts in its place.
    pub(crate) fn begin(&mut self) -> Result<&[libc::iovec], i32> {
        let operation = if self.direction == Direction::Read { Operation::Read } else { Operation::Write };
        match self.device.mishap(operation, self.offset, self.bytes() as u64) {
            Some(Mishap::Errno(errno)) => return Err(errno),
            Some(Mishap::Short) => {
                let first = self.buffers[0];
                let iov_len = (first.iov_len / 2).next_multiple_of(self.device.alignment());
                let iov_len = iov_len.clamp(1, first.iov_len);
                return Ok(std::slice::from_ref(self.shortened.insert(libc::iovec { iov_len, ..first })));
            }
            Some(Mishap::Corrupt) => self.corrupt = self.direction == Direction::Read,
            None => {}
        }
        Ok(&self.buffers)
    }

    /// Takes in the kernel's answer, a count or a negated errno. `None` means: ask again.
    ///
    /// # Safety
    /// The buffers must be valid, as [`Queue::submit`](crate::Queue::submit) demands.
    pub(crate) unsafe fn advance(&mut self, answer: isize) -> Option<io::Result<()>> {
        if std::mem::take(&mut self.corrupt) && answer > 0 {
            // SAFETY: the kernel has just written this byte for us.
            unsafe { *self.buffers[0].iov_base.cast::<u8>() ^= 1 };
        }
        let error = match usize::try_from(answer) {
            Ok(0) if self.direction == Direction::Read => {
                io::Error::new(io::ErrorKind::UnexpectedEof, "the file was truncated")
            }
            Ok(0) => io::ErrorKind::WriteZero.into(),
            Ok(moved) => {
                self.skip(moved);
                return (self.bytes() <= self.optional).then_some(Ok(()));
            }
            Err(_) if matches!(-answer as i32, libc::EINTR | libc::EAGAIN) => return None,
            Err(_) => io::Error::from_raw_os_error(-answer as i32),
        };
        Some(Err(self.explain(&error)))
    }

    fn skip(&mut self, mut moved: usize) {
        self.offset += moved as u64;
        self.buffers.retain_mut(|buffer| {
            let step = moved.min(buffer.iov_len);
            moved -= step;
            buffer.iov_base = buffer.iov_base.wrapping_byte_add(step);
            buffer.iov_len -= step;
            buffer.iov_len > 0
        });
    }

    fn explain(&self, error: &io::Error) -> io::Error {
        let verb = if self.direction == Direction::Read { "read" } else { "write" };
        io::Error::new(error.kind(), format!("{verb} at file offset {} failed: {error}", self.offset))
    }

    /// Carries the transfer out on this thread.
    ///
    /// # Safety
    /// As for [`advance`](Self::advance).
    pub(crate) unsafe fn run(&mut self) -> io::Result<()> {
        let (start, len, write) = (self.offset, self.bytes() as u64, self.direction == Direction::Write);
        let (mut cached, mark) = (false, write.then(|| self.device.mark()));
        loop {
            let (fd, buffered) = self.route();
            cached |= buffered;
            let offset = self.offset as i64;
            let call = if write { libc::pwritev } else { libc::preadv };
            let answer = match self.begin() {
                // SAFETY: the caller vouches for the buffers.
                Ok(buffers) => match unsafe { call(fd, buffers.as_ptr(), buffers.len() as i32, offset) } {
                    -1 => -(nix::errno::Errno::last_raw() as isize),
                    moved => moved,
                },
                Err(errno) => -(errno as isize),
            };
            // SAFETY: as above.
            if let Some(result) = unsafe { self.advance(answer) } {
                result?;
                break;
            }
        }
        if cached {
            self.offset = start;
            self.device.uncache(start, len, mark).map_err(|error| self.explain(&error))?;
        }
        Ok(())
    }
}
