//! The calls on which paging with userfaultfd rests, as the kernel answers them.
//!
//! `vm::userfault` makes sense of the answers. They are a trait so that it can be tested against a kernel
//! that misbehaves on demand.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;

use nix::errno::Errno;

/// An access that has stopped its thread.
#[derive(Clone, Copy, Debug)]
pub struct Trap {
    pub address: usize,
    pub thread: u32,
    pub write: bool,
    /// The page was present and write-protected, not absent.
    pub protected: bool,
}

/// What a range of addresses is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Accesses to absent and protected pages trap.
    Region,
    /// Pages can be moved here. Nothing traps, unless a page arrives protected.
    Frames,
}

/// A failure comes with the number of bytes that the kernel says it has done.
pub type Answer = Result<(), (Errno, usize)>;

/// No method but `wake` lets a waiting thread go on.
pub trait Kernel: Send + Sync {
    /// Maps reserved addresses anew, with no pages and no page table, and registers them.
    ///
    /// # Safety
    /// Nobody may use the range or need its contents.
    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()>;

    /// Registers a range as it is.
    fn register(&self, range: Range<usize>, huge: bool) -> io::Result<()>;

    /// `UFFDIO_UNREGISTER`.
    ///
    /// # Safety
    /// The pages that are absent must be zeros.
    unsafe fn unregister(&self, range: Range<usize>) -> io::Result<()>;

    /// # Safety
    /// The program must have asked for it.
    unsafe fn mprotect(&self, range: Range<usize>, prot: i32) -> nix::Result<()>;

    /// Readable while there are traps.
    fn descriptor(&self) -> BorrowedFd<'_>;

    /// Appends some of the waiting traps, without blocking.
    fn read_traps(&self, traps: &mut Vec<Trap>) -> io::Result<()>;

    /// `UFFDIO_WAKE`.
    fn wake(&self, range: Range<usize>) -> io::Result<()>;

    /// `UFFDIO_WRITEPROTECT`.
    fn protect(&self, range: Range<usize>, protect: bool) -> Answer;

    /// `UFFDIO_COPY`.
    ///
    /// # Safety
    /// The bytes at `from` must be what the program expects to find at `to`.
    unsafe fn copy(&self, to: usize, from: Range<usize>, protect: bool) -> Answer;

    /// `UFFDIO_MOVE`, with no holes allowed: Linux 6.18 never gets past one that it meets on a second try.
    ///
    /// # Safety
    /// As for `copy`, and whoever expects the pages at `from` must get them back when they fault.
    unsafe fn move_pages(&self, to: usize, from: Range<usize>) -> Answer;

    /// `MADV_DONTNEED`.
    ///
    /// # Safety
    /// Whoever touches the ranges next must expect zeros, or fault and get the contents back.
    unsafe fn release(&self, ranges: Vec<Range<usize>>) -> io::Result<()>;

    /// Frees page tables with `mremap`, which waits until a handler has read its event.
    ///
    /// # Safety
    /// The range must have no page, and nobody may add one meanwhile.
    unsafe fn move_page_tables_away(&self, range: Range<usize>) -> io::Result<()>;

    /// Makes every access raise `SIGBUS`.
    ///
    /// # Safety
    /// The range must be ours.
    unsafe fn poison(&self, range: Range<usize>) -> io::Result<()>;

    /// `mincore`: the addresses of holes, and of what the kernel has swapped out.
    fn pages_out_of_ram(&self, range: Range<usize>) -> io::Result<Vec<usize>>;

    /// By the page map, where a page that is swapped out or being migrated is not.
    fn is_present(&self, address: usize) -> bool;

    /// Does all that a write to each page would, but the write. Fails if the program has forbidden writes.
    fn fault_in_writable(&self, range: Range<usize>) -> io::Result<()>;

    /// Splits the huge page that `page` is part of, unless that is shared or pinned.
    fn split_huge_page(&self, page: usize);

    /// Copies from `address` as a system call would: an unreadable page is `EFAULT`, not a signal.
    fn read_checked(&self, address: usize, bytes: &mut [u8]) -> Result<(), Errno>;

    /// As `read_checked`, whatever the pages' protection. False if the kernel refuses.
    fn force_read(&self, address: usize, bytes: &mut [u8]) -> bool;

    /// Whether KSM is on for the whole process. Turning it on undoes every `forbid_merging` so far.
    fn merges_everything(&self) -> bool;

    fn forbid_merging(&self, range: Range<usize>) -> io::Result<()>;

    fn has_swap(&self) -> bool;
}
