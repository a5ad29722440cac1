//! An engine with one area, and the steps that take a process's VMAs from one [`Stage`] to the next.
//!
//! Its descriptors are in a table of its own, where the program can neither see nor close them. So a method that may
//! need one has its work done by a thread that has that table, which is a *trip*. The caller holds the mmap lock, unless a
//! method says otherwise.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::client::ProcessClient;
use super::vma::VmaTable;
use crate::base::error::{Error, Result};
use crate::base::mechanism::Mechanism;
use crate::base::tuning::{
    ADOPTION_SHARE, ADOPTION_STEP, LEAST_GRANT, LEAST_LOW_MARK, LONGEST_RUN, URGENT_POLL, young_bytes,
};
use crate::base::{EXTENT, extent_of, within};
use crate::engine::snapshot::Frozen;
use crate::engine::sparse::{self, Carried, RangeLock};
use crate::engine::{Area, Engine, Parts, Platform, Settings};
use crate::heap::Runner;
use crate::runtime::Runtime;
use crate::runtime::machine::cannot_start;
use crate::store::{Handle, Inheritance, Lease};
use crate::sys::limits::{Attempt, data_limit, limit_behind};
use crate::sys::memory::page_size;
use crate::sys::mm::Mm;
use crate::sys::process::{address_limit, die};
use crate::sys::sched::{sleep, threshold};
use crate::vm::{Adoption, Registration, Stage, Standstill, Trap};

/// What a [`ProcessPager`] stands on.
pub struct PagerParts {
    pub(crate) platform: Platform,
    pub(crate) mm: Arc<dyn Mm>,
    pub(crate) budget: usize,
    /// The most that the budget may come to be.
    pub(crate) limit: usize,
    pub(crate) cpus: Vec<usize>,
    pub(crate) runner: &'static dyn Runner,
}

/// The pager of a whole process. No field changes, and each guards its own state.
pub struct ProcessPager {
    runtime: Runtime,
    area: Arc<Area>,
    client: ProcessClient,
    adoption: Arc<dyn Adoption>,
    mm: Arc<dyn Mm>,
    runner: &'static dyn Runner,
}

/// Where ranges come from that are to be adopted.
#[derive(Clone, Copy)]
pub(super) enum Origin<'a> {
    /// The kernel has had them. The call that has mapped the `fresh` one has yet to return.
    Young { fresh: Option<&'a Range<usize>> },
    /// A pager has had them, elsewhere or in the parent, and has stored these pages.
    Paged(&'a [(usize, Handle)]),
}

/// What a system call has done to the ranges that were locked for it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Unchanged,
    /// They are mapped, and read as zeros.
    Emptied,
    Unmapped,
}

/// What a forked child needs to read its parent's stored pages.
pub(super) struct Stored {
    pub carried: Carried,
    pub lease: Lease,
}

fn carried_in<'a>(carried: &'a [(usize, Handle)], range: &Range<usize>) -> &'a [(usize, Handle)] {
    let index = |bound| carried.partition_point(|&(address, _)| address < bound);
    &carried[index(range.start)..index(range.end)]
}

fn runs(pages: &[usize]) -> Vec<Range<usize>> {
    let page = page_size();
    let runs = pages.chunk_by(|before, after| before + page == *after);
    runs.map(|run| run[0]..run[0] + run.len() * page).collect()
}

impl ProcessPager {
    /// Only the thread of `parts.runner` may call this.
    pub(crate) fn start(client: &ProcessClient, parts: PagerParts) -> Result<Self> {
        let PagerParts { platform, mm, budget, limit, cpus, runner } = parts;
        let adoption: Arc<dyn Adoption> = platform.backend.clone();
        let platform = Platform { client: Arc::new(client.clone()), ..platform };
        let settings = Settings { budget: limit.max(budget), ..Settings::default() };
        let runtime = Runtime::start(&settings, platform, &cpus).map_err(cannot_start)?;
        let area = sparse::open(runtime.engine())?;
        let pager = Self { runtime, area, client: client.clone(), adoption, mm, runner };
        pager.parts().storage.store().expect_leases();
        if data_limit().is_some() {
            pager.spare_data_limit();
        }
        if address_limit().is_some() {
            // The program may leave none for later. If it has left none already, frames are got as they can be.
            let _ = pager.parts().frames.reserve_addresses(limit / 2);
        }
        pager.parts().budget.request(budget)?;
        pager.parts().budget.bound_low_mark(LEAST_LOW_MARK);
        Ok(pager)
    }

