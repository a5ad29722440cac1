//! `mremap`. The kernel resizes or moves only what is one VMA to it, and paging cuts VMAs up and keeps them apart.
//! So where the program has one mapping, we may have to do for it in parts what the kernel would have done at once.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, MREMAP_MAYMOVE};
use nix::errno::Errno;

use super::address_space::{AddressSpace, MmapGuard};
use super::gates::Gate;
use super::gating;
use super::growth::review_locked;
use super::kernel::Answer;
use super::mmap::{Unmapping, unmap};
use super::pager::Origin;
use super::vma::Vma;
use crate::base::{overlap, within};
use crate::engine::sparse::Carried;
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::memory::page_size;
use crate::sys::mm::MapCalls;
use crate::sys::process::die;
use crate::sys::remap::end_of_vma;
use crate::vm::{Exclusion, Stage};

/// The arguments, in whole pages. A range or length that the kernel will refuse is empty.
pub struct Mremap {
    /// What is resized or moved.
    pub old: Range<usize>,
    /// Its length afterwards.
    pub new_len: usize,
    /// `MREMAP_` bits.
    pub flags: i32,
    /// Where it goes with `MREMAP_FIXED`. Otherwise empty.
    pub replaced: Range<usize>,
}

impl Mremap {
    /// The part of `old` whose pages are kept.
    fn kept(&self) -> Range<usize> {
        self.old.start..self.old.end.min(self.old.start.saturating_add(self.new_len))
    }

    /// The rest of it, which is unmapped.
    fn cut_off(&self) -> Range<usize> {
        self.kept().end..self.old.end
    }

    fn has(&self, flag: i32) -> bool {
        self.flags & flag != 0
    }

    /// Whether the kernel would accept the flags for a move.
    fn is_valid_move(&self) -> bool {
        self.flags & !(MREMAP_FIXED | MREMAP_DONTUNMAP) == MREMAP_MAYMOVE
            && (!self.has(MREMAP_FIXED) || !self.replaced.is_empty())
            && (!self.has(MREMAP_DONTUNMAP) || self.new_len == self.old.len())
    }
}

/// `call` is the program's own, and is made unless others take its place.
///
/// # Safety
/// The program must have asked for it.
pub unsafe fn mremap(space: &Arc<AddressSpace>, request: Mremap, call: impl FnOnce() -> Answer) -> Answer {
    let mut guard = MmapGuard::lock(space);
    if request.old.is_empty() {
        // This makes a second mapping of shared memory, or fails.
        return unmap(&guard, request.replaced, call);
    }
    if request.new_len == 0 || overlap(&request.old, &request.replaced) {
        return call();
    }
    if request.flags & !MREMAP_MAYMOVE == 0 {
        // SAFETY: the caller makes the same promise.
        let answer = unsafe { resize_in_place(&mut guard, &request) };
        if answer.is_ok() || !request.has(MREMAP_MAYMOVE) {
            return answer;
        }
    }
    let calls = space.kernel.calls();
    let kept = request.kept();
    let may_be_in_parts =
        request.is_valid_move() && (may_be_cut(&guard, &kept) || space.is_paged(&request.replaced));
    let step = u64::from(request.has(MREMAP_FIXED));
    space.replacements.fetch_add(step, SeqCst);
    let answer = relocate(&guard, &request, || {
        // The kernel is asked only now, since locking the ranges may have joined VMAs.
        if may_be_in_parts && end_of_vma(calls, &kept) < kept.end {
            // SAFETY: as above.
            unsafe { move_in_parts(calls, &request) }
        } else {
            call()
        }
    });
    space.replacements.fetch_add(step, SeqCst);
    review_locked(&mut guard, None);
    answer
}

/// Whether the kernel may have several VMAs for `range` only because we, or a parent, have paged or gated it.
///
/// What would be one VMA to the kernel can be several in our table, or partly missing from it. So it is enough that the
/// protection is the same throughout, and that nothing is unmapped.
fn may_be_cut(guard: &MmapGuard<'_>, range: &Range<usize>) -> bool {
    guard.space.is_paged(range) || has_one_prot(guard, range) && is_all_mapped(guard, range)
}

