//! Address space, and the pages and page tables in it.

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

use nix::errno::Errno;

pub(super) const ANONYMOUS: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;
/// Has any access to a range fault, from Linux 6.13 on.
pub const MADV_GUARD_INSTALL: i32 = 102;
/// Undoes that.
pub const MADV_GUARD_REMOVE: i32 = 103;

/// The size of the system's pages, in bytes.
pub fn page_size() -> usize {
    // SAFETY: the call takes no pointers.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Aligned, private address space with no pages in it. A forked child does not inherit it.
pub struct Mapping {
    address: usize,
    len: usize,
    before_unmapping: Option<Box<dyn FnOnce(Range<usize>) + Send + Sync>>,
}

impl Mapping {
    /// `len` and `alignment` are multiples of the page size.
    pub fn new(len: usize, alignment: usize, huge: bool) -> io::Result<Self> {
        let mapping = Self::reserve(len, alignment)?;
        // SAFETY: nobody else knows of the range.
        unsafe { prepare(mapping.address, len, huge) }?;
        Ok(mapping)
    }

    /// As `new`, but no part can be used before it is given to [`renew`].
    pub fn reserve(len: usize, alignment: usize) -> io::Result<Self> {
        let padded = len.checked_add(alignment).ok_or(Errno::ENOMEM)?;
        // SAFETY: the kernel chooses the place, so nothing is replaced.
        let start = unsafe { map(0, padded, libc::PROT_NONE, ANONYMOUS, -1) }?;
        // The highest place adjoins the mapping made before, and the kernel merges the two.
        let address = (start + alignment) / alignment * alignment;
        drop(Self::at(start..address));
        drop(Self::at(address + len..start + padded));
        let mapping = Self::at(address..address + len);
        // SAFETY: neither call changes a byte. Under `mlockall` the range would count against `ulimit -l`.
        unsafe {
            libc::munlock(address as *const c_void, len);
            advise(address, len, libc::MADV_DONTFORK)?;
        }
        Ok(mapping)
    }

    /// Owns whatever is mapped at `range`.
    ///
    /// # Safety
    /// Nobody else may own the range.
    pub unsafe fn adopt(range: Range<usize>) -> Self {
        Self::at(range)
    }

    fn at(range: Range<usize>) -> Self {
        Self { address: range.start, len: range.len(), before_unmapping: None }
    }

    /// Has `notice` told of the range when this is dropped.
    pub fn before_unmapping(mut self, notice: impl FnOnce(Range<usize>) + Send + Sync + 'static) -> Self {
        self.before_unmapping = Some(Box::new(notice));
        self
    }

    /// Lets a forked child inherit it after all.
    pub fn bequeath(&self) -> io::Result<()> {
        // SAFETY: the advice changes no byte.
        unsafe { advise(self.address, self.len, libc::MADV_DOFORK) }
    }

    pub fn range(&self) -> Range<usize> {
        self.address..self.address + self.len
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        if self.len > 0 {
            if let Some(notice) = self.before_unmapping.take() {
                notice(self.range());
            }
            // SAFETY: the range is ours, and whoever used it has borrowed from our owner.
            unsafe { libc::munmap(self.address as *mut c_void, self.len) };
        }
    }
}

pub(crate) unsafe fn map(address: usize, len: usize, access: i32, flags: i32, fd: i32) -> io::Result<usize> {
    // SAFETY: the caller vouches for whatever `MAP_FIXED` replaces.
    let mapped = unsafe { libc::mmap(address as *mut c_void, len, access, flags, fd, 0) };
    if mapped == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(mapped as usize) }
}

/// Bypasses libc, where a preloaded library may stand in for `madvise`.
pub(super) unsafe fn advise(address: usize, len: usize, advice: i32) -> io::Result<()> {
    // SAFETY: the caller vouches for the advice.
    Errno::result(unsafe { libc::syscall(libc::SYS_madvise, address, len, advice) })?;
    Ok(())
}

/// Opens a new `PROT_NONE` range for use. Had it been open at once, `mlockall` would have filled it.
unsafe fn prepare(address: usize, len: usize, huge: bool) -> io::Result<()> {
    // SAFETY: the caller owns the range, and none of these calls changes a byte.
    unsafe {
        libc::munlock(address as *const c_void, len);
        advise(address, len, libc::MADV_DONTFORK)?;
        advise_for_paging(address, len, huge)?;
        // A core dump would show evicted pages as zeros.
        let _ = advise(address, len, libc::MADV_DONTDUMP);
        Errno::result(libc::mprotect(address as *mut c_void, len, READ_WRITE))?;
    }
    Ok(())
}

