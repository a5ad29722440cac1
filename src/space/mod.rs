//! A pager for memory that the program has mapped itself, under `pagetide run --memory`.
//!
//! One thread calls the methods, and tells them of every change to the mappings that they have adopted.

mod slot;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use self::slot::Granted;
use crate::base::error::{Error, Result};
use crate::base::extent_of;
use crate::base::mechanism::Mechanism;
use crate::base::tuning::{ADOPTION_STEP, LONGEST_RUN, SHRINK_POLL, young_bytes};
use crate::control_block::{ControlBlock, LEAST_GRANT, Slot};
use crate::engine::snapshot::Frozen;
pub use crate::engine::sparse::{Carried, Seizure};
use crate::engine::{Area, Parts, Platform, Settings, sparse};
use crate::runtime::Runtime;
use crate::runtime::machine::{Wanted, cannot_start};
use crate::store::{Handle, Inheritance, Lease};
use crate::sys::flaws;
use crate::sys::memory::{fault_in, page_size, pages_out_of_ram};
use crate::sys::pagemap::Pagemap;
use crate::sys::process::address_limit;
use crate::sys::sched::{now, sleep};
use crate::sys::thread::{Inside, allowed_cpus};
use crate::vm::{Adoption, Holds, Manner};

/// It lasts as long as the process.
pub struct Space {
    runtime: Runtime,
    area: Arc<Area>,
    holds: &'static Holds,
    control_block: &'static ControlBlock,
    slot: &'static Slot,
    pagemap: Option<Pagemap>,
}

/// What has happened to a range before it is registered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Past {
    /// The call that has mapped it has yet to return.
    None,
    /// The program has had it.
    Used,
    /// A pager has had it, here or elsewhere.
    Paged,
}

/// Keeps the pages as they are for a fork. The thread that made it drops it, in the parent only.
pub struct Fork {
    stored: Option<(Carried, Lease)>,
    _frozen: Frozen,
}

impl Fork {
    /// Whether the child needs a pager from the start.
    pub fn has_stored(&self) -> bool {
        self.stored.is_some()
    }

    /// Opens the files that such a child needs, for the calling thread. The parent must still have this.
    pub fn open(&self) -> io::Result<Inheritance> {
        self.stored.as_ref().expect("the caller has asked `has_stored`").1.open()
    }
}

fn runs(pages: Vec<usize>) -> Vec<Range<usize>> {
    let page = page_size();
    pages
        .chunk_by(|before, after| before + page == *after)
        .map(|run| run[0]..run[0] + run.len() * page)
        .collect()
}

impl Space {
    /// Starts with the whole limit as its budget, until it has adopted what there is and calls `settle_in`.
    /// Without a `slot`, its budget then stays as it is.
    pub fn start(
        control_block: &'static ControlBlock,
        slot: Option<&'static Slot>,
        holds: &'static Holds,
    ) -> Result<Self> {
        // SAFETY: all zeros is a free slot.
        let slot = slot.unwrap_or_else(|| Box::leak(Box::new(unsafe { std::mem::zeroed() })));
        let mut wanted = Wanted { relays_signals: true, ..Wanted::default() };
        wanted.disabled.set(Mechanism::InThreadFaults, true);
        let (platform, _) = wanted.open()?;
        let platform = Platform {
            grant: Box::new(Granted { slot, holds, throttle: &control_block.throttle }),
            holds: Some(holds),
            ..platform
        };
        let settings =
            Settings { budget: control_block.limit.load(SeqCst).max(LEAST_GRANT), ..Settings::default() };
        let runtime = Runtime::start(&settings, platform, &allowed_cpus()).map_err(cannot_start)?;
        let (area, parts) = (sparse::open(runtime.engine())?, runtime.engine().parts());
        parts.storage.store().expect_leases();
        parts.regulation.listen(Box::new(|demand| {
            slot.post(demand);
            slot.futex.wake_all();
        }));
        if address_limit().is_some() {
            // The program may leave none for later. If it has left none already, frames are got as they can be.
            let _ = parts.frames.reserve_addresses(settings.budget / 2);
        }
        Ok(Self { runtime, area, holds, control_block, slot, pagemap: Pagemap::open().ok() })
    }

    /// Whether it cannot tell a hole from a page in the kernel's swap, and so must take every page to be there.
    /// That loses nothing, but a mapping then costs time and swap by its size.
    pub fn is_blind(&self) -> bool {
        self.pagemap.is_none() && flaws::has_swap()
    }

