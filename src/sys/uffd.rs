//! The userfaultfd interface.
//!
//! # Soundness
//!
//! Rust code may hold a reference into a registered range while its pages are absent. That is sound
//! as long as no thread can observe a change: a thread that touches an absent page sleeps in the
//! kernel until the page is filled, and the pager fills it with the bytes it last held. So filling
//! an absent page and moving a present one away are `unsafe`, and their callers promise to keep the
//! contents. Protecting, unprotecting and waking change no byte. Closing the descriptor would turn
//! absent pages into zeros, so it must outlive every registered range.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use linux_raw_sys::general as abi;
use nix::errno::Errno;

use super::memory;
use super::probe::page_size;

const FLAGS: i32 = libc::O_CLOEXEC | libc::O_NONBLOCK;
const WRITEPROTECT_MODE_WP: u64 = 1;
const WRITEPROTECT_MODE_DONTWAKE: u64 = 2;
const MOVE_MODE_DONTWAKE: u64 = 1;
/// About what migrating a huge page takes.
const MIGRATION_TIME: Duration = Duration::from_micros(200);
/// Messages taken by one read. More would leave faults queued here that another handler could serve.
const BATCH: usize = 8;

mod ioctl {
    use linux_raw_sys::general::*;
    nix::ioctl_readwrite!(api, USERFAULTFD_IOC, _UFFDIO_API, uffdio_api);
    nix::ioctl_readwrite!(register, USERFAULTFD_IOC, _UFFDIO_REGISTER, uffdio_register);
    nix::ioctl_read!(wake, USERFAULTFD_IOC, _UFFDIO_WAKE, uffdio_range);
    nix::ioctl_readwrite!(copy, USERFAULTFD_IOC, _UFFDIO_COPY, uffdio_copy);
    nix::ioctl_readwrite!(move_pages, USERFAULTFD_IOC, _UFFDIO_MOVE, uffdio_move);
    nix::ioctl_readwrite!(protect, USERFAULTFD_IOC, _UFFDIO_WRITEPROTECT, uffdio_writeprotect);
    nix::ioctl_write_int_bad!(new, nix::request_code_none!(USERFAULTFD_IOC, 0));
}

/// The optional parts of the interface.
#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    /// Faults taken inside system calls are served too. This needs privilege.
    pub kernel_faults: bool,
    /// `UFFDIO_MOVE`.
    pub moves: bool,
    /// `mremap` keeps a range registered, and waits for its event to be read.
    pub remap_events: bool,
}

/// A thread that is waiting for a page.
#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub address: usize,
    pub thread: u32,
    pub write: bool,
    /// The page was present and write-protected, not absent.
    pub protected: bool,
}

/// A copy or move that stopped after `done` bytes.
#[derive(Clone, Copy, Debug)]
pub struct Stopped {
    pub done: usize,
    pub cause: Cause,
}

