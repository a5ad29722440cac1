//! Moves pages between regions and frames, where and how that cannot crash or hang the kernel.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::calls::Calls;
use super::watchdog::Watchdog;
use crate::base::EXTENT;
use crate::base::tuning::{MOVE_INTERRUPTIONS, UNPIN_ATTEMPTS, UNSPLITTABLE_FOR};
use crate::sys::flaws::Flaws;
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;
use crate::sys::memory::page_size;
use crate::sys::process::{die, report};
use crate::sys::sched::{now, yield_now};
use crate::vm::{Cause, Role, Stopped};

pub struct Mover {
    watchdog: Watchdog,
    calls: Arc<Calls>,
    flaws: Flaws,
    /// The program has asked for moves, and so may count on pinned pages being noticed.
    is_required: bool,
    has_met_swap: AtomicBool,
    has_met_migration: AtomicBool,
    /// The numbers of extents, and until when they are refused.
    unsplittable: Mutex<Vec<(usize, u64)>, LEAF>,
}

impl Mover {
    pub fn start(calls: Arc<Calls>, flaws: Flaws, is_required: bool) -> io::Result<Self> {
        let watchdog = Watchdog::start(calls.clone())?;
        Ok(Self {
            watchdog,
            calls,
            flaws,
            is_required,
            has_met_swap: Default::default(),
            has_met_migration: Default::default(),
            unsplittable: Default::default(),
        })
    }

    pub fn watchdog(&self) -> &Watchdog {
        &self.watchdog
    }

    /// False from the time that swap is turned on, if this kernel cannot move swapped pages.
    pub fn is_usable(&self) -> bool {
        if self.flaws.swap_cache && self.calls.kernel().has_swap() && !self.has_met_swap.swap(true, Relaxed) {
            let cause = "swap was turned on, and this kernel can crash when page-move meets it";
            if self.is_required {
                die(format_args!("{cause}; turn swap off, or use Linux 6.12.37, or 6.16 or later"));
            }
            report(format_args!("{cause}; pages are copied from now on, so direct I/O needs a pin"));
        }
        !self.has_met_swap.load(Relaxed)
    }

    /// # Safety
    /// As for [`Vm::move_in`](crate::vm::Vm::move_in).
    pub unsafe fn move_in(&self, to: usize, frame: Range<usize>) -> usize {
        let mut moved = 0;
        for _ in 0..UNPIN_ATTEMPTS {
            // SAFETY: the caller vouches for the contents.
            match unsafe { self.move_pages(to + moved, frame.start + moved..frame.end, Role::Region) } {
                Ok(()) => return frame.len(),
                Err(Stopped { done, cause: Cause::Busy }) => moved += done,
                Err(Stopped { done, .. }) => return moved + done,
            }
            yield_now();
        }
        moved
    }

    /// # Safety
    /// As for [`Vm::move_out`](crate::vm::Vm::move_out).
    pub unsafe fn move_out(&self, frame: usize, from: Range<usize>) -> Result<(), Stopped> {
        if self.is_unsplittable(from.start) {
            return Err(Stopped { done: 0, cause: Cause::Busy });
        }
        let mut moved = 0;
        let mut interruptions = 0;
        let mut split = None;
        while interruptions < MOVE_INTERRUPTIONS {
            // SAFETY: the caller vouches for both ranges.
            match unsafe { self.move_pages(frame + moved, from.start + moved..from.end, Role::Frames) } {
                Ok(()) => return Ok(()),
                Err(Stopped { done, cause: Cause::Present }) => {
                    (moved, interruptions) = (moved + done, if done > 0 { 1 } else { interruptions + 1 });
                    // SAFETY: the region still has these pages. The watchdog or `mlockall` filled the frame.
                    unsafe { self.calls.release(Vec::from_iter(Some(frame + moved..frame + from.len()))) };
                }
                Err(Stopped { done, cause }) => {
                    moved += done;
                    // The kernel judges each part of a huge page by its first, which a fork may have left shared.
                    let page = from.start + moved;
                    if cause != Cause::Busy
                        || page.is_multiple_of(EXTENT)
                        || split.replace(page) == Some(page)
                    {
                        return Err(Stopped { done: moved, cause });
                    }
                    self.calls.kernel().split_huge_page(page);
                }
            }
        }
        self.unsplittable.lock().push((from.start / EXTENT, now() + UNSPLITTABLE_FOR));
        Err(Stopped { done: moved, cause: Cause::Busy })
    }

    fn is_unsplittable(&self, address: usize) -> bool {
        let mut extents = self.unsplittable.lock();
        extents.retain(|&(_, until)| now() < until);
        extents.iter().any(|&(extent, _)| extent == address / EXTENT)
    }

    unsafe fn move_pages(&self, to: usize, from: Range<usize>, role: Role) -> Result<(), Stopped> {
        self.watchdog.watch(to..to + from.len(), role, || {
            // Moving one page of a huge page splits it.
            let splits = from.len() == EXTENT && self.may_be_migrating(from.start);
            let first = if splits { page_size() } else { from.len() };
            // SAFETY: the caller vouches for both ranges.
            unsafe {
                self.calls.move_pages(to, from.start..from.start + first, role)?;
                let rest = self.calls.move_pages(to + first, from.start + first..from.end, role);
                rest.map_err(|rest| Stopped { done: first + rest.done, ..rest })
            }
        })
    }

    /// A migration can begin between the look and the move. That is hundreds of times less likely than
    /// finding one under way, so after the first has been seen no huge page is trusted.
    fn may_be_migrating(&self, address: usize) -> bool {
        if !self.flaws.huge_migration {
            return false;
        }
        let is_present = self.calls.kernel().is_present(address);
        if !is_present && self.calls.is_in_ram(address) == Some(true) {
            self.has_met_migration.store(true, Relaxed);
        }
        !is_present || self.has_met_migration.load(Relaxed)
    }
}
