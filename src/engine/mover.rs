//! Moves pages between regions and frames, where and how that cannot crash or hang the kernel.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::watchdog::{Watchdog, WatchdogThreads};
use super::{MILLISECOND, lock};
use crate::sys::flaws::Flaws;
use crate::sys::memory;
use crate::sys::pagemap::Pagemap;
use crate::sys::probe::page_size;
use crate::sys::process::{die, now, report};
use crate::sys::uffd::{Cause, Stopped, Uffd};
use crate::table::EXTENT;

/// The kernel may report a direct transfer as done just before it unpins the pages.
const UNPIN_ATTEMPTS: usize = 16;
/// A move that is interrupted this often at the same page is stuck, and not merely slow.
const INTERRUPTIONS: usize = 3;
/// How long the other pages of a huge page that would not split are refused without a try.
const UNSPLITTABLE_FOR: u64 = 2_000 * MILLISECOND;

pub struct Mover {
    watchdog: Arc<Watchdog>,
    uffd: Arc<Uffd>,
    flaws: Flaws,
    /// The program has asked for moves, and so may count on pinned pages being noticed.
    is_required: bool,
    has_met_swap: AtomicBool,
    /// Where huge pages must be checked before they move.
    pagemap: Option<Pagemap>,
    has_met_migration: AtomicBool,
    /// The numbers of extents, and until when they are refused.
    unsplittable: Mutex<Vec<(usize, u64)>>,
}

impl Mover {
    pub fn new(uffd: Arc<Uffd>, flaws: Flaws, is_required: bool) -> Self {
        let pagemap = flaws.huge_migration.then(Pagemap::open).and_then(Result::ok);
        let (watchdog, has_met_swap, has_met_migration, unsplittable) = Default::default();
        Self { watchdog, uffd, flaws, is_required, has_met_swap, pagemap, has_met_migration, unsplittable }
    }

    pub fn start_watchdog(&self) -> std::io::Result<WatchdogThreads> {
        WatchdogThreads::start(&self.watchdog, self.uffd.clone())
    }

    /// False from the time that swap is turned on, if this kernel cannot move swapped pages.
    pub fn is_usable(&self) -> bool {
        if !self.flaws.allow_moves() && !self.has_met_swap.swap(true, Relaxed) {
            let cause = "swap was turned on, and this kernel can crash when page-move meets it";
            if self.is_required {
                die(format_args!("{cause}; turn swap off, or use Linux 6.12.37, or 6.16 or later"));
            }
            report(format_args!("{cause}; pages are copied from now on, so direct I/O needs a pin"));
        }
        !self.has_met_swap.load(Relaxed)
    }

    /// Moves as much of a frame into a region as will move, and returns how much that was.
    ///
    /// # Safety
    /// The frame must hold what the program expects at `to`.
    pub unsafe fn move_in(&self, to: usize, frame: usize, len: usize) -> usize {
        let mut moved = 0;
        for _ in 0..UNPIN_ATTEMPTS {
            // SAFETY: the caller vouches for the contents.
            match unsafe { self.move_pages(to + moved, frame + moved, len - moved, false) } {
                Ok(()) => return len,
                Err(Stopped { done, cause: Cause::Busy }) => moved += done,
                Err(Stopped { done, .. }) => return moved + done,
            }
            std::thread::yield_now();
        }
        moved
    }

    /// Moves pages out of a region. Exactly those that it counts are in the frame afterwards.
    ///
    /// # Safety
    /// The frame must hold nothing of value, and the program must get the pages back when it faults.
    pub unsafe fn move_out(&self, frame: usize, from: usize, len: usize) -> Result<(), Stopped> {
        if self.is_unsplittable(from) {
            return Err(Stopped { done: 0, cause: Cause::Busy });
        }
        let (mut moved, mut interruptions) = (0, 0);
        while interruptions < INTERRUPTIONS {
            // SAFETY: the caller vouches for both ranges.
            match unsafe { self.move_pages(frame + moved, from + moved, len - moved, true) } {
                Ok(()) => return Ok(()),
                Err(Stopped { done, cause: Cause::Present }) => {
                    (moved, interruptions) = (moved + done, if done > 0 { 1 } else { interruptions + 1 });
                    // SAFETY: the region still has these pages. The watchdog or `mlockall` filled the frame.
                    unsafe { memory::release(frame + moved, len - moved) }
                        .unwrap_or_else(|error| die(format_args!("cannot free memory: {error}")));
                }
                Err(Stopped { done, cause }) => return Err(Stopped { done: moved + done, cause }),
            }
        }
        lock(&self.unsplittable).push((from / EXTENT, now() + UNSPLITTABLE_FOR));
        Err(Stopped { done: moved, cause: Cause::Busy })
    }

    fn is_unsplittable(&self, address: usize) -> bool {
        let mut extents = lock(&self.unsplittable);
        extents.retain(|&(_, until)| now() < until);
        extents.iter().any(|&(extent, _)| extent == address / EXTENT)
    }

    unsafe fn move_pages(&self, to: usize, from: usize, len: usize, to_frame: bool) -> Result<(), Stopped> {
        self.watchdog.watch(to..to + len, to_frame, || {
            // Moving one page of a huge page splits it.
            let first = if len == EXTENT && self.may_be_migrating(from) { page_size() } else { len };
            // SAFETY: the caller vouches for both ranges.
            unsafe {
                self.uffd.move_pages(to, from, first)?;
                self.uffd.move_pages(to + first, from + first, len - first).map_err(|rest| rest.after(first))
            }
        })
    }

    /// A migration can begin between the look and the move. That is hundreds of times less likely than
    /// finding one under way, so after the first has been seen no huge page is trusted.
    fn may_be_migrating(&self, address: usize) -> bool {
        let Some(pagemap) = &self.pagemap else { return false };
        let is_present = pagemap.entries(address, page_size()).is_ok_and(|entries| entries[0].is_present());
        let is_in_ram = || memory::pages_out_of_ram(address, page_size()).is_ok_and(|out| out.is_empty());
        if !is_present && is_in_ram() {
            self.has_met_migration.store(true, Relaxed);
        }
        !is_present || self.has_met_migration.load(Relaxed)
    }
}