impl Stopped {
    /// The same, counted from `before` bytes earlier.
    pub fn after(self, before: usize) -> Self {
        Self { done: before + self.done, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Cause {
    #[error("the page is already present")]
    Present,
    #[error("there is no such page")]
    Absent,
    /// It is pinned for I/O, shared, or part of a huge page on its way to swap.
    #[error("the kernel is using the page")]
    Busy,
    #[error("the kernel will not say whether it has moved the page")]
    InDoubt,
    #[error("{0}")]
    Other(Errno),
}

pub struct Uffd {
    fd: OwnedFd,
    features: Features,
}

impl Uffd {
    /// Opens a descriptor with as many of the `wanted` features as the kernel grants.
    pub fn open(wanted: Features) -> io::Result<Self> {
        // The handshake works once on a descriptor, so another one asks what is on offer.
        let offered = handshake(&create(wanted.kernel_faults)?.0, 0)?;
        let needed = abi::UFFD_FEATURE_PAGEFAULT_FLAG_WP | abi::UFFD_FEATURE_THREAD_ID;
        if offered & needed != needed {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "it has no write protection"));
        }
        let moves = wanted.moves && offered & abi::UFFD_FEATURE_MOVE != 0;
        let optional =
            [(moves, abi::UFFD_FEATURE_MOVE), (wanted.remap_events, abi::UFFD_FEATURE_EVENT_REMAP)];
        let (fd, kernel_faults) = create(wanted.kernel_faults)?;
        handshake(&fd, optional.iter().filter(|(on, _)| *on).fold(needed, |all, (_, bit)| all | bit))?;
        Ok(Self { fd, features: Features { kernel_faults, moves, ..wanted } })
    }

    pub fn features(&self) -> Features {
        self.features
    }

    /// Traps accesses to absent and protected pages of a range.
    pub fn register_region(&self, address: usize, len: usize) -> io::Result<()> {
        self.register(address, len, abi::UFFDIO_REGISTER_MODE_MISSING | abi::UFFDIO_REGISTER_MODE_WP)
    }

    /// Lets a range be the target of a move. Nothing traps there, unless a page arrives protected.
    pub fn register_frames(&self, address: usize, len: usize) -> io::Result<()> {
        self.register(address, len, abi::UFFDIO_REGISTER_MODE_WP)
    }

    fn register(&self, address: usize, len: usize, mode: u32) -> io::Result<()> {
        let mut request = abi::uffdio_register { range: range(address, len), mode: mode.into(), ioctls: 0 };
        // SAFETY: `request` is the ioctl's type, and registering changes no byte.
        unsafe { ioctl::register(self.fd.as_raw_fd(), &mut request) }?;
        Ok(())
    }

    /// Appends some of the waiting faults to `messages`, without blocking.
    pub fn read(&self, messages: &mut Vec<Message>) -> io::Result<()> {
        let mut buffer = [0u8; BATCH * size_of::<abi::uffd_msg>()];
        let len = match nix::unistd::read(&self.fd, &mut buffer) {
            Err(Errno::EAGAIN | Errno::EINTR) => 0,
            result => result?,
        };
        for bytes in buffer[..len].chunks_exact(size_of::<abi::uffd_msg>()) {
            // SAFETY: the chunk has a message's size, and a message is plain integers.
            let message = unsafe { bytes.as_ptr().cast::<abi::uffd_msg>().read_unaligned() };
            if u32::from(message.event) == abi::UFFD_EVENT_PAGEFAULT {
                // SAFETY: the event says which member of the union is in use.
                let (fault, thread) = unsafe { (message.arg.pagefault, message.arg.pagefault.feat.ptid) };
                let has = |flag: u32| fault.flags & u64::from(flag) != 0;
                let (write, protected) =
                    (has(abi::UFFD_PAGEFAULT_FLAG_WRITE), has(abi::UFFD_PAGEFAULT_FLAG_WP));
                messages.push(Message { address: fault.address as usize, thread, write, protected });
            }
        }
        Ok(())
    }

    /// Lets the threads waiting in a range try again.
    pub fn wake(&self, address: usize, len: usize) -> io::Result<()> {
        // SAFETY: the argument is the ioctl's type, and waking changes no byte.
        unsafe { ioctl::wake(self.fd.as_raw_fd(), &mut range(address, len)) }?;
        Ok(())
    }

    /// Makes stores to a range trap, or stop trapping. Wakes nobody.
    pub fn protect(&self, address: usize, len: usize, protect: bool) -> io::Result<()> {
        let mode = if protect { WRITEPROTECT_MODE_WP } else { WRITEPROTECT_MODE_DONTWAKE };
        let result = self.resume(len, |_| {
            let mut request = abi::uffdio_writeprotect { range: range(address, len), mode };
            // SAFETY: `request` is the ioctl's type, and protection changes no byte.
            (unsafe { ioctl::protect(self.fd.as_raw_fd(), &mut request) }, 0)
        });
        result.map_err(|stopped| io::Error::other(stopped.cause))
    }

    /// Fills absent pages with a copy of `bytes`, write-protected if asked. Wakes nobody.
    ///
    /// # Safety
    /// `bytes` must be what the program expects to find at `to`.
    pub unsafe fn copy(&self, to: usize, bytes: &[u8], protect: bool) -> Result<(), Stopped> {
        // SAFETY: the caller vouches for the contents.
        unsafe { self.copy_from(to, bytes.as_ptr() as usize, bytes.len(), protect) }
    }

    /// [`copy`](Self::copy) from memory that may be unreadable.
    ///
    /// # Safety
    /// As for `copy`.
    pub unsafe fn copy_from(&self, to: usize, from: usize, len: usize, protect: bool) -> Result<(), Stopped> {
        let mode =
            u64::from(abi::UFFDIO_COPY_MODE_DONTWAKE | if protect { abi::UFFDIO_COPY_MODE_WP } else { 0 });
        self.resume(len, |done| {
            let (dst, src, len) = ((to + done) as u64, (from + done) as u64, (len - done) as u64);
            let mut request = abi::uffdio_copy { dst, src, len, mode, copy: 0 };
            // SAFETY: `request` is the ioctl's type, and the caller vouches for the contents.
            (unsafe { ioctl::copy(self.fd.as_raw_fd(), &mut request) }, request.copy)
        })
    }

    /// Moves pages to an empty range, and stops at a hole. They are writable there, except that a
    /// swapped page keeps its protection. Wakes nobody.
    ///
    /// The count of a failure is exact, although the kernel's is not. Linux 6.18 leaves out pages that it
    /// moved on a second try, and 6.12 says that a huge page is absent while it is being migrated.
    ///
    /// # Safety
    /// The pages must be what the program expects at `to`, and whoever expects them at `from` must
    /// get them back when they fault.
    pub unsafe fn move_pages(&self, to: usize, from: usize, len: usize) -> Result<(), Stopped> {
        let mut done = 0;
        // SAFETY: the caller vouches for both ranges.
        while let Err(stopped) = unsafe { self.ask_to_move(to + done, from + done, len - done) } {
            done += stopped.done;
            let cause = match (self.has_page(from + done), self.has_page(to + done), stopped.cause) {
                (Some(false), Some(true), _) => {
                    done += page_size();
                    continue;
                }
                (Some(true), Some(false), Cause::Absent | Cause::Present) => {
                    std::thread::sleep(MIGRATION_TIME);
                    continue;
                }
                (Some(true), Some(true), _) => Cause::Present,
                (Some(true), None, cause) | (_, Some(false), cause) => cause,
                _ => Cause::InDoubt,
            };
            return Err(Stopped { done, cause });
        }
        Ok(())
    }

    /// Holes are not allowed: Linux 6.18 never gets past one that it meets on a second try.
    unsafe fn ask_to_move(&self, to: usize, from: usize, len: usize) -> Result<(), Stopped> {
        self.resume(len, |done| {
            let (dst, src, len) = ((to + done) as u64, (from + done) as u64, (len - done) as u64);
            let mut request = abi::uffdio_move { dst, src, len, mode: MOVE_MODE_DONTWAKE, move_: 0 };
            // SAFETY: `request` is the ioctl's type, and the caller vouches for both ranges.
            (unsafe { ioctl::move_pages(self.fd.as_raw_fd(), &mut request) }, request.move_)
        })
    }

    /// Whether a registered address has a page, be it in RAM, in swap or on its way.
    fn has_page(&self, address: usize) -> Option<bool> {
        if memory::pages_out_of_ram(address, page_size()).ok()?.is_empty() {
            return Some(true);
        }
        // SAFETY: a move onto itself always fails, because the place is either taken or empty.
        match unsafe { self.ask_to_move(address, address, page_size()) }.err()?.cause {
            Cause::Present => Some(true),
            Cause::Absent => Some(false),
            _ => None,
        }
    }

    /// Repeats `call` until `len` bytes are done. It returns its result and the kernel's count.
    fn resume(&self, len: usize, call: impl Fn(usize) -> (nix::Result<i32>, i64)) -> Result<(), Stopped> {
        let mut done = 0;
        while done < len {
            let (result, count) = call(done);
            let cause = match result {
                Ok(_) => break,
                Err(Errno::EAGAIN | Errno::EINTR) => {
                    match usize::try_from(count) {
                        Ok(count @ 1..) => done += count,
                        _ => self.let_remap_finish(),
                    }
                    continue;
                }
                Err(Errno::EEXIST) => Cause::Present,
                Err(Errno::ENOENT) => Cause::Absent,
                Err(Errno::EBUSY) => Cause::Busy,
                Err(errno) => Cause::Other(errno),
            };
            return Err(Stopped { done, cause });
        }
        Ok(())
    }

    /// The kernel refuses every change while a remap event is unread, and all handlers may be here.
    fn let_remap_finish(&self) {
        let mut faults = Vec::new();
        if self.features.remap_events {
            let _ = self.read(&mut faults);
        }
        for fault in faults {
            // The thread faults again, and a handler hears of it then.
            let page = page_size();
            let _ = self.wake(fault.address - fault.address % page, page);
        }
        std::thread::yield_now();
    }
}

impl AsFd for Uffd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}