    /// Makes do with what it holds and some of the spare memory, and then with what the supervisor grants.
    pub fn settle_in(&self, lock: Option<File>, process: &str) -> Result<()> {
        let (engine, control_block) = (self.runtime.engine(), self.control_block);
        let share = || slot::figures(engine).kept() + control_block.spare.load(SeqCst) / 4;
        let is_shared = control_block.is_divided() && control_block.is_supervised();
        self.slot.grant.store(if is_shared { share() } else { control_block.limit.load(SeqCst) }, SeqCst);
        if self.parts().budget.throttle().is_some() {
            sparse::trap_stores(self.parts(), &self.area);
        }
        slot::keep(engine.clone(), self.slot, lock, process).map_err(cannot_start)
    }

    fn parts(&self) -> &Parts {
        self.runtime.engine().parts()
    }

    fn adoption(&self) -> &dyn Adoption {
        self.parts().vm.adoption()
    }

    /// Does what `mprotect` would, for an adopted range.
    ///
    /// # Safety
    /// The program must have asked for it.
    pub unsafe fn set_rights(&self, range: Range<usize>, rights: i32) -> io::Result<()> {
        // SAFETY: the caller makes the same promise.
        unsafe { self.adoption().set_rights(range, rights) }
    }

    /// How much the program may map before that has to be adopted.
    pub fn most_unadopted(&self) -> usize {
        young_bytes(self.parts().budget.size())
    }

    /// Has the faults of `range` come to us. Threads wait at its absent pages until it is adopted.
    ///
    /// Unless it has been paged before, calls that hold part of it are under way, so those pages are brought in
    /// first. Later holds wait until `announce` has told their threads to touch the pages.
    pub fn register(
        &self,
        range: Range<usize>,
        rights: i32,
        past: Past,
        announce: impl FnOnce(),
    ) -> io::Result<()> {
        let (vm, _exclusion) = (&self.parts().vm, self.holds.exclude(range.clone()));
        for held in self.holds.all().into_iter().filter(|_| past != Past::Paged) {
            let start = held.start.max(range.start) / page_size() * page_size();
            let end = held.end.next_multiple_of(page_size()).min(range.end);
            if start < end && !vm.fault_in_writable(start..end) {
                let pages = (start..end).step_by(page_size());
                pages.for_each(|page| _ = vm.fault_in_writable(page..page + page_size()) || fault_in(page));
            }
        }
        let huge = self.parts().mechanisms.contains(Mechanism::HugePages);
        let manner = Manner { rights, huge, is_new: past == Past::None };
        self.adoption().adopt(range, manner, self.holds).map(|()| announce())
    }

    /// For a range that was registered as having no past, once it has been adopted.
    pub fn settle_new(&self, range: Range<usize>) {
        self.adoption().settle_new(range);
    }

    /// Takes over a registered range with the pages that are `carried`, and the others that it has.
    pub fn adopt(&self, range: Range<usize>, mut carried: &[(usize, Handle)]) -> io::Result<()> {
        let mut start = range.start;
        while start < range.end {
            let (part, within) = (start..range.end.min(extent_of(start + ADOPTION_STEP).start), carried);
            let within = &within[..within.partition_point(|&(address, _)| address < part.end)];
            (start, carried) = (part.end, &carried[within.len()..]);
            let is_carried =
                |page: &usize| within.binary_search_by_key(page, |&(address, _)| address).is_ok();
            let (stale, present) = self.present(part.clone())?.into_iter().partition(is_carried);
            // SAFETY: these pages are stored. They are a parent's copies, or zeros with which the kernel has
            // filled a gap while the range was not registered.
            unsafe { self.parts().vm.release(runs(stale)) };
            let present = runs(present);
            self.adoption().note_survey(part.clone(), &present);
            sparse::adopt(self.parts(), &self.area, part, &present, within);
        }
        self.parts().regulation.request_tick();
        Ok(())
    }

    /// The pages of `range` that are not known to be holes.
    fn present(&self, range: Range<usize>) -> io::Result<Vec<usize>> {
        let pages = range.clone().step_by(page_size());
        Ok(match &self.pagemap {
            Some(pagemap) => {
                let entries = pagemap.entries(range.start, range.len())?;
                pages.zip(entries).filter(|(_, entry)| entry.is_occupied()).map(|(page, _)| page).collect()
            }
            // A hole in a unit that counts as mapped reads as zeros.
            None if self.is_blind() => pages.collect(),
            None => {
                let absent = pages_out_of_ram(range.start, range.len())?;
                pages.filter(|&page| absent.binary_search(&page).is_err()).collect()
            }
        })
    }

