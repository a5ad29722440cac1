//! The real [`Kernel`]: a userfaultfd, and the memory calls that go with it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

use linux_raw_sys::general as abi;
use nix::errno::Errno;

use super::kernel::{Answer, Kernel, Role, Trap};
use super::memory::page_size;
use super::pagemap::Pagemap;
use super::{flaws, memory};
use crate::base::EXTENT;
use crate::base::tuning::TRAPS_PER_READ;

const FLAGS: i32 = libc::O_CLOEXEC | libc::O_NONBLOCK;
const WRITEPROTECT_MODE_WP: u64 = 1;
const WRITEPROTECT_MODE_DONTWAKE: u64 = 2;
const MOVE_MODE_DONTWAKE: u64 = 1;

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
    /// A fault raises `SIGBUS`, or fails its system call, instead of being reported.
    pub sigbus: bool,
}

/// Closing it turns absent pages into zeros, so it must outlive every registered range.
pub struct Uffd {
    fd: OwnedFd,
    features: Features,
    pagemap: Option<Pagemap>,
}

impl Uffd {
    /// Opens a descriptor with as many of the `wanted` features as the kernel grants.
    pub fn new(wanted: Features, pagemap: Option<Pagemap>) -> io::Result<Self> {
        // The handshake works once on a descriptor, so another one asks what is on offer.
        let offered = handshake(&create(wanted.kernel_faults)?.0, 0)?;
        // Without its event, `mremap` unregisters what it moves and any neighbour that it joins that to.
        let needed =
            abi::UFFD_FEATURE_PAGEFAULT_FLAG_WP | abi::UFFD_FEATURE_THREAD_ID | abi::UFFD_FEATURE_EVENT_REMAP;
        if offered & needed != needed {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "it has no write protection"));
        }
        let moves = wanted.moves && offered & abi::UFFD_FEATURE_MOVE != 0;
        let optional = [(moves, abi::UFFD_FEATURE_MOVE), (wanted.sigbus, abi::UFFD_FEATURE_SIGBUS)];
        let (fd, kernel_faults) = create(wanted.kernel_faults)?;
        handshake(&fd, optional.iter().filter(|(on, _)| *on).fold(needed, |all, (_, bit)| all | bit))?;
        Ok(Self { fd, features: Features { kernel_faults, moves, ..wanted }, pagemap })
    }

    pub fn features(&self) -> Features {
        self.features
    }

    fn register_as(&self, range: Range<usize>, role: Role) -> io::Result<()> {
        let missing = if role == Role::Region { abi::UFFDIO_REGISTER_MODE_MISSING } else { 0 };
        let mode = (missing | abi::UFFDIO_REGISTER_MODE_WP).into();
        let mut request = abi::uffdio_register { range: span(range), mode, ioctls: 0 };
        // SAFETY: `request` is the ioctl's type, and registering changes no byte.
        unsafe { ioctl::register(self.fd.as_raw_fd(), &mut request) }?;
        Ok(())
    }
}

impl Kernel for Uffd {
    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()> {
        // SAFETY: the caller gives the range up.
        unsafe { memory::renew(range.start, range.len(), huge) }?;
        self.register_as(range, role)
    }

    fn register(&self, range: Range<usize>, huge: bool) -> io::Result<()> {
        self.register_as(range.clone(), Role::Region)?;
        memory::advise_for_paging(range.start, range.len(), huge)
    }

    unsafe fn unregister(&self, range: Range<usize>) -> io::Result<()> {
        nix::ioctl_read!(unregister, abi::USERFAULTFD_IOC, abi::_UFFDIO_UNREGISTER, abi::uffdio_range);
        // SAFETY: the argument is the ioctl's type, and the caller vouches for the absent pages.
        unsafe { unregister(self.fd.as_raw_fd(), &mut span(range)) }?;
        Ok(())
    }

