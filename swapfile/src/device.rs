//! An open file that is read and written past the page cache.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise};
use nix::sys::resource::{Resource, getrlimit};

use crate::inject::{Injector, Mishap, Operation};
use crate::unnamed::{self, Unnamed, link_to};
use crate::verdicts::{Mark, Verdicts};

/// The largest unit in which the page cache keeps a file. It drops only whole units.
const CACHE_UNIT: u64 = 2 << 20;

/// A file or block device, with `O_DIRECT` where the filesystem has it.
pub struct Device {
    file: File,
    /// Whether no path leads another user to the file, whatever its mode.
    is_out_of_reach: bool,
    direct: bool,
    /// A second description without `O_DIRECT`, for transfers that are not aligned.
    buffered: Option<File>,
    alignment: usize,
    injector: Option<Injector>,
    verdicts: Verdicts,
}

impl Device {
    /// Creates a private file in `dir` that has no name, so that nothing outlives the process.
    pub fn create(
        dir: &Path,
        alignment: usize,
        direct: bool,
        injector: Option<Injector>,
    ) -> io::Result<Self> {
        let Unnamed { file, is_out_of_reach } = unnamed::create(dir)?;
        let direct = direct && enable_direct(&file, alignment);
        Ok(Self {
            file,
            is_out_of_reach,
            direct,
            buffered: None,
            alignment,
            injector,
            verdicts: Verdicts::default(),
        })
    }

    /// Opens `file` anew, so that its owner's flags and position stay as they are.
    pub fn reopen(
        file: &File,
        write: bool,
        alignment: usize,
        direct: bool,
        injector: Option<Injector>,
    ) -> io::Result<Self> {
        let path = link_to(file);
        let open = || OpenOptions::new().read(true).write(write).open(&path);
        let buffered = match open() {
            Ok(own) => {
                // The kernel's read-ahead would fill the cache outside the budget.
                let _ = posix_fadvise(&own, 0, 0, PosixFadviseAdvice::POSIX_FADV_RANDOM);
                own
            }
            // No /proc, or a descriptor passed by someone with more rights: share it if that is harmless.
            Err(_) if !flags(file)?.intersects(OFlag::O_APPEND | OFlag::O_DIRECT) => file.try_clone()?,
            Err(error) => return Err(error),
        };
        let (file, buffered) = match open().ok().filter(|file| direct && enable_direct(file, alignment)) {
            Some(file) => (file, Some(buffered)),
            None => (buffered, None),
        };
        Ok(Self {
            file,
            is_out_of_reach: false,
            direct: buffered.is_some(),
            buffered,
            alignment,
            injector,
            verdicts: Verdicts::default(),
        })
    }

    /// Lets this process open the file anew even after it has given up root, if that lets nobody else in.
    pub fn outlast_root(&self) {
        // Such a file can be reached only through a process that has it open, so its mode protects nothing.
        if self.is_out_of_reach && self.file.metadata().is_ok_and(|file| file.uid() == 0) {
            let _ = self.file.set_permissions(PermissionsExt::from_mode(0o644));
        }
    }

    /// Whether aligned transfers bypass the page cache.
    pub fn is_direct(&self) -> bool {
        self.direct
    }

    /// The open file.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// The length in bytes. It does not seek, since the position may be shared with the file's owner.
    pub fn length(&self) -> io::Result<u64> {
        nix::ioctl_read!(block_device_length, 0x12, 114, u64);
        let metadata = self.file.metadata()?;
        let mut length = metadata.len();
        if metadata.file_type().is_block_device() {
            // SAFETY: this is BLKGETSIZE64, which writes one u64.
            unsafe { block_device_length(self.file.as_raw_fd(), &mut length) }?;
        }
        Ok(length)
    }

    /// The file's name, if the kernel will say.
    pub fn path(&self) -> Option<PathBuf> {
        link_to(&self.file).read_link().ok()
    }

    /// Makes every finished write durable.
    pub fn sync(&self) -> io::Result<()> {
        let sync = || nix::unistd::fdatasync(&self.file);
        self.attempt(Operation::Sync, 0, 0, || {
            if self.direct { sync() } else { self.verdicts.ask(self.mark(), sync) }
        })
    }

