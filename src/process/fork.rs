//! Takes an address space through a fork.
//!
//! The kernel shares the pages that are in RAM, as ever. Their gates close on both sides, so that each copy is charged
//! before it is made. If any pages are stored, the child starts a pager before it runs, and takes a lease on the parent's
//! store. Either way the parent takes the credit for all that the child begins with.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::address_space::{AddressSpace, MmapGuard};
use super::adoption::{self, Sharing};
use super::gates::Gate;
use super::job::Job;
use super::kernel::Kernel;
use super::overhead::Overhead;
use super::pager::{Origin, ProcessPager, Stored};
use super::vma::Vma;
use super::{gating, shortage};
use crate::base::EVERYTHING;
use crate::base::tuning::{EAGER_SHARE, LEAST_GRANT, LEAST_PAGED, PAGER_OVERHEAD, TWICE_CHARGED_SHARE};
use crate::credit::{Credit, Endowment, Hold, Priority};
use crate::engine::snapshot::Frozen;
use crate::store::Inheritance;
use crate::sys::process::die;
use crate::vm::Stage;

/// The memory as a child will have it. It holds the mmap lock, and the parent goes on when it is dropped.
pub struct Snapshot<'a> {
    guard: MmapGuard<'a>,
    /// `None` if the parent has no pager.
    frozen: Option<Frozen>,
    stored: Option<Stored>,
    /// What the parent is charged for beside its VMAs.
    parents_unpaged: usize,
    endowment: Endowment,
    /// The credit for that, until the child has an account.
    holds: Vec<Hold>,
}

/// What a child takes over.
pub struct Heritage {
    vmas: Vec<(Range<usize>, Vma)>,
    gates: Vec<(Range<usize>, Gate)>,
    /// The rest of the parent's anonymous memory.
    unpaged: usize,
    has_rings: bool,
    stored: Option<Stored>,
}

/// The credit for what a child gets of a pager's pages, and whether the kernel may share those that are in RAM.
///
/// The child is charged for them in full, since the parent may replace its own at any time. So that is done only while
/// credit is plentiful. Otherwise they go through the store, and the child is charged for a pager and for its copy of
/// the compressed tier, which they may all enter. A parent that has given up half of its budget has a tier that fits.
fn obtain_for_paged(guard: &mut MmapGuard<'_>, pager: &ProcessPager) -> (Hold, bool) {
    let credit = guard.credit();
    let (resident, compressed) = pager.holdings();
    if !pager.has_stored()
        && resident as isize <= credit.balance().surplus() / EAGER_SHARE as isize
        && let Some(hold) = credit.try_hold(resident, Priority::Optional)
    {
        return (hold, true);
    }
    let tier = (resident + compressed).min(credit.account().granted() / 2);
    (shortage::obtain(guard, PAGER_OVERHEAD + LEAST_GRANT + tier), false)
}

/// The credit for a child to have the open gates of a small parent as its own. That spares a shell closing them at each
/// fork, and both sides a fault for each. The pages are charged twice meanwhile, so it is done only while it would be
/// nothing to the job even if all of its processes were such children.
fn hold_for_open_gates(guard: &MmapGuard<'_>) -> Option<Hold> {
    let balance = guard.credit().balance();
    let open = guard.gates().bytes(Gate::Open) + guard.gates().bytes(Gate::Copying);
    let is_trifle = open * (balance.accounts + 1) <= balance.surplus().max(0) as usize / TWICE_CHARGED_SHARE;
    (is_trifle && open < LEAST_PAGED).then(|| guard.credit().try_hold(open, Priority::Optional))?
}

impl<'a> Snapshot<'a> {
    /// Makes the memory ready for a fork. The caller then has it `endow` the child.
    pub fn take(space: &'a Arc<AddressSpace>) -> io::Result<Self> {
        let mut guard = MmapGuard::lock(space);
        let usage = space.kernel.usage();
        let overhead = Overhead::of_child(usage.unwrap_or_default());
        let mut holds = vec![shortage::obtain(&mut guard, overhead.sum())];
        let mut granted = 0;
        let mut frozen = None;
        let mut stored = None;
        if let Some(pager) = guard.pager() {
            if guard.pauses == 0 {
                adoption::adopt_young(&guard, pager, Sharing::Kept, None);
            }
            let (hold, may_share) = obtain_for_paged(&mut guard, pager);
            holds.push(hold);
            (frozen, stored) = pager.freeze(may_share).map(|(frozen, stored)| (Some(frozen), stored))?;
            let (resident, compressed) = pager.holdings();
            granted = if stored.is_some() { PAGER_OVERHEAD + LEAST_GRANT + compressed } else { resident };
            // A VMA that grows while one of the pager's frames is being moved into it takes on the frame's flags.
            for (part, vma) in guard.vmas().parts(&EVERYTHING) {
                if vma.has_data && !vma.is_dontfork {
                    // SAFETY: the advice changes no byte.
                    let _ = unsafe { space.kernel.calls().madvise(&part, libc::MADV_DOFORK) };
                }
            }
        } else if !guard.is_refused {
            let hold = hold_for_open_gates(&guard);
            gating::share(&guard, hold.is_some());
            if hold.is_none() {
                guard.measure_overhead(usage, 0);
            }
            holds.extend(hold);
            guard.settle();
        }
        // What could not be closed is the child's own too. It is little but for a process with rings.
        let inherited = guard.vmas().parts(&EVERYTHING).into_iter().filter(|(_, vma)| !vma.is_dontfork);
        let own = inherited.flat_map(|(part, _)| guard.gates().select(&part, Gate::is_charged));
        granted += own.map(|run| run.len()).sum::<usize>();
        let Overhead { unpaged, kernel } = overhead;
        let endowment = Endowment { granted, shared: guard.gates().shared(), unpaged, kernel };
        let parents_unpaged = guard.credit().unpaged();
        Ok(Self { guard, frozen, stored, parents_unpaged, endowment, holds })
    }