fn has_one_prot(guard: &MmapGuard<'_>, range: &Range<usize>) -> bool {
    let parts = guard.vmas().parts(range);
    parts.first().is_some_and(|(_, first)| parts.iter().all(|(_, vma)| vma.prot == first.prot))
}

fn is_all_mapped(guard: &MmapGuard<'_>, range: &Range<usize>) -> bool {
    guard.vmas().covers(range) || guard.space.kernel.calls().is_mapped(range)
}

unsafe fn resize_in_place(guard: &mut MmapGuard<'_>, request: &Mremap) -> Answer {
    let Mremap { old, new_len, .. } = request;
    let last_page = old.end - page_size()..old.end;
    // It is the last VMA that grows, so the others need not be named. With a gap they are, for the kernel to refuse.
    let is_one_mapping =
        || (guard.space.is_paged(old) || has_one_prot(guard, old)) && is_all_mapped(guard, old);
    let is_cut = *new_len > old.len() && is_one_mapping();
    let named = if is_cut { &last_page } else { old };
    let named_len = new_len - (old.len() - named.len());
    let calls = guard.space.kernel.calls();
    // SAFETY: it has the effect of the program's own call.
    unmap(guard, request.cut_off(), || unsafe { calls.mremap(named, named_len, 0, 0) })?;

    let added = old.end..old.start + new_len;
    if let Some(vma) = guard.vmas().at(last_page.start).filter(|_| !added.is_empty()) {
        // The kernel has given the new part the registration or the protection of the last page.
        guard.gates().set(added.clone(), gate_for_growth(guard, last_page.start));
        let paged = record_moved(guard, [(added, vma)]);
        guard.adopt_again(&paged, Origin::Paged(&[]));
        review_locked(guard, None);
    }
    Ok(old.start)
}

/// What a VMA that ends with `last_page` grows by has that page's protection. If it is writable, it gets its gates as
/// any new mapping does.
fn gate_for_growth(guard: &MmapGuard<'_>, last_page: usize) -> Option<Gate> {
    guard.gates().at(last_page).filter(|(_, gate)| gate.is_closed()).map(|_| Gate::Empty)
}

/// Moves the gates of `kept` to the start of `new`. The old place is `left_mapped` after `MREMAP_DONTUNMAP`.
fn move_gates(guard: &MmapGuard<'_>, kept: &Range<usize>, new: Range<usize>, left_mapped: bool) {
    let gates = guard.gates();
    let moved = gates.parts(kept);
    let grown = gate_for_growth(guard, kept.end - page_size());
    if left_mapped {
        // What is open there is charged anew.
        for (part, gate) in &moved {
            gates.set(part.clone(), gate.is_closed().then_some(Gate::Empty));
        }
    } else {
        gates.set(kept.clone(), None);
    }
    gates.set(new.clone(), None);
    let shift = |address: usize| address - kept.start + new.start;
    for (part, gate) in moved {
        gates.set(shift(part.start)..shift(part.end), Some(gate));
    }
    gates.set(shift(kept.end)..new.end, grown);
}

/// Records VMAs in their new places, and returns those places that must be adopted again.
///
/// If the move has failed, those are where they were. They must not be unpaged for a moment then, or a thread that
/// faulted there would take the `SIGSEGV` for its own.
fn record_moved(
    guard: &MmapGuard<'_>,
    moved: impl IntoIterator<Item = (Range<usize>, Vma)>,
) -> Vec<Range<usize>> {
    let mut paged = Vec::new();
    for (place, mut vma) in moved {
        if vma.is_paged() {
            vma.stage = Stage::Changing;
            paged.push(place.clone());
        }
        guard.vmas().set(place, Some(vma));
    }
    paged
}

/// A system call that is using the target goes on with the pages that arrive there, and would not fault for them. So
/// those go back to the kernel, and new pins wait until the rest has been adopted.
fn exclude_pins_of_target<'a>(guard: &MmapGuard<'a>, request: &Mremap) -> Exclusion<'a> {
    let Mremap { old, replaced, .. } = request;
    let pins = &*guard.space.client.pins;
    let exclusion = pins.exclude(replaced.clone());
    for pinned in pins.pinned_pages(replaced) {
        let pinned = within(&pinned, replaced);
        let source = old.start + (pinned.start - replaced.start)..old.start + (pinned.end - replaced.start);
        gating::open(guard, &within(&source, old));
        guard.give_back(&within(&source, old));
    }
    exclusion
}