fn range(address: usize, len: usize) -> abi::uffdio_range {
    abi::uffdio_range { start: address as u64, len: len as u64 }
}

/// A new descriptor, and whether it serves kernel faults.
fn create(kernel_faults: bool) -> io::Result<(OwnedFd, bool)> {
    // SAFETY: the call takes no pointers.
    let call = |flags: i32| Errno::result(unsafe { libc::syscall(libc::SYS_userfaultfd, flags) } as i32);
    let from_device = |flags: i32| {
        let device = File::options().read(true).write(true).open("/dev/userfaultfd").ok()?;
        // SAFETY: the call takes no pointers.
        unsafe { ioctl::new(device.as_raw_fd(), flags) }.ok()
    };
    let create = |flags| call(flags).or_else(|errno| from_device(flags).ok_or(errno));
    let (fd, kernel_faults) = match kernel_faults.then(|| create(FLAGS)) {
        Some(Ok(fd)) => (fd, true),
        _ => (create(FLAGS | abi::UFFD_USER_MODE_ONLY as i32)?, false),
    };
    // SAFETY: the kernel has just made this descriptor for us.
    Ok((unsafe { OwnedFd::from_raw_fd(fd) }, kernel_faults))
}

/// Enables `features` and returns all that the kernel has.
fn handshake(fd: &OwnedFd, features: u32) -> io::Result<u32> {
    let mut request = abi::uffdio_api { api: 0xAA, features: features.into(), ioctls: 0 };
    // SAFETY: `request` is the ioctl's type.
    unsafe { ioctl::api(fd.as_raw_fd(), &mut request) }?;
    Ok(request.features as u32)
}
