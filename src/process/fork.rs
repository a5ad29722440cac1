//! Takes an address space through a fork.
//!
//! The kernel shares the pages that are in RAM, as ever. If any are stored, the child starts a pager before it runs,
//! and takes a lease on the parent's store.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::address_space::{AddressSpace, MmapGuard};
use super::growth::{adopt_young, start_pager};
use super::job::Job;
use super::kernel::Kernel;
use super::pager::{Origin, Stored};
use super::vma::Vma;
use crate::base::EVERYTHING;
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
}

/// What a child takes over.
pub struct Heritage {
    vmas: Vec<(Range<usize>, Vma)>,
    stored: Option<Stored>,
}

impl<'a> Snapshot<'a> {
    /// Makes the memory ready for a fork.
    pub fn take(space: &'a Arc<AddressSpace>) -> io::Result<Self> {
        let guard = MmapGuard::lock(space);
        let Some(pager) = guard.pager() else { return Ok(Self { guard, frozen: None, stored: None }) };
        let (frozen, stored) = pager.freeze(|| space.job.note_sharing())?;
        // A VMA that grows while one of the pager's frames is being moved into it takes on the frame's flags.
        for (part, vma) in guard.vmas().parts(&EVERYTHING) {
            if vma.has_data && !vma.is_dontfork {
                // SAFETY: the advice changes no byte.
                let _ = unsafe { space.kernel.calls().madvise(&part, libc::MADV_DOFORK) };
            }
        }
        Ok(Self { guard, frozen: Some(frozen), stored })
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
        Heritage { vmas: self.guard.vmas().parts(&EVERYTHING), stored: self.stored.take() }
    }

    /// What `bequeath` would give a real child, for a simulated one, which has no copy of the snapshot.
    #[cfg(test)]
    pub(crate) fn bequeath_copy(&self) -> Heritage {
        let copy = |stored: &Stored| Stored {
            carried: stored.carried.clone(),
            lease: stored.lease.copy_as_fork_would(),
        };
        Heritage { vmas: self.guard.vmas().parts(&EVERYTHING), stored: self.stored.as_ref().map(copy) }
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
    /// Makes the child's address space, before its program runs. It is then due a [`review`](super::growth::review).
    pub fn into_address_space(self, child: Child) -> Arc<AddressSpace> {
        let space = AddressSpace::new(child.kernel, child.job, []);
        let guard = MmapGuard::lock(&space);
        let calls = space.kernel.calls();
        let mut paged = Vec::new();
        for (part, vma) in self.vmas {
            if vma.is_dontfork {
                // Paging by protection replaces VMAs, so the kernel may have forgotten the advice.
                // SAFETY: the program has asked for it.
                let _ = unsafe { calls.munmap(&part) };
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
        // Nothing is paged yet, so this touches no page.
        space.pin(&child.in_use, true);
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
    let pager = start_pager(guard, Some(&descriptors))?;
    let carried = pager.inherit(stored, files, paged)?;
    pager.adopt(paged, Origin::Paged(&carried)).flatten()?;
    adopt_young(guard, pager, None);
    guard.space.job.settle_in(pager);
    Ok(())
}