/// Makes a `call` that moves the mapping. The kernel moves the pages that are in RAM. The stored ones are carried over
/// as handles, and the pager adopts the new place with both, or the old one if the call fails.
fn relocate(guard: &MmapGuard<'_>, request: &Mremap, call: impl FnOnce() -> Answer) -> Answer {
    let kept = request.kept();
    // Pinned pages go back to the kernel first, which changes the VMAs.
    let _old_exclusion = guard.exclude_pins(&kept);
    let _new_exclusion = exclude_pins_of_target(guard, request);
    let cut_off = Unmapping::begin(guard, request.cut_off());
    let replaced = Unmapping::begin(guard, request.replaced.clone());
    let vmas = guard.vmas().parts(&kept);
    let withdrawn = guard.vmas().paged_parts(&kept);
    let pager = guard.pager().filter(|_| !withdrawn.is_empty());
    let mut carried = pager.map_or_else(Carried::new, |pager| pager.withdraw(&withdrawn));

    let answer = call();
    cut_off.finish(guard, answer.is_ok());
    replaced.finish(guard, answer.is_ok());

    let new_start = answer.unwrap_or(kept.start);
    let new_end = new_start + if answer.is_ok() { request.new_len } else { kept.len() };
    let shift = |address: usize| address - kept.start + new_start;
    // Any growth is the last VMA's.
    let new_place =
        |part: &Range<usize>| shift(part.start)..if part.end == kept.end { new_end } else { shift(part.end) };
    let mut places: Vec<_> = vmas.iter().map(|(part, vma)| (new_place(part), *vma)).collect();
    if answer.is_ok() {
        move_gates(guard, &kept, new_start..new_end, request.has(MREMAP_DONTUNMAP));
    }
    if new_start != kept.start && request.has(MREMAP_DONTUNMAP) {
        // The old place stays mapped, and reads as zeros.
        places.extend(vmas);
    } else if new_start != kept.start {
        if let Some(pager) = pager {
            pager.note_moved(&withdrawn);
        }
        guard.vmas().set(kept.clone(), None);
    }
    for (address, _) in &mut carried {
        *address = shift(*address);
    }
    let paged = record_moved(guard, places);
    guard.adopt_again(&paged, Origin::Paged(&carried));
    answer
}

/// Moves a mapping that is several VMAs to the kernel. Given them all, the kernel refuses, or from 6.17 on may move
/// the first and then refuse. So we move them one by one.
unsafe fn move_in_parts(calls: &dyn MapCalls, request: &Mremap) -> Answer {
    let kept = request.kept();
    if !calls.is_mapped(&kept) {
        return Err(Errno::EFAULT);
    }
    // A fixed target stays as it is until each part arrives, since other threads may be using it.
    let new = if request.has(MREMAP_FIXED) {
        request.replaced.start
    } else {
        let reservation = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: nothing is replaced.
        unsafe { calls.mmap(0, request.new_len, libc::PROT_NONE, reservation) }?
    };
    let mut done = 0;
    while done < kept.len() {
        let start = kept.start + done;
        let vma = start..end_of_vma(calls, &(start..kept.end));
        let new_len = if vma.end == kept.end { request.new_len - done } else { vma.len() };
        // SAFETY: the program has asked for the move, and the new place is ours.
        match unsafe { calls.mremap(&vma, new_len, request.flags | MREMAP_FIXED, new + done) } {
            Ok(_) => done += vma.len(),
            Err(errno) if done == 0 => {
                // SAFETY: nothing has moved there, and a move that fails may unmap its target.
                unsafe { calls.munmap(&(new..new + request.new_len)) }?;
                return Err(errno);
            }
            Err(errno) => {
                let remedy = limit_behind(Attempt::Mapping, &errno.into());
                die(format_args!("a mapping was moved only in part: {errno}; {remedy}"))
            }
        }
    }
    if !request.cut_off().is_empty() {
        // SAFETY: the program has asked for it.
        unsafe { calls.munmap(&request.cut_off()) }?;
    }
    Ok(new)
}