/// Keeps the kernel from merging a range's pages, and from joining them unless they may be `huge`.
pub fn advise_for_paging(address: usize, len: usize, huge: bool) -> io::Result<()> {
    // SAFETY: the advice changes no byte.
    let _ = unsafe { advise(address, len, if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE }) };
    forbid_merging(address, len)
}

/// Keeps KSM away from a range. On many kernels a page that it merges loses its write protection.
pub fn forbid_merging(address: usize, len: usize) -> io::Result<()> {
    // SAFETY: the advice changes no byte.
    match unsafe { advise(address, len, libc::MADV_UNMERGEABLE) } {
        // The kernel has no KSM.
        Err(error) if error.raw_os_error() == Some(libc::EINVAL) => Ok(()),
        result => result,
    }
}

/// Whether KSM is on for the whole process. Turning it on undoes every [`forbid_merging`] so far.
pub fn merges_everything() -> bool {
    // SAFETY: the call takes no pointers.
    unsafe { libc::prctl(libc::PR_GET_MEMORY_MERGE, 0usize, 0usize, 0usize, 0usize) == 1 }
}

/// Does all that a write to each page would, but the write. Fails if the program has forbidden writes.
pub fn fault_in_writable(address: usize, len: usize) -> io::Result<()> {
    // SAFETY: the advice changes no byte.
    unsafe { advise(address, len, libc::MADV_POPULATE_WRITE) }
}

/// Has the kernel write to the first word of a page what is there, atomically. Nothing happens if it may not.
pub fn rewrite(page: usize) {
    let what = libc::FUTEX_WAKE_OP | libc::FUTEX_PRIVATE_FLAG;
    let add_zero = libc::FUTEX_OP(libc::FUTEX_OP_ADD, 0, libc::FUTEX_OP_CMP_EQ, 0);
    // SAFETY: no byte changes, and a sleeper must expect to be woken for nothing.
    unsafe { libc::syscall(libc::SYS_futex, page, what, 0usize, 0usize, page, add_zero) };
}

/// Copies from `address` as a system call would: an unreadable page is `EFAULT`, not a signal.
pub fn read_checked(address: usize, bytes: &mut [u8]) -> Result<(), Errno> {
    let from = libc::iovec { iov_base: address as *mut c_void, iov_len: bytes.len() };
    let to = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
    let thread = libc::c_long::from(nix::unistd::gettid().as_raw());
    let one = 1usize;
    // SAFETY: only `bytes` is written to. The main thread may have ended, so this one is named.
    let copied = unsafe { libc::syscall(libc::SYS_process_vm_writev, thread, &from, one, &to, one, 0usize) };
    if Errno::result(copied)? as usize == bytes.len() { Ok(()) } else { Err(Errno::EFAULT) }
}

/// As [`read_checked`], but for pages that the program has made unreadable. It needs /proc.
pub fn read_protected(address: usize, bytes: &mut [u8]) -> io::Result<()> {
    use std::os::unix::fs::FileExt;
    std::fs::File::open("/proc/thread-self/mem")?.read_exact_at(bytes, address as u64)
}

/// Copies pages that the program may have made unreadable.
///
/// # Safety
/// They must be mapped, and stay so.
pub unsafe fn read_regardless(address: usize, bytes: &mut [u8]) {
    if read_protected(address, bytes).is_err() {
        // SAFETY: the caller vouches for the pages.
        unsafe { std::ptr::copy_nonoverlapping(address as *const u8, bytes.as_mut_ptr(), bytes.len()) };
    }
}

/// Maps part of a [`Mapping`] anew, with no pages and no page table. It is no longer registered.
///
/// # Safety
/// Nobody may use the range or need its contents.
pub unsafe fn renew(address: usize, len: usize, huge: bool) -> io::Result<()> {
    // SAFETY: the caller gives the range up.
    unsafe {
        map(address, len, libc::PROT_NONE, ANONYMOUS | libc::MAP_FIXED, -1)?;
        prepare(address, len, huge)
    }
}

/// Makes every access to a range raise `SIGSEGV`, and keeps other mappings out of it.
pub fn occupy(range: &Range<usize>) -> io::Result<()> {
    // SAFETY: `MAP_FIXED_NOREPLACE` replaces nothing.
    unsafe { map(range.start, range.len(), libc::PROT_NONE, ANONYMOUS | libc::MAP_FIXED_NOREPLACE, -1) }
        .map(drop)
}

/// Frees the pages of a range.
///
/// # Safety
/// Whoever touches the range next must expect zeros, or fault and get the contents back.
pub unsafe fn release(address: usize, len: usize) -> io::Result<()> {
    // SAFETY: the caller gives the contents up.
    unsafe { advise(address, len, libc::MADV_DONTNEED) }.or_else(|_| {
        // SAFETY: as above. Pages that the program has locked go only once they are unlocked.
        unsafe {
            libc::munlock(address as *const c_void, len);
            advise(address, len, libc::MADV_DONTNEED)
        }
    })
}

