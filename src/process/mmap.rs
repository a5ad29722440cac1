//! `mmap`, `munmap`, `brk` and `mprotect`. Ranges are whole pages. One that is not aligned is given as empty.

use std::ops::Range;
use std::sync::Arc;

use nix::errno::Errno;

use super::address_space::{AddressSpace, MmapGuard};
use super::gates::Gate;
use super::gating::closed_prot;
use super::growth::review_locked;
use super::kernel::Answer;
use super::pager::Outcome;
use super::unpageable;
use super::vma::Vma;
use crate::base::tuning::LEAST_SPARSE;
use crate::engine::sparse::RangeLock;
use crate::sys::memory::page_size;
use crate::sys::sched::threshold;
use crate::vm::Exclusion;

/// A range that a system call is about to unmap. The pager and new pins stay away from it until `finish`.
pub(super) struct Unmapping<'a> {
    range: Range<usize>,
    locks: Vec<RangeLock>,
    _exclusion: Exclusion<'a>,
}

impl<'a> Unmapping<'a> {
    pub fn begin(guard: &MmapGuard<'a>, range: Range<usize>) -> Self {
        let exclusion = guard.exclude_pins(&range);
        let locks = guard.pager().map_or_else(Vec::new, |pager| pager.lock(&range));
        Self { range, locks, _exclusion: exclusion }
    }

    pub fn finish(self, guard: &MmapGuard<'_>, has_worked: bool) {
        // A call that replaces a mapping can fail after it has removed the old.
        let is_gone = |(part, _): &(Range<usize>, Vma)| {
            !guard.space.kernel.calls().is_mapped(&(part.start..part.start + page_size()))
        };
        let is_unmapped = has_worked || guard.vmas().parts(&self.range).first().is_some_and(is_gone);
        if let Some(pager) = guard.pager() {
            pager.unlock(self.locks, if is_unmapped { Outcome::Unmapped } else { Outcome::Unchanged });
        }
        if is_unmapped {
            guard.gates().set(self.range.clone(), None);
            guard.vmas().set(self.range, None);
        }
    }
}

/// Makes a `call` that unmaps `range` if it works.
pub(super) fn unmap(guard: &MmapGuard<'_>, range: Range<usize>, call: impl FnOnce() -> Answer) -> Answer {
    let unmapping = Unmapping::begin(guard, range);
    let answer = call();
    unmapping.finish(guard, answer.is_ok());
    answer
}

/// Records a new mapping, which has no `vma` if it is none of our business.
fn add(guard: &mut MmapGuard<'_>, range: Range<usize>, vma: Option<Vma>) {
    let vma = vma.map(|vma| Vma { is_locked: vma.is_locked || guard.locks_future, ..vma });
    guard.gates().set(range.clone(), None);
    guard.vmas().set(range.clone(), vma);
    if let Some(vma) = vma {
        unpageable::close(guard, &range, vma);
    }
    review_locked(guard, Some(&range).filter(|range| range.len() >= threshold(LEAST_SPARSE)));
}

/// For a `call` that maps `len` bytes in the place of `replaced`, and returns their address. It is `mmap` or `shmat`.
pub fn mmap(
    space: &Arc<AddressSpace>,
    replaced: Range<usize>,
    len: usize,
    vma: Option<Vma>,
    call: impl FnOnce() -> Answer,
) -> Answer {
    let mut guard = MmapGuard::lock(space);
    let start = unmap(&guard, replaced, call)?;
    add(&mut guard, start..start + len.next_multiple_of(page_size()), vma);
    Ok(start)
}

/// For a `call` that unmaps `range`.
pub fn munmap(space: &Arc<AddressSpace>, range: Range<usize>, call: impl FnOnce() -> Answer) -> Answer {
    unmap(&MmapGuard::lock(space), range, call)
}

/// Moves the break to `wanted`. `call` is `brk`, which answers a failure, and an argument of zero, with the old break.
pub fn brk(space: &Arc<AddressSpace>, wanted: usize, call: impl Fn(usize) -> Answer) -> Answer {
    let mut guard = MmapGuard::lock(space);
    let old = call(0)?;
    let page_end = |address: usize| address.checked_next_multiple_of(page_size()).unwrap_or(0);
    let freed = if wanted == 0 { 0..0 } else { page_end(wanted)..page_end(old) };
    let move_break = || if call(wanted)? == wanted { Ok(wanted) } else { Err(Errno::ENOMEM) };
    let new = unmap(&guard, freed, move_break).unwrap_or(old);
    if new > old {
        add(&mut guard, page_end(old)..page_end(new), Some(Vma::data()));
    }
    Ok(new)
}

/// Changes protection VMA by VMA, up to the first failure, as the kernel does. `call` is `mprotect` for one part.
///
/// # Safety
/// The program must have asked for it.
pub unsafe fn mprotect(
    space: &Arc<AddressSpace>,
    range: Range<usize>,
    prot: i32,
    call: impl Fn(&Range<usize>) -> Answer,
) -> Answer {
    let mut guard = MmapGuard::lock(space);
    let exclusion = guard.exclude_pins(&range);
    let protect_all = || {
        let mut done = range.start;
        for (part, vma) in guard.vmas().parts(&range) {
            if done < part.start {
                call(&(done..part.start))?;
            }
            if let Some(pager) = guard.pager().filter(|_| vma.is_paged()) {
                // SAFETY: the caller makes the same promise.
                unsafe { pager.mprotect(&part, prot) }?;
            } else {
                // SAFETY: as above.
                unsafe { mprotect_unpaged(&guard, &part, prot, &call) }?;
            }
            done = part.end;
        }
        if done < range.end { call(&(done..range.end)) } else { Ok(0) }
    };
    let answer = protect_all();
    drop(exclusion);
    review_locked(&mut guard, None);
    answer
}

/// As `mprotect`, for part of one VMA. Its closed gates stay closed.
unsafe fn mprotect_unpaged(
    guard: &MmapGuard<'_>,
    range: &Range<usize>,
    prot: i32,
    call: impl Fn(&Range<usize>) -> Answer,
) -> nix::Result<()> {
    let closed = guard.gates().select(range, Gate::is_closed);
    for part in closed.gaps(range) {
        call(&part)?;
        guard.vmas().update(&part, |vma| vma.set_prot(prot));
    }
    for part in closed {
        // SAFETY: it is what the program has asked for, until a write opens the gate.
        unsafe { guard.space.kernel.calls().mprotect(&part, closed_prot(prot)) }?;
        guard.vmas().update(&part, |vma| vma.set_prot(prot));
    }
    Ok(())
}
