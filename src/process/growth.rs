//! Decides when the pager gets the program's memory.
//!
//! Memory is left to the kernel while the job fits. Then the pager starts and adopts all of it. From then on new VMAs
//! are *young*, and are adopted together before they are a noticeable part of the budget.

use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use rangemap::RangeSet;

use super::address_space::{AddressSpace, MmapGuard};
use super::job::PagerRequest;
use super::pager::{Origin, ProcessPager};
use crate::base::EVERYTHING;
use crate::sys::limits::{Attempt, limit_behind};

/// Starts paging, or adopts the young VMAs, if it is time to.
pub fn review(space: &Arc<AddressSpace>) {
    review_locked(&mut MmapGuard::lock(space), None);
}

/// `fresh` is a large VMA that the call under way has made.
pub(super) fn review_locked(guard: &mut MmapGuard<'_>, fresh: Option<&Range<usize>>) {
    if guard.pauses > 0 || guard.is_refused {
        return;
    }
    let young = guard.vmas().young_bytes();
    if let Some(pager) = guard.pager() {
        if young > pager.most_young() {
            adopt_young(guard, pager, fresh);
            pager.wait_for_room();
        }
        return;
    }
    let space = guard.space;
    if young < space.job.least_paged() {
        return;
    }
    // Threads that a borrower started would be its own, and end with it.
    if space.job.is_tight(young) {
        if space.is_owner() {
            start_paging(guard, fresh);
        }
    } else if !space.job.is_watching() && space.is_owner() {
        watch(space);
    }
}

/// Has paging start when the limit comes near, whatever the program is doing then.
fn watch(space: &Arc<AddressSpace>) {
    let watched = Arc::downgrade(space);
    space.job.watch(Box::new(move || {
        let Some(space) = watched.upgrade() else { return };
        let mut guard = MmapGuard::lock(&space);
        if guard.pager().is_none() && guard.pauses == 0 && !guard.is_refused {
            start_paging(&mut guard, None);
        }
    }));
}

fn start_paging(guard: &mut MmapGuard<'_>, fresh: Option<&Range<usize>>) {
    match start_pager(guard, None) {
        Ok(pager) => {
            adopt_young(guard, pager, fresh);
            guard.space.job.settle_in(pager);
        }
        Err(cause) => {
            guard.space.job.say_not_paged(format_args!("{cause}"));
            guard.is_refused = true;
        }
    }
}

/// The caller has it adopt what there is, and then settle in. See [`PagerRequest`] for `inherited`.
pub(super) fn start_pager<'a>(
    guard: &MmapGuard<'a>,
    inherited: Option<&[i32]>,
) -> io::Result<&'a ProcessPager> {
    let visited = Arc::downgrade(guard.space);
    let admit_visitor = Box::new(move |range| {
        if let Some(space) = visited.upgrade() {
            give_back(&space, &range);
        }
    });
    let request = PagerRequest { client: &guard.space.client, inherited, admit_visitor };
    Ok(guard.begin_paging(guard.space.job.start_pager(request)?))
}

/// Adopts the young VMAs, less what is being visited. One that the kernel will not register is left to it for good.
pub(super) fn adopt_young(guard: &MmapGuard<'_>, pager: &ProcessPager, fresh: Option<&Range<usize>>) {
    let job = &guard.space.job;
    let adoptable = || -> Vec<_> {
        let visited = RangeSet::from_iter(job.visited());
        guard.vmas().young().iter().flat_map(|young| visited.gaps(young)).collect()
    };
    loop {
        let result = pager.adopt(&adoptable(), Origin::Young { fresh });
        let Err(refusal) = result.unwrap_or_else(|cause| guard.cannot_page(cause)) else { return };
        // All that came before it has been adopted.
        let Some(refused) = adoptable().into_iter().next() else { return };
        guard.vmas().update(&refused, |vma| vma.is_kept = true);
        let remedy = limit_behind(Attempt::Mapping, &refusal);
        job.say_once(format_args!("has some memory that cannot be paged: {refusal}; {remedy}"));
    }
}

/// Brings `range` back into RAM and leaves it to the kernel. It stays so while it is visited or adoption is paused.
pub fn give_back(space: &Arc<AddressSpace>, range: &Range<usize>) {
    let mut guard = MmapGuard::lock(space);
    guard.give_back(range);
    review_locked(&mut guard, None);
}

/// Gives all of the memory back to the kernel for good, and ends the pager's threads. Only a thread of the program may
/// call this, in the process whose memory it is.
///
/// One of the pager's threads may have been woken for a lock in the place of one of the program's, which then sleeps
/// on. So any other thread of the program must be nudged afterwards, or be about to end.
pub fn stop_paging(space: &Arc<AddressSpace>, reason: impl Display) {
    let mut guard = MmapGuard::lock(space);
    space.job.say_not_paged(format_args!("{reason}"));
    guard.give_back(&EVERYTHING);
    guard.end_paging();
    // SAFETY: nothing is paged any more. The program's threads still need the mmap lock, the pins' and the table's, and
    // we hold all three. They take the pager's other locks only under the mmap lock, and only while there is a pager.
    let end_threads = || unsafe { space.job.end_threads() };
    space.client.pins.outlive(|| space.vmas().outlive(end_threads));
}

/// Keeps the pager from adopting anything. Whoever drops it must not hold the mmap lock.
pub struct Pause(Arc<AddressSpace>);

impl Pause {
    /// Pauses may overlap.
    pub fn new(space: &Arc<AddressSpace>) -> Self {
        MmapGuard::lock(space).pauses += 1;
        Self(space.clone())
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        let mut guard = MmapGuard::lock(&self.0);
        guard.pauses -= 1;
        review_locked(&mut guard, None);
    }
}