/// [`release`] for many ranges, in as few calls as possible.
///
/// # Safety
/// As for `release`.
pub unsafe fn release_all(mut ranges: Vec<Range<usize>>) -> io::Result<()> {
    ranges.sort_unstable_by_key(|range| range.start);
    let runs = ranges.chunk_by(|a, b| a.end == b.start).map(|run| libc::iovec {
        iov_base: run[0].start as *mut c_void,
        iov_len: run[run.len() - 1].end - run[0].start,
    });
    for runs in runs.collect::<Vec<_>>().chunks(libc::UIO_MAXIOV as usize) {
        // SAFETY: the caller gives the contents up.
        unsafe {
            if runs.len() == 1 || !release_together(runs) {
                runs.iter().try_for_each(|run| release(run.iov_base as usize, run.iov_len))?;
            }
        }
    }
    Ok(())
}

/// Takes one TLB shootdown for all `runs`, not one for each. False if the kernel is too old for
/// that, or stopped short.
///
/// # Safety
/// As for [`release`].
unsafe fn release_together(runs: &[libc::iovec]) -> bool {
    const PIDFD_SELF: libc::c_long = -10_000;
    let list = runs.as_ptr();
    let count = runs.len();
    let advice = libc::MADV_DONTNEED;
    // SAFETY: the list has `count` entries, and the caller gives their contents up.
    let done = unsafe { libc::syscall(libc::SYS_process_madvise, PIDFD_SELF, list, count, advice, 0) };
    usize::try_from(done) == Ok(runs.iter().map(|run| run.iov_len).sum())
}

/// Frees the page tables of an empty range on a kernel where [`release`] does not, by moving them
/// elsewhere and unmapping that. The range stays mapped and registered throughout.
///
/// # Safety
/// The range must have no page, and nobody may add one meanwhile.
pub unsafe fn move_page_tables_away(address: usize, len: usize, alignment: usize) -> io::Result<()> {
    let target = Mapping::new(len, alignment, false)?;
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED | libc::MREMAP_DONTUNMAP;
    // SAFETY: the source is empty and stays mapped, and the target is ours.
    let moved = unsafe { libc::syscall(libc::SYS_mremap, address, len, len, flags, target.address) };
    if let Err(errno) = Errno::result(moved) {
        // The kernel may have unmapped the target already, and someone else may have the place now.
        std::mem::forget(target);
        return Err(errno.into());
    }
    Ok(())
}

/// Makes every access to a range raise `SIGBUS`, and system calls on it fail with `EFAULT`.
///
/// # Safety
/// The range must be part of a [`Mapping`].
pub unsafe fn poison(address: usize, len: usize) -> io::Result<()> {
    // All of an empty file's mapping lies past its end. Unlike `UFFDIO_POISON`, this works everywhere.
    let empty = super::process::memory_file(c"pagetide-lost-page")?;
    // SAFETY: no access succeeds afterwards, so none sees a change.
    unsafe { map(address, len, READ_WRITE, libc::MAP_SHARED | libc::MAP_FIXED, empty.as_raw_fd()) }.map(drop)
}

/// The addresses of the pages in a range that are not in RAM: holes, and what the kernel has swapped out.
pub fn pages_out_of_ram(address: usize, len: usize) -> io::Result<Vec<usize>> {
    let page = page_size();
    let mut present = vec![0u8; len / page];
    // SAFETY: the vector has a byte for each page.
    Errno::result(unsafe { libc::mincore(address as *mut c_void, len, present.as_mut_ptr()) })?;
    Ok((address..)
        .step_by(page)
        .zip(present)
        .filter(|(_, bits)| bits & 1 == 0)
        .map(|(page, _)| page)
        .collect())
}

/// The first page of a range that may be in RAM, or else the range's end.
pub fn end_of_absence(range: &Range<usize>) -> usize {
    const PAGES_AT_ONCE: usize = 64 << 10;
    let page = page_size();
    let absent = vec![0u8; PAGES_AT_ONCE];
    let mut states = absent.clone();
    for start in range.clone().step_by(PAGES_AT_ONCE * page) {
        let len = (range.end - start).min(PAGES_AT_ONCE * page);
        // SAFETY: the vector has a byte for each page.
        if unsafe { libc::mincore(start as *mut c_void, len, states.as_mut_ptr()) } != 0 {
            return start;
        }
        if states != absent {
            return start + states.iter().take_while(|&&state| state == 0).count() * page;
        }
    }
    range.end
}