    /// Moves the credit to the account that has been opened for the child.
    pub fn endow(&mut self, child: Credit) {
        child.endow(self.endowment);
        self.holds.clear();
    }

    fn heritage(&self, stored: Option<Stored>) -> Heritage {
        let guard = &self.guard;
        Heritage {
            vmas: guard.vmas().parts(&EVERYTHING),
            gates: guard.gates().parts(&EVERYTHING),
            unpaged: guard.space.inherited + self.parents_unpaged,
            has_rings: guard.has_rings,
            stored,
        }
    }

    /// Whether the parent has a pager.
    pub fn is_paging(&self) -> bool {
        self.frozen.is_some()
    }

    /// Whether the child needs a pager from the start.
    pub fn has_stored(&self) -> bool {
        self.stored.is_some()
    }

    /// Opens the files that such a child needs, for the calling thread.
    pub fn open_files(&self) -> io::Result<Inheritance> {
        self.stored.as_ref().expect("the caller has asked `has_stored`").lease.open()
    }

    /// Runs `work` on a thread of the parent's pager, if there is one. That has descriptors to spare.
    pub(crate) fn run_in_pager(&self, work: impl FnOnce() + Send) {
        if let Some(pager) = self.guard.pager() {
            pager.run(work);
        }
    }

    /// For the child. What is left of its copy of the snapshot is the parent's, and must be forgotten.
    pub fn bequeath(&mut self) -> Heritage {
        let stored = self.stored.take();
        self.heritage(stored)
    }

    /// What `bequeath` would give a real child, for a simulated one, which has no copy of the snapshot.
    #[cfg(test)]
    pub(crate) fn bequeath_copy(&self) -> Heritage {
        let copy = |stored: &Stored| Stored {
            carried: stored.carried.clone(),
            lease: stored.lease.copy_as_fork_would(),
        };
        self.heritage(self.stored.as_ref().map(copy))
    }
}

impl Drop for Snapshot<'_> {
    fn drop(&mut self) {
        if let (Some(pager), Some(frozen)) = (self.guard.pager(), self.frozen.take()) {
            pager.thaw(frozen, self.stored.take());
        }
    }
}

/// What a child's address space starts with, beside its heritage.
pub struct Child {
    /// The child's own side of both seams.
    pub kernel: Box<dyn Kernel>,
    /// As for `kernel`.
    pub job: Arc<dyn Job>,
    /// What the parent has opened for it. `None` if the child is to open that itself, or needs nothing.
    pub files: Option<Inheritance>,
    /// What the kernel goes on using for the child's only thread. It is pinned.
    pub in_use: Range<usize>,
}

impl Heritage {
    /// Makes the child's address space, before its program runs. It has yet to [`begin`](super::growth::begin).
    pub fn into_address_space(self, child: Child) -> Arc<AddressSpace> {
        let space = AddressSpace::inheriting(child.kernel, child.job, [], self.unpaged);
        let mut guard = MmapGuard::lock(&space);
        guard.has_rings = self.has_rings;
        // The parent has it pinned too, so it is in RAM and its gates are open.
        space.client.pins.pin(&child.in_use);
        for (part, gate) in self.gates {
            guard.gates().set(part, Some(gate));
        }
        let calls = space.kernel.calls();
        let mut paged = Vec::new();
        for (part, vma) in self.vmas {
            if vma.is_dontfork {
                // Paging by protection replaces VMAs, so the kernel may have forgotten the advice.
                // SAFETY: the program has asked for it.
                let _ = unsafe { calls.munmap(&part) };
                guard.gates().set(part, None);
                continue;
            }
            if vma.is_paged() {
                // The parent's pager may have hidden pages.
                // SAFETY: it is the program's protection, and that does not run before what is stored is adopted.
                unsafe { calls.mprotect(&part, vma.prot) }.unwrap_or_else(|errno| guard.cannot_page(errno));
                paged.push(part.clone());
            }
            guard.vmas().set(part, Some(Vma { stage: Stage::Unpaged, is_locked: false, ..vma }));
        }
        if self.stored.is_none() {
            paged.iter().for_each(|part| gating::close_and_survey(&guard, part));
        }
        if let Some(stored) = self.stored {
            take_over(&guard, &paged, stored, child.files).unwrap_or_else(|cause| {
                die(format_args!(
                    "{} cannot read its parent's paged memory: {cause}",
                    space.job.process_name()
                ))
            });
        }
        drop(guard);
        space
    }
}

/// Starts the child's pager, on the ranges that the parent has `paged`.
fn take_over(
    guard: &MmapGuard<'_>,
    paged: &[Range<usize>],
    stored: Stored,
    files: Option<Inheritance>,
) -> io::Result<()> {
    let descriptors = files.as_ref().map(Inheritance::descriptors).unwrap_or_default();
    let budget = guard.credit().account().granted() - PAGER_OVERHEAD;
    let pager = adoption::start_pager(guard, budget, Some(&descriptors))?;
    let carried = pager.inherit(stored, files, paged)?;
    pager.adopt(paged, Origin::Paged(&carried)).flatten()?;
    adoption::adopt_young(guard, pager, Sharing::Kept, None);
    adoption::settle_in(guard, pager);
    Ok(())
}
