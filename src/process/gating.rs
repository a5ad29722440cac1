//! Opens and closes gates in the kernel. Nothing here waits for credit.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use libc::PROT_WRITE;

use super::address_space::MmapGuard;
use super::gates::Gate;
use super::vma::Vma;
use crate::base::EVERYTHING;
use crate::base::tuning::EAGER_SHARE;
use crate::vm::protection::effective;

/// What the kernel has for a VMA with `prot` behind a closed gate.
pub(super) fn closed_prot(prot: i32) -> i32 {
    effective(prot) & !PROT_WRITE
}

fn protect(guard: &MmapGuard<'_>, range: &Range<usize>, change: fn(i32) -> i32) -> nix::Result<()> {
    let mut writable = guard.vmas().parts(range).into_iter().filter(|(_, vma)| vma.prot & PROT_WRITE != 0);
    // SAFETY: it changes no byte, and a thread that a closed gate stops opens it and tries again.
    writable
        .try_for_each(|(part, vma)| unsafe { guard.space.kernel.calls().mprotect(&part, change(vma.prot)) })
}

/// Gives `range` the protection that the program has asked for.
fn allow_writes(guard: &MmapGuard<'_>, range: &Range<usize>) {
    protect(guard, range, |prot| prot).unwrap_or_else(|errno| guard.cannot_page(errno));
}

/// The parts of `range` that cannot be paged, and have their gates still.
pub(super) fn closed_unpageable(guard: &MmapGuard<'_>, range: &Range<usize>) -> Vec<(Range<usize>, Vma)> {
    let closed =
        |(part, vma)| guard.gates().select(&part, Gate::is_closed).into_iter().map(move |run| (run, vma));
    guard.vmas().parts(range).into_iter().filter(|(_, vma)| !vma.is_young()).flat_map(closed).collect()
}

/// Leaves those without gates.
pub(super) fn release_unpageable(guard: &MmapGuard<'_>, range: &Range<usize>) {
    for (run, _) in closed_unpageable(guard, range) {
        if protect(guard, &run, |prot| prot).is_ok() {
            guard.gates().set(run, None);
        } else {
            // The process may have used up its VMAs, and opening whole ones takes no more.
            remove(guard, &guard.vmas().bounds(run.start).expect("it has just been found"));
        }
    }
}

/// Opens the gates of `range`, and charges for those that could be paged. The caller has made room for their cost.
pub(super) fn open(guard: &MmapGuard<'_>, range: &Range<usize>) {
    release_unpageable(guard, range);
    let gates = guard.gates();
    guard.note_untouched(gates.cost(range));
    for run in gates.select(range, Gate::is_closed) {
        if protect(guard, &run, |prot| prot).is_ok() {
            gates.update(&run, Gate::opened);
            continue;
        }
        // The process may have used up its VMAs. Opening whole ones takes no more, though it may overdraw.
        for (part, _) in guard.vmas().parts(&run) {
            let whole = guard.vmas().bounds(part.start).expect("it has just been found");
            allow_writes(guard, &whole);
            guard.note_untouched(gates.cost(&whole));
            gates.update(&whole, Gate::opened);
        }
    }
    guard.settle();
}

/// Closes what it may of `range`, and has `record` give each such part its gates.
///
/// The kernel takes no fault of ours for a system call, a visit or a ring, so what those are using stays open. A pin
/// that comes meanwhile waits for the exclusion, and then finds the gates closed.
pub(super) fn close(guard: &MmapGuard<'_>, range: &Range<usize>, mut record: impl FnMut(Range<usize>)) {
    if guard.has_rings {
        return;
    }
    let pins = &guard.space.client.pins;
    let _exclusion = pins.exclude(range.clone());
    let mut in_use = pins.pinned_pages(range);
    in_use.extend(guard.space.job.visited());
    for part in in_use.gaps(range) {
        match protect(guard, &part, closed_prot) {
            Ok(()) => record(part),
            // It has run out of VMAs, perhaps halfway.
            Err(_) => {
                allow_writes(guard, &part);
                guard.gates().note_reopening();
            }
        }
    }
}

/// Gives a closed range its gates, by which pages it has.
fn survey(guard: &MmapGuard<'_>, range: Range<usize>) {
    // Asking takes time by the size, and a mapping that is far beyond the limit is a reservation. Should it have pages
    // after all, they are measured as overhead.
    let is_reservation = range.len() / EAGER_SHARE > guard.credit().bank().room();
    let resident = if is_reservation { Vec::new() } else { guard.space.kernel.resident_runs(&range) };
    guard.gates().set(range, Some(Gate::Empty));
    for run in resident {
        guard.gates().set(run, Some(Gate::Own));
    }
}

/// Closes a range that is open, or has no gates yet. What has to stay open is charged, with or without credit.
pub(super) fn close_and_survey(guard: &MmapGuard<'_>, range: &Range<usize>) {
    close(guard, range, |part| survey(guard, part));
    for part in guard.gates().gaps(range) {
        guard.gates().set(part, Some(Gate::Open));
    }
}

/// Leaves `range` without gates. Its pages count as overhead from now on.
pub(super) fn remove(guard: &MmapGuard<'_>, range: &Range<usize>) {
    let gates = guard.gates();
    let occupied = gates.select(range, |gate| gate != Gate::Empty);
    guard.credit().add_overhead(occupied.iter().map(Range::len).sum(), 0);
    for run in gates.select(range, Gate::is_closed) {
        allow_writes(guard, &run);
    }
    gates.set(range.clone(), None);
    guard.settle();
}

/// For a fork: closes all that the child will get, and charges the family for its pages. The process has no pager.
/// If it `stays_open`, only what is closed already is shared.
pub(super) fn share(guard: &MmapGuard<'_>, stays_open: bool) {
    let gates = guard.gates();
    let mut moved = 0;
    for (inherited, _) in guard.vmas().parts(&EVERYTHING).into_iter().filter(|(_, vma)| !vma.is_dontfork) {
        for run in gates.select(&inherited, |gate| !gate.is_closed() && !stays_open) {
            close_and_survey(guard, &run);
        }
        for run in gates.select(&inherited, |gate| gate == Gate::Own) {
            moved += run.len();
            gates.set(run, Some(Gate::Shared));
        }
    }
    guard.credit().share(moved, gates.shared());
    guard.credit().account().untouched.fetch_min(gates.charged(), SeqCst);
}