    pub(crate) fn engine(&self) -> &Arc<Engine> {
        self.runtime.engine()
    }

    fn parts(&self) -> &Parts {
        self.engine().parts()
    }

    fn vmas(&self) -> &VmaTable {
        &self.client.vmas
    }

    /// Runs `work` on the thread that has the pager's descriptors.
    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.runner.call(work)
    }

    /// See [`Adoption::spare_data_limit`].
    pub(super) fn spare_data_limit(&self) {
        self.adoption.spare_data_limit();
    }

    /// How much the program may map before that has to be adopted.
    pub(super) fn most_young(&self) -> usize {
        young_bytes(self.parts().budget.size())
    }

    /// How many of the pages that are in RAM it adopts at a time.
    pub(super) fn adoption_step(&self) -> usize {
        let budget = self.parts().budget.size();
        (budget / ADOPTION_SHARE).max(EXTENT.min(budget / 4)).next_multiple_of(page_size())
    }

    /// See [`Hearing::raise`](crate::vm::Hearing::raise). Any thread may call this, and holds no lock.
    pub(super) fn raise(&self, address: usize, access: i32, thread: u32) -> bool {
        self.parts().hearing.raise(address, access, thread)
    }

    /// Has the faulting thread serve its own `trap`, if that is a hit on the tier. Returns whether it has.
    pub(super) fn try_in_place(&self, trap: Trap, standstill: &Standstill<'_>) -> bool {
        self.engine().faults().try_in_place(self.parts(), &self.area, trap, standstill)
    }

    /// Whether faults on its pages are `SIGSEGV`s. It needs no lock.
    pub(super) fn hears_signals(&self) -> bool {
        self.parts().mechanisms.contains(Mechanism::SignalFaults)
    }

    /// Makes `ranges` `Paged`, up to one that cannot be registered, which is the inner error.
    pub(super) fn adopt(&self, ranges: &[Range<usize>], origin: Origin<'_>) -> io::Result<io::Result<()>> {
        if ranges.is_empty() {
            return Ok(Ok(()));
        }
        let (fresh, carried) = match origin {
            Origin::Young { fresh } => (fresh, &[][..]),
            Origin::Paged(carried) => (None, carried),
        };
        self.run(|| {
            // Registering all of them first stops the program from growing while they are surveyed.
            let mut registered = Vec::new();
            let refusal =
                ranges.iter().flat_map(|range| self.vmas().parts(range)).try_for_each(|(part, vma)| {
                    self.register(&part, vma.prot, origin)?;
                    registered.push(part);
                    Ok(())
                });
            for range in registered {
                self.survey(range.clone(), carried_in(carried, &range))?;
                if fresh == Some(&range) {
                    self.adoption.settle_fresh(range);
                }
            }
            Ok(refusal)
        })
    }

    /// Makes part of one VMA `Surveying`.
    ///
    /// A system call that is under way on a young range has pinned its buffer, but has had no reason to touch it.
    /// Once the range is registered, the kernel would fail on a page that is absent there. So we fault those pages in
    /// first. A later pin waits for the exclusion, then finds the range paged, and its thread touches the pages itself.
    fn register(&self, range: &Range<usize>, prot: i32, origin: Origin<'_>) -> io::Result<()> {
        let _exclusion = self.client.pins.exclude(range.clone());
        let mut is_fresh = false;
        if let Origin::Young { fresh } = origin {
            is_fresh = fresh == Some(range);
            for pinned in self.client.pins.pinned_pages(range) {
                self.populate(within(&pinned, range));
            }
        }
        let how =
            Registration { prot, huge: self.parts().mechanisms.contains(Mechanism::HugePages), is_fresh };
        self.adoption.register(range.clone(), how, &|| self.vmas().set_stage(range, Stage::Surveying))?;
        // Paging by protection has taken the place of the gates by now.
        if !self.hears_signals() && self.client.gates.has_closed(range) {
            // SAFETY: it is the program's protection, and the faults come to us.
            let opened = unsafe { self.adoption.mprotect(range.clone(), prot, &|| ()) };
            if let Err(cause) = opened.map_err(io::Error::from) {
                die(format_args!(
                    "cannot open memory for paging: {cause}; {}",
                    limit_behind(Attempt::Mapping, &cause)
                ));
            }
        }
        Ok(())
    }

    /// Has the kernel map the pages of an unpaged range, writable where it can.
    fn populate(&self, range: Range<usize>) {
        // SAFETY: the advice changes no byte.
        let advise = |range: &Range<usize>, advice| unsafe { self.mm.calls().madvise(range, advice) }.is_ok();
        if advise(&range, libc::MADV_POPULATE_WRITE) {
            return;
        }
        for start in range.step_by(page_size()) {
            let page = start..start + page_size();
            if !advise(&page, libc::MADV_POPULATE_WRITE) {
                advise(&page, libc::MADV_POPULATE_READ);
            }
        }
    }

    /// Makes a `Surveying` or withdrawn range `Paged`, with the pages that are carried and the others that it has.
    fn survey(&self, range: Range<usize>, all_carried: &[(usize, Handle)]) -> io::Result<()> {
        self.adoption.prepare_survey(range.clone());
        let mut start = range.start;
        while start < range.end {
            let mut part = start..extent_of(start + threshold(ADOPTION_STEP)).start.min(range.end);
            let carried = carried_in(all_carried, &part);
            let is_carried =
                |page: &usize| carried.binary_search_by_key(page, |&(address, _)| address).is_ok();
            let (stale, present): (Vec<_>, Vec<_>) =
                self.mm.occupied_pages(&part)?.into_iter().partition(is_carried);
            // SAFETY: these pages are stored. They are a parent's copies, or zeros with which the kernel has filled a
            // gap while the range was not registered.
            unsafe { self.parts().vm.release(runs(&stale)) };
            let present = runs(&present);
            // An empty part may be the start of a reservation, which is passed over in one step.
            if present.is_empty() && carried.is_empty() && part.end < range.end {
                let rest = part.end..range.end;
                let first_carried = carried_in(all_carried, &rest).first().map(|&(address, _)| address);
                let end = self.mm.end_of_hole(&(rest.start..first_carried.unwrap_or(rest.end)));
                part.end = if end == range.end { end } else { extent_of(end).start };
            }
            self.adoption.note_survey(part.clone(), &present);
            let record = || self.vmas().set_stage(&part, Stage::Paged);
            sparse::adopt(self.parts(), &self.area, part.clone(), &present, carried, record);
            start = part.end;
        }
        self.parts().regulation.request_tick();
        Ok(())
    }

    /// Says that these paged ranges were closed before they had a page, which left them without a lineage.
    pub(super) fn note_never_written(&self, ranges: Vec<Range<usize>>) {
        if self.hears_signals() && !ranges.is_empty() {
            let parts = ranges.iter().flat_map(|range| self.vmas().paged_parts(range));
            self.run(|| parts.for_each(|part| self.adoption.settle_fresh(part)));
        }
    }

    /// Has the budget pay for `bytes` of gates in all, from now on.
    pub(super) fn prepay(&self, bytes: usize) {
        let Parts { budget, frames, evictor, .. } = self.parts();
        if budget.prepay(bytes)
            && (budget.deficit(false) > 0 || budget.is_exceeded() || frames.exceed_budget())
        {
            self.run(|| {
                frames.fit_budget();
                evictor.ring();
            });
        }
    }

    /// As `prepay`, and returns once all is within the budget, or cannot be brought within it.
    pub(super) fn make_room(&self, bytes: usize) {
        self.prepay(bytes);
        let parts = self.parts();
        let has_evictable =
            || parts.budget.footprint() > bytes + self.client.pinned_bytes() + LEAST_GRANT / 2;
        while parts.budget.is_exceeded() && !parts.write_errors.is_active() && has_evictable() {
            sleep(URGENT_POLL);
        }
    }

    /// What it has in RAM of the program's pages, and what its compressed tier takes.
    pub(super) fn holdings(&self) -> (usize, usize) {
        let stats = self.run(|| self.engine().stats(None));
        (stats.resident_bytes as usize, stats.compressed_ram_bytes as usize)
    }

    /// Whether any page has a copy in the store.
    pub(super) fn has_stored(&self) -> bool {
        self.run(|| sparse::first_stored(self.parts(), &self.area, 0..sparse::SPAN).is_some())
    }

    /// Does what `mprotect` would, for part of one paged VMA.
    ///
    /// # Safety
    /// The program must have asked for it.
    pub(super) unsafe fn mprotect(&self, range: &Range<usize>, prot: i32) -> nix::Result<()> {
        let record = || self.vmas().update(range, |vma| vma.set_prot(prot));
        // SAFETY: the caller makes the same promise.
        self.run(|| unsafe { self.adoption.mprotect(range.clone(), prot, &record) })
    }

    /// Makes a `Paged` range `Draining`, and waits until the engine has finished there.
    fn drain(&self, range: &Range<usize>) -> RangeLock {
        sparse::lock_range(self.parts(), &self.area, range.clone(), || {
            self.vmas().set_stage(range, Stage::Draining)
        })
    }

    /// Makes a drained range `Changing`.
    fn suspend(&self, range: &Range<usize>) {
        self.vmas().set_stage(range, Stage::Changing);
        self.adoption.suspend(range.clone());
    }

    /// Whether the calling thread may take the locks that faults need. A child that only borrows the memory may not: it
    /// can be stopped or killed alone, and would leave every fault of the owner's waiting.
    fn may_work_in_place(&self) -> bool {
        self.engine().is_in_own_process()
    }

    /// Keeps the pager away from the paged parts of `range` until `unlock`, so that a system call can change them.
    /// Allocators make many small calls, so both take a trip only for what the calling thread cannot do.
    pub(super) fn lock(&self, range: &Range<usize>) -> Vec<RangeLock> {
        let parts = self.vmas().paged_parts(range);
        let mut locks = Vec::new();
        if !parts.is_empty() && self.may_work_in_place() {
            locks.extend(parts.iter().map_while(|part| self.try_lock_part(part)));
        }
        let rest = &parts[locks.len()..];
        if !rest.is_empty() {
            self.run(|| locks.extend(rest.iter().map(|part| self.lock_part(part))));
        }
        locks
    }

    fn lock_part(&self, part: &Range<usize>) -> RangeLock {
        let lock = self.drain(part);
        self.suspend(part);
        lock
    }

    /// As `lock_part`, without the pager's descriptors.
    fn try_lock_part(&self, part: &Range<usize>) -> Option<RangeLock> {
        let record = || self.vmas().set_stage(part, Stage::Draining);
        let lock = sparse::try_lock_range(self.parts(), &self.area, part.clone(), record)?;
        self.suspend(part);
        Some(lock)
    }

    /// Makes locked ranges `Paged` again. Those that are unmapped stay `Changing`, for the caller to remove.
    pub(super) fn unlock(&self, mut locks: Vec<RangeLock>, outcome: Outcome) {
        if !locks.is_empty() && self.may_work_in_place() {
            locks = locks.into_iter().filter_map(|lock| self.try_unlock_part(lock, outcome).err()).collect();
        }
        if !locks.is_empty() {
            self.run(|| locks.into_iter().for_each(|lock| self.unlock_part(lock, outcome)));
        }
    }

    /// It does no harm to do this twice for a range that is still locked.
    fn tell_mechanism(&self, range: &Range<usize>, outcome: Outcome) {
        match outcome {
            Outcome::Unchanged => {}
            Outcome::Emptied => self.adoption.note_emptied(range.clone()),
            Outcome::Unmapped => self.adoption.forget(range.clone()),
        }
    }

    fn unlock_part(&self, lock: RangeLock, outcome: Outcome) {
        let range = lock.range();
        let resume = || self.vmas().set_stage(&range, Stage::Paged);
        self.tell_mechanism(&range, outcome);
        match outcome {
            Outcome::Unchanged => lock.undo(self.parts(), &self.area, resume),
            Outcome::Emptied => lock.note_emptied(self.parts(), &self.area, resume),
            Outcome::Unmapped => lock.note_unmapped(self.parts(), &self.area),
        }
    }

    /// As `unlock_part`, without the pager's descriptors. An error gives the lock back.
    fn try_unlock_part(&self, lock: RangeLock, outcome: Outcome) -> Result<(), RangeLock> {
        let range = lock.range();
        let resume = || self.vmas().set_stage(&range, Stage::Paged);
        self.tell_mechanism(&range, outcome);
        match outcome {
            // The call has failed, which is too rare to be worth a second way.
            Outcome::Unchanged => Err(lock),
            Outcome::Emptied => lock.try_note_emptied(self.parts(), &self.area, resume),
            Outcome::Unmapped => lock.try_note_unmapped(self.parts(), &self.area),
        }
    }

    /// For a move: leaves what paged `ranges` have in RAM to the kernel, and makes them `Changing`. The rest must be
    /// given to `adopt`, wherever the pages go.
    pub(super) fn withdraw(&self, ranges: &[Range<usize>]) -> Carried {
        let withdraw_one = |range| {
            let carried = self.drain(range).withdraw(self.parts(), &self.area);
            self.suspend(range);
            carried
        };
        self.run(|| ranges.iter().flat_map(withdraw_one).collect())
    }

    /// Ranges that were withdrawn have moved away.
    pub(super) fn note_moved(&self, ranges: &[Range<usize>]) {
        self.run(|| {
            for range in ranges {
                self.adoption.forget(range.clone());
            }
        });
    }

    /// Brings all of the paged parts of `range` back into RAM, and makes them `Unpaged`.
    pub(super) fn give_back(&self, range: &Range<usize>) -> Result<()> {
        for (part, vma) in self.vmas().parts(range).into_iter().filter(|(_, vma)| vma.is_paged()) {
            self.run(|| {
                let mut start = part.start;
                while start < part.end {
                    start = self.give_back_front(start..part.end, vma.prot)?;
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Gives back `range` as far as the end of its first run of stored pages, and returns how far it has got.
    ///
    /// That run is pinned and faulted in. What lies before it had nothing stored when we looked, but the evictor may
    /// have taken a page since. Then we get only as far as that page, and the rest becomes paged again.
    fn give_back_front(&self, range: Range<usize>, prot: i32) -> Result<usize> {
        let failed =
            |cause| Error::io("cannot stop paging a range", &cause, limit_behind(Attempt::Mapping, &cause));
        let first_stored = sparse::first_stored(self.parts(), &self.area, range.clone()).unwrap_or(range.end);
        let run = first_stored..range.end.min(first_stored + LONGEST_RUN);
        let front = range.start..run.end;

        self.client.pins.pin_at_once(&run);
        let faulted_in = sparse::fault_in(self.engine(), &self.area, run.clone());
        let carried = faulted_in.map(|()| self.drain(&front).withdraw(self.parts(), &self.area));
        self.client.pins.unpin(&run);
        let carried = carried?;

        let in_ram = front.start..carried.first().map_or(front.end, |&(address, _)| address);
        if in_ram.end < front.end {
            self.survey(in_ram.end..front.end, &carried).map_err(failed)?;
        }
        if !in_ram.is_empty() {
            self.vmas().set_stage(&in_ram, Stage::Changing);
            // SAFETY: whatever was stored of these pages is mapped.
            unsafe { self.adoption.unregister(in_ram.clone(), prot) }.map_err(failed)?;
            self.vmas().set_stage(&in_ram, Stage::Unpaged);
        }
        Ok(in_ram.end)
    }

    /// Makes the pages ready for a fork. Threads that fault wait until the first result is given to `thaw`. The second
    /// is `None` if the kernel has every page, and `may_share` them all with the child.
    pub(super) fn freeze(&self, may_share: bool) -> io::Result<(Frozen, Option<Stored>)> {
        self.run(|| {
            let frozen = Frozen::new(self.engine(), vec![self.area.clone()]);
            let stored = frozen.sparse_image(may_share)?.map(|(carried, lease)| Stored { carried, lease });
            self.adoption.prepare_fork();
            Ok((frozen, stored))
        })
    }

    /// For the parent, after the fork.
    pub(super) fn thaw(&self, frozen: Frozen, stored: Option<Stored>) {
        self.run(|| {
            drop(stored);
            drop(frozen);
        });
    }

    /// Makes a parent's stored pages ours, and returns those of the `kept` ranges, to be adopted. Without `files`, they
    /// are opened now, while the parent waits.
    pub(super) fn inherit(
        &self,
        stored: Stored,
        files: Option<Inheritance>,
        kept: &[Range<usize>],
    ) -> io::Result<Carried> {
        let Stored { mut carried, lease } = stored;
        let kept = RangeSet::from_iter(kept.iter().cloned());
        self.run(|| {
            let files = files.map_or_else(|| lease.open(), Ok)?;
            self.parts().storage.inherit(lease, files)?;
            let unwanted = carried.extract_if(.., |(address, _)| !kept.contains(address));
            self.parts().storage.release(unwanted.map(|(_, handle)| handle).collect());
            Ok(carried)
        })
    }
}
