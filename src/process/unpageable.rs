//! Takes credit for memory that is never paged, as it is written to, so that others make room for it in time. That is
//! the stacks of threads, executable memory, shared memory and the copies in a private mapping of a file.
//!
//! These are the only gates outside young VMAs. Each is `Gate::Empty`, and goes as it opens. Its pages are overhead
//! from then on, so the next measurement refunds those that have not been touched.

use std::ops::Range;
use std::sync::Arc;

use libc::PROT_WRITE;

use super::address_space::{AddressSpace, MmapGuard};
use super::gates::Gate;
use super::vma::{Unpageable, Vma};
use super::{gating, shortage};
use crate::base::tuning::{
    CHUNK_SHARE, LARGEST_UNPAGEABLE_CHUNK_SHARE, LEAST_CHUNK, MOST_RUNS_FOR_UNPAGEABLE, OPEN_STACK,
    UNPAGEABLE_CHUNKS,
};

/// Closes a mapping that has just been made, if it is such memory.
///
/// A stack's top stays open, as its thread's first credit is for that. Other mappings are spared every fault of ours
/// if they are small beside the free credit, or so large that they must be reservations.
pub(super) fn close(guard: &MmapGuard<'_>, mapping: &Range<usize>, vma: Vma) {
    if vma.is_young() || vma.is_locked || guard.pauses > 0 || guard.is_refused {
        return;
    }
    let is_crowded = guard.gates().runs() >= MOST_RUNS_FOR_UNPAGEABLE;
    if is_crowded {
        return;
    }
    let could_outrun = || {
        let balance = guard.credit().balance();
        let least = (balance.surplus().max(0) as usize / CHUNK_SHARE).max(LEAST_CHUNK);
        mapping.len() > least
            && mapping.len() / UNPAGEABLE_CHUNKS <= balance.room / LARGEST_UNPAGEABLE_CHUNK_SHARE
    };
    let closed = match vma.unpageable {
        Some(Unpageable::Stack) if mapping.len() > OPEN_STACK => mapping.start..mapping.end - OPEN_STACK,
        _ if vma.prot & PROT_WRITE != 0 && could_outrun() => mapping.clone(),
        _ => return,
    };
    gating::close(guard, &closed, |part| guard.gates().set(part, Some(Gate::Empty)));
}

/// How much a fault opens of a VMA with `bounds`. It is little, but each chunk may cost the kernel two more VMAs.
pub(super) fn chunk_size(guard: &MmapGuard<'_>, bounds: &Range<usize>) -> usize {
    let largest = guard.credit().bank().room() / LARGEST_UNPAGEABLE_CHUNK_SHARE;
    (bounds.len() / UNPAGEABLE_CHUNKS).min(largest).max(LEAST_CHUNK)
}

/// Opens what `range` has of such memory, once there is credit for that.
pub(super) fn open(guard: &mut MmapGuard<'_>, range: &Range<usize>) {
    let mut own = 0;
    let mut shared = 0;
    for (run, vma) in gating::closed_unpageable(guard, range) {
        if vma.unpageable == Some(Unpageable::Shared) {
            // Another process may have put the pages there.
            shared +=
                run.len() - guard.space.kernel.resident_runs(&run).iter().map(Range::len).sum::<usize>();
        } else {
            own += run.len();
        }
    }
    let _hold = (own + shared > 0).then(|| shortage::obtain(guard, own + shared));
    guard.credit().add_overhead(own, 0);
    if shared > 0 {
        guard.credit().disown(shared);
    }
    gating::release_unpageable(guard, range);
}

/// For a call that goes by the protection that the kernel has for such memory, and must find the program's, or
/// after which the kernel might refuse to give that back.
pub fn release(space: &Arc<AddressSpace>, range: &Range<usize>) {
    gating::release_unpageable(&MmapGuard::lock(space), range);
}
