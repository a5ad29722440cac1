//! The contract for mapping pages.
//!
//! # Soundness
//!
//! Rust code may have a reference into a region while its pages are absent. That is sound as long as no
//! thread can observe a change: one that touches an absent page waits until the page is filled, in one
//! step, with the bytes that it last had. So filling an absent page and taking a present one away are
//! `unsafe`, and their callers promise to keep the contents. Protecting and waking change no byte.

use std::io;
use std::ops::Range;

use super::running::Standstill;
use crate::sys::kernel::Role;
use crate::sys::memory::Mapping;

/// A copy or move that stopped after exactly `done` bytes.
#[derive(Clone, Copy, Debug)]
pub struct Stopped {
    pub done: usize,
    pub cause: Cause,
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
    #[error("the pages can only be copied")]
    Unmovable,
    #[error("{0}")]
    Other(nix::errno::Errno),
}

/// A process's page tables. Ranges are addresses of whole pages.
///
/// None of these lets a trapped thread go on. A method that returns no error ends the process if it fails.
pub trait Vm: Send + Sync {
    /// Addresses that start with an extent, of no use until they are opened. A fork leaves them out.
    fn reserve(&self, len: usize) -> io::Result<Mapping>;

    /// Makes reserved addresses usable and empty, with no page table, whatever they had before.
    ///
    /// # Safety
    /// Nobody may use the range or need its contents.
    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()>;

    /// Fills absent pages with a copy of `bytes`. If `protect` is set they are never writable.
    ///
    /// # Safety
    /// `bytes` must be what the program expects to find at `to`.
    unsafe fn copy_in(&self, to: usize, bytes: &[u8], protect: bool);

    /// As `copy_in` without `protect`. Paging by protection then needs no descriptor.
    ///
    /// # Safety
    /// As for `copy_in`.
    unsafe fn write_in(&self, to: usize, bytes: &[u8], _: &Standstill<'_>) {
        // SAFETY: the caller makes the same promise.
        unsafe { self.copy_in(to, bytes, false) }
    }

    /// Frees the first few of some mapped `ranges`, which are in order, once it has copied them to their `frames`. It takes
    /// as many as it can for less than each would cost alone, and returns how many.
    ///
    /// # Safety
    /// The program must get the pages back when it faults.
    unsafe fn take_out(&self, _ranges: &[Range<usize>], _frames: &mut [&mut [u8]]) -> usize {
        0
    }

    /// Copies mapped pages into a frame. Fails if the program has made one unreadable.
    fn copy_out(&self, frame: &mut [u8], from: usize) -> Result<(), Cause>;

    /// As `copy_out`, whatever protection the program has given the pages. False if the kernel refuses.
    fn force_copy_out(&self, frame: &mut [u8], from: usize) -> bool;

    /// Whether `move_out` may be called, and `move_in` does anything, for `len` bytes.
    fn can_move(&self, len: usize) -> bool;

    /// Moves the start of a frame to absent pages, where it is writable. Returns how much has moved.
    ///
    /// # Safety
    /// The frame must have what the program expects at `to`.
    unsafe fn move_in(&self, to: usize, frame: Range<usize>) -> usize;

    /// Moves pages to an empty frame, and stops at a hole or at a page that the kernel is using.
    ///
    /// # Safety
    /// The program must get the pages back when it faults.
    unsafe fn move_out(&self, frame: usize, from: Range<usize>) -> Result<(), Stopped>;

    /// Makes writes to mapped pages trap, or stop trapping.
    fn protect(&self, range: Range<usize>, protect: bool);

    /// Whether pages can have lost their protection behind our back. Once true, it stays so.
    fn may_lose_protection(&self) -> bool;

    /// Has a region keep the protection that it gets from now on.
    fn secure_protection(&self, region: Range<usize>);

    /// Lets system calls use mapped pages until `unpin` gets the same range. False if too many ranges are pinned.
    fn pin(&self, _: Range<usize>) -> bool {
        true
    }

    fn unpin(&self, _: Range<usize>) {}

    /// The pages of a range that may be absent. The others are not.
    fn suspected_holes(&self, range: Range<usize>) -> Vec<usize>;

    /// As `copy_in` for one page, but false if it is not absent after all.
    ///
    /// # Safety
    /// `bytes` must be what the program expects to find if the page is absent.
    unsafe fn fill_hole(&self, page: usize, bytes: &[u8], protect: bool) -> bool;

    /// Does all that a write to each mapped, unprotected page would, but the write. False if it is refused.
    fn fault_in_writable(&self, range: Range<usize>) -> bool;

    /// Frees pages. It needs no descriptor, so a program's thread may call it.
    ///
    /// # Safety
    /// Whoever touches the ranges next must expect zeros, or fault and get the contents back.
    unsafe fn release(&self, ranges: Vec<Range<usize>>);

    /// Frees the page tables of whole extents of a region. It may wait for a thread that calls `hear`.
    ///
    /// # Safety
    /// The ranges must have no page, and nobody may add one meanwhile.
    unsafe fn drop_page_tables(&self, ranges: Vec<Range<usize>>);

    /// Makes every access to a range raise `SIGBUS`, until it is opened again.
    ///
    /// # Safety
    /// The range must be part of a region.
    unsafe fn poison(&self, range: Range<usize>);
}