    pub(crate) fn set_len(&self, len: u64) -> io::Result<()> {
        self.attempt(Operation::Allocate, len, 0, || {
            check_size_limit(len)?;
            nix::unistd::ftruncate(&self.file, len as i64)
        })
    }

    pub(crate) fn allocate(&self, offset: u64, len: u64) -> io::Result<()> {
        let call = || {
            check_size_limit(offset + len)?;
            fallocate(&self.file, FallocateFlags::empty(), offset as i64, len as i64)
        };
        self.attempt(Operation::Allocate, offset, len, call)
    }

    pub(crate) fn punch(&self, offset: u64, len: u64) -> io::Result<()> {
        let mode = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        self.attempt(Operation::Punch, offset, len, || fallocate(&self.file, mode, offset as i64, len as i64))
    }

    fn attempt(
        &self,
        what: Operation,
        offset: u64,
        len: u64,
        call: impl Fn() -> nix::Result<()>,
    ) -> io::Result<()> {
        loop {
            let result = match self.mishap(what, offset, len) {
                Some(Mishap::Errno(errno)) => Err(Errno::from_raw(errno)),
                _ => call(),
            };
            if result != Err(Errno::EINTR) {
                return Ok(result?);
            }
        }
    }

    pub(crate) fn mishap(&self, what: Operation, offset: u64, len: u64) -> Option<Mishap> {
        self.injector.as_ref().and_then(|ask| ask(what, offset, len))
    }

    pub(crate) fn alignment(&self) -> usize {
        self.alignment
    }

    /// The descriptor for a transfer, and whether it goes through the page cache.
    pub(crate) fn route(&self, may_be_direct: bool) -> (RawFd, bool) {
        match &self.buffered {
            Some(buffered) if !may_be_direct => (buffered.as_raw_fd(), true),
            _ => (self.file.as_raw_fd(), !self.direct),
        }
    }

    /// To be taken before a buffered write.
    pub(crate) fn mark(&self) -> Mark {
        self.verdicts.mark()
    }

    /// Takes a range out of the page cache after a buffered transfer. A write must reach the disk first.
    pub(crate) fn uncache(&self, offset: u64, len: u64, written: Option<Mark>) -> io::Result<()> {
        let file = self.buffered.as_ref().unwrap_or(&self.file);
        if let Some(mark) = written {
            let write_out = |flags| {
                // SAFETY: the call takes no pointers.
                Errno::result(unsafe {
                    libc::sync_file_range(file.as_raw_fd(), offset as i64, len as i64, flags)
                })
                .map(drop)
            };
            let wait = libc::SYNC_FILE_RANGE_WAIT_BEFORE
                | libc::SYNC_FILE_RANGE_WRITE
                | libc::SYNC_FILE_RANGE_WAIT_AFTER;
            // Threads wait one at a time, so starting first lets their writes overlap.
            write_out(libc::SYNC_FILE_RANGE_WRITE)?;
            self.verdicts.ask(mark, || write_out(wait))?;
        }
        let start = offset - offset % CACHE_UNIT;
        let len = (offset + len).next_multiple_of(CACHE_UNIT) - start;
        let _ = posix_fadvise(file, start as i64, len as i64, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        Ok(())
    }
}

/// The kernel would refuse too, but with a `SIGXFSZ` that ends the calling program.
pub(crate) fn check_size_limit(len: u64) -> nix::Result<()> {
    if len > getrlimit(Resource::RLIMIT_FSIZE)?.0 { Err(Errno::EFBIG) } else { Ok(()) }
}

fn flags(file: &File) -> io::Result<OFlag> {
    Ok(OFlag::from_bits_retain(fcntl(file, FcntlArg::F_GETFL)?))
}

/// Switches `O_DIRECT` on if it works here. Some filesystems take the flag and refuse the transfer.
fn enable_direct(file: &File, alignment: usize) -> bool {
    use std::os::unix::fs::FileExt;
    let Ok(before) = flags(file) else { return false };
    if fcntl(file, FcntlArg::F_SETFL(before | OFlag::O_DIRECT)).is_err() {
        return false;
    }
    let mut space = vec![0u8; 2 * alignment];
    let start = space.as_ptr().align_offset(alignment);
    let trial = file.read_at(&mut space[start..start + alignment], 0);
    let refused = trial.is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL));
    if refused {
        let _ = fcntl(file, FcntlArg::F_SETFL(before));
    }
    !refused
}
