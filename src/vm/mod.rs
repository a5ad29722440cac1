//! How pages are mapped and how faults are heard: one contract, with userfaultfd or page protection behind it.
//!
//! # Soundness
//!
//! Rust code may hold a reference into a region while its pages are absent. That is sound as long as no
//! thread can observe a change: one that touches an absent page waits until the page is filled, in one
//! step, with the bytes that it last held. So filling an absent page and taking a present one away are
//! `unsafe`, and their callers promise to keep the contents. Protecting and waking change no byte.

mod holds;
pub mod protection;
pub mod userfault;
mod wait_queues;

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::time::Duration;

pub use self::holds::{Exclusion, Holds};
pub use self::wait_queues::WaitQueues;
pub use crate::sys::kernel::{Role, Trap};
pub use crate::sys::memory::Mapping;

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

/// Sleeps until a descriptor is readable, time is up, or the thread has other work.
pub type Wait<'a> = &'a mut dyn FnMut(Option<BorrowedFd<'_>>, Option<Duration>);

/// A process's page tables. Ranges are addresses of whole pages.
///
/// Only `wake` lets a trapped thread go on. A method that returns no error ends the process if it fails.
pub trait Vm: Send + Sync {
    /// Addresses that start with an extent, of no use until they are opened. A fork leaves them out.
    fn reserve(&self, len: usize) -> io::Result<Mapping>;

    /// Makes reserved addresses usable and empty, with no page table, whatever they held before.
    ///
    /// # Safety
    /// Nobody may use the range or need its contents.
    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()>;

    fn adoption(&self) -> &dyn Adoption;

    /// Sleeps until there may be traps to hear. A thread that `is_busy` has I/O in flight, and sleeps in `wait`.
    fn wait_for_traps(&self, is_busy: bool, wait: Wait<'_>);

    /// Has no thread sleep in `wait_for_traps` from now on, other than in its `wait`.
    fn dismiss_listeners(&self) {}

    /// Appends some of the waiting traps, without blocking. One may be stale, or be heard twice.
    fn hear(&self, traps: &mut Vec<Trap>);

    /// Where threads wait that have served their own trap as far as they can. `None` if all traps are heard.
    fn wait_queues(&self) -> Option<&WaitQueues> {
        None
    }

    /// Lets the threads that are trapped in a range try again.
    fn wake(&self, range: Range<usize>);

    /// Fills absent pages with a copy of `bytes`. If `protect` is set they are never writable.
    ///
    /// # Safety
    /// `bytes` must be what the program expects to find at `to`.
    unsafe fn copy_in(&self, to: usize, bytes: &[u8], protect: bool);

    /// Copies mapped pages into a frame. Fails if the program has made one unreadable.
    fn copy_out(&self, frame: &mut [u8], from: usize) -> Result<(), Cause>;

    /// Whether `move_out` may be called, and `move_in` does anything, for `len` bytes.
    fn can_move(&self, len: usize) -> bool;

    /// Moves the start of a frame to absent pages, where it is writable. Returns how much has moved.
    ///
    /// # Safety
    /// The frame must hold what the program expects at `to`.
    unsafe fn move_in(&self, to: usize, frame: Range<usize>) -> usize;

    /// Moves pages to an empty frame, and stops at a hole or at a page that the kernel is using.
    ///
    /// # Safety
    /// The program must get the pages back when it faults.
    unsafe fn move_out(&self, frame: usize, from: Range<usize>) -> Result<(), Stopped>;

    /// Makes stores to mapped pages trap, or stop trapping.
    fn protect(&self, range: Range<usize>, protect: bool);

    /// Whether pages can have lost their protection behind our back. Once true, it stays so.
    fn may_lose_protection(&self) -> bool;

    /// Has a region keep the protection that it gets from now on.
    fn secure_protection(&self, region: Range<usize>);

    /// Lets system calls use mapped pages until as many calls of `unpin`. False if too many ranges are pinned.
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

    /// Does all that a store to each mapped, unprotected page would, but the store. False if it is refused.
    fn fault_in_writable(&self, range: Range<usize>) -> bool;

    /// Frees pages.
    ///
    /// # Safety
    /// Whoever touches the ranges next must expect zeros, or fault and get the contents back.
    unsafe fn release(&self, ranges: Vec<Range<usize>>);

    /// Frees the page tables of whole extents of a region. It may wait for a thread that calls `hear`.
    ///
    /// # Safety
    /// The ranges must hold no page, and nobody may add one meanwhile.
    unsafe fn drop_page_tables(&self, ranges: Vec<Range<usize>>);

    /// Makes every access to a range raise `SIGBUS`, until it is opened again.
    ///
    /// # Safety
    /// The range must be part of a region.
    unsafe fn poison(&self, range: Range<usize>);
}

/// How a range is adopted.
#[derive(Clone, Copy)]
pub struct Manner {
    pub rights: i32,
    /// It may have huge pages.
    pub huge: bool,
    /// The call that has made it has yet to return, so it is likely to have no page. Nothing may rest on that.
    pub is_new: bool,
}

/// Pages private anonymous memory that the program has mapped itself. Rights are `PROT_` bits.
pub trait Adoption {
    /// Has the faults of a range come to us. Its pages stay, and those that are held stay within the kernel's reach.
    fn adopt(&self, range: Range<usize>, manner: Manner, holds: &'static Holds) -> io::Result<()>;

    /// A range that was adopted as being new has been surveyed whole.
    fn settle_new(&self, _: Range<usize>) {}

    /// Says which pages an adopted range has. Only from now on are its other pages known to be holes.
    fn note_survey(&self, _: Range<usize>, _present: &[Range<usize>]) {}

    /// Undoes `adopt`.
    ///
    /// # Safety
    /// The pages that are absent must be zeros.
    unsafe fn disown(&self, range: Range<usize>) -> io::Result<()>;

    /// Does what `mprotect` would.
    ///
    /// # Safety
    /// The program must have asked for it.
    unsafe fn set_rights(&self, range: Range<usize>, rights: i32) -> io::Result<()>;

    /// The program is about to free, unmap or move a range. `resume`, `forget` or `adopt` follows.
    fn suspend(&self, _: Range<usize>) {}

    /// The range is still mapped.
    fn resume(&self, _: Range<usize>, _is_emptied: bool) {}

    /// The range is no longer mapped.
    fn forget(&self, _: Range<usize>) {}

    /// A fork follows, after which the child gives the adopted ranges their rights again.
    fn prepare_fork(&self) {}
}