    unsafe fn mprotect(&self, range: Range<usize>, prot: i32) -> nix::Result<()> {
        // SAFETY: the program has asked for it.
        Errno::result(unsafe { libc::mprotect(range.start as *mut _, range.len(), prot) }).map(drop)
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    fn read_traps(&self, traps: &mut Vec<Trap>) -> io::Result<()> {
        let mut buffer = [0u8; TRAPS_PER_READ * size_of::<abi::uffd_msg>()];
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
                let write = has(abi::UFFD_PAGEFAULT_FLAG_WRITE);
                let protected = has(abi::UFFD_PAGEFAULT_FLAG_WP);
                traps.push(Trap { address: fault.address as usize, thread, write, protected });
            }
        }
        Ok(())
    }

    fn wake(&self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: the argument is the ioctl's type, and waking changes no byte.
        unsafe { ioctl::wake(self.fd.as_raw_fd(), &mut span(range)) }?;
        Ok(())
    }

    fn protect(&self, range: Range<usize>, protect: bool) -> Answer {
        let mode = if protect { WRITEPROTECT_MODE_WP } else { WRITEPROTECT_MODE_DONTWAKE };
        let mut request = abi::uffdio_writeprotect { range: span(range), mode };
        // SAFETY: `request` is the ioctl's type, and protection changes no byte.
        answer(unsafe { ioctl::protect(self.fd.as_raw_fd(), &mut request) }, 0)
    }

    unsafe fn copy(&self, to: usize, from: Range<usize>, protect: bool) -> Answer {
        let mode = abi::UFFDIO_COPY_MODE_DONTWAKE | if protect { abi::UFFDIO_COPY_MODE_WP } else { 0 };
        let dst = to as u64;
        let src = from.start as u64;
        let len = from.len() as u64;
        let mut request = abi::uffdio_copy { dst, src, len, mode: mode.into(), copy: 0 };
        // SAFETY: `request` is the ioctl's type, and the caller vouches for the contents.
        answer(unsafe { ioctl::copy(self.fd.as_raw_fd(), &mut request) }, request.copy)
    }

    unsafe fn move_pages(&self, to: usize, from: Range<usize>) -> Answer {
        let dst = to as u64;
        let src = from.start as u64;
        let len = from.len() as u64;
        let mut request = abi::uffdio_move { dst, src, len, mode: MOVE_MODE_DONTWAKE, move_: 0 };
        // SAFETY: `request` is the ioctl's type, and the caller vouches for both ranges.
        answer(unsafe { ioctl::move_pages(self.fd.as_raw_fd(), &mut request) }, request.move_)
    }

    unsafe fn release(&self, ranges: Vec<Range<usize>>) -> io::Result<()> {
        // SAFETY: the caller gives the contents up.
        unsafe { memory::release_all(ranges) }
    }

    unsafe fn move_page_tables_away(&self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: the caller keeps the range empty.
        unsafe { memory::move_page_tables_away(range.start, range.len(), EXTENT) }
    }

    unsafe fn poison(&self, range: Range<usize>) -> io::Result<()> {
        // SAFETY: the caller owns the range.
        unsafe { memory::poison(range.start, range.len()) }
    }

    fn pages_out_of_ram(&self, range: Range<usize>) -> io::Result<Vec<usize>> {
        memory::pages_out_of_ram(range.start, range.len())
    }

    fn is_present(&self, address: usize) -> bool {
        let entries = self.pagemap.as_ref().and_then(|pagemap| pagemap.entries(address, page_size()).ok());
        entries.is_some_and(|entries| entries[0].is_present())
    }

    fn fault_in_writable(&self, range: Range<usize>) -> io::Result<()> {
        memory::fault_in_writable(range.start, range.len())
    }

    fn split_huge_page(&self, page: usize) {
        // SAFETY: the advice changes no byte. The kernel splits a huge page to apply it to a part.
        let _ = unsafe { memory::advise(page, memory::page_size(), libc::MADV_COLD) };
    }

    fn read_checked(&self, address: usize, bytes: &mut [u8]) -> Result<(), Errno> {
        memory::read_checked(address, bytes)
    }

    fn force_read(&self, address: usize, bytes: &mut [u8]) -> bool {
        memory::read_protected(address, bytes).is_ok()
    }

    fn merges_everything(&self) -> bool {
        memory::merges_everything()
    }

    fn forbid_merging(&self, range: Range<usize>) -> io::Result<()> {
        memory::forbid_merging(range.start, range.len())
    }

    fn has_swap(&self) -> bool {
        flaws::has_swap()
    }
}

fn span(range: Range<usize>) -> abi::uffdio_range {
    abi::uffdio_range { start: range.start as u64, len: range.len() as u64 }
}

/// The kernel puts a negated errno in `count` if it has done nothing.
fn answer(result: nix::Result<i32>, count: i64) -> Answer {
    result.map(drop).map_err(|errno| (errno, usize::try_from(count).unwrap_or(0)))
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