    /// Returns once what has been adopted is within the budget, or cannot be brought within it.
    pub fn wait_for_room(&self) {
        while self.parts().budget.is_exceeded() && !self.parts().write_errors.is_active() {
            sleep(SHRINK_POLL);
        }
    }

    /// Keeps the pager away from `range` while its mapping changes. One of the next two methods follows.
    pub fn seize(&self, range: Range<usize>) -> Seizure {
        let seizure = sparse::seize(self.parts(), &self.area, range.clone());
        self.adoption().suspend(range);
        seizure
    }

    /// The mapping has not changed after all.
    pub fn undo(&self, seizure: Seizure) {
        self.adoption().resume(seizure.range(), false);
        seizure.undo(self.parts(), &self.area);
    }

    /// The kernel has freed the pages. If the range is `still_mapped`, it reads as zeros.
    pub fn forget(&self, seizure: Seizure, still_mapped: bool) {
        let (adoption, range) = (self.adoption(), seizure.range());
        if still_mapped {
            adoption.resume(range, true)
        } else {
            adoption.forget(range)
        }
        seizure.forget(self.parts(), &self.area, still_mapped);
    }

    /// Leaves what is in RAM to the kernel, for a move. The rest must be given to `adopt`, wherever the pages go.
    pub fn withdraw(&self, range: Range<usize>) -> Carried {
        let carried =
            sparse::seize(self.parts(), &self.area, range.clone()).withdraw(self.parts(), &self.area);
        self.adoption().suspend(range);
        carried
    }

    /// A range that was withdrawn has moved away.
    pub fn note_moved(&self, range: Range<usize>) {
        self.adoption().forget(range);
    }

    /// Brings all of an adopted range back into RAM, and leaves it to the kernel.
    pub fn give_back(&self, range: Range<usize>) -> Result<()> {
        let (engine, parts, mut start) = (self.runtime.engine(), self.parts(), range.start);
        while start < range.end {
            let stored = sparse::first_stored(parts, &self.area, start..range.end);
            let piece = stored.map_or(range.end..range.end, |at| at..range.end.min(at + LONGEST_RUN));
            // A hold keeps the piece in. What lies before it has nothing stored, unless it is evicted just now.
            self.holds.hold_at_once(&piece);
            let pinned = engine.pin(&self.area, piece.clone(), &Inside::enter());
            let carried = pinned.map(|()| {
                engine.unpin(&self.area, piece.clone());
                sparse::seize(parts, &self.area, start..piece.end).withdraw(parts, &self.area)
            });
            self.holds.release(&piece);
            let (carried, part) = (carried?, start..piece.end);
            let failed = |cause| Error::io("cannot stop paging a range", &cause, "raise vm.max_map_count");
            let end = carried.first().map(|&(at, _)| at).filter(|&at| at < piece.start).unwrap_or(piece.end);
            if end < piece.end {
                self.adopt(end..part.end, &carried).map_err(failed)?;
            } else {
                parts.storage.release(carried.into_iter().map(|(_, handle)| handle).collect());
            }
            if start < end {
                // SAFETY: whatever was stored of these pages is mapped.
                unsafe { self.adoption().disown(start..end) }.map_err(failed)?;
            }
            start = end;
        }
        Ok(())
    }

    /// Makes the pages ready for a fork. Threads that fault wait until the result is dropped.
    pub fn freeze(&self) -> io::Result<Fork> {
        let frozen = Frozen::new(self.runtime.engine(), vec![self.area.clone()]);
        let stored = frozen.sparse_image()?;
        // Otherwise the child reads its pages from the store, and shares none.
        if stored.is_none() && self.control_block.is_divided() && self.control_block.is_supervised() {
            self.control_block.throttle.engage(now());
        }
        self.adoption().prepare_fork();
        Ok(Fork { stored, _frozen: frozen })
    }

    /// In a new space, makes the parent's stored pages ours to adopt.
    pub fn inherit(&self, fork: Fork, files: Inheritance) -> io::Result<Carried> {
        let Fork { stored, _frozen: frozen } = fork;
        // Its area is the parent's.
        std::mem::forget(frozen);
        let (carried, lease) = stored.expect("it had files to open");
        self.parts().storage.inherit(lease, files)?;
        Ok(carried)
    }
}
