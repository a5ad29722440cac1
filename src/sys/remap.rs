//! The sequences of calls on which paging by protection rests.
//!
//! The kernel joins neighbouring VMAs that have the same protection only if they were cut from one after that had
//! had a page, since they must share its `anon_vma`. Such VMAs are of one *lineage*.

use std::io;
use std::ops::Range;

use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, MREMAP_MAYMOVE, PROT_NONE};
use nix::errno::Errno;

use super::memory::{READ_WRITE, page_size};
use super::mm::{MapCalls, Mm};

/// Moves the pages of one VMA, which stays behind empty, to `to` or to wherever there is room.
///
/// # Safety
/// The caller must own both places, and nobody may be able to use the empty one.
pub unsafe fn move_pages(calls: &dyn MapCalls, from: &Range<usize>, to: Option<usize>) -> nix::Result<usize> {
    let fixed = if to.is_some() { MREMAP_FIXED } else { 0 };
    // SAFETY: the caller vouches for both places.
    unsafe { calls.mremap(from, from.len(), MREMAP_MAYMOVE | MREMAP_DONTUNMAP | fixed, to.unwrap_or(0)) }
}

/// Whether all of a mapped range lies in one VMA.
pub fn is_one_vma(calls: &dyn MapCalls, range: &Range<usize>) -> bool {
    let beyond_the_stack = (1 << 47) - page_size();
    // SAFETY: no VMA can grow that far, but the kernel first says whether the range is one.
    unsafe { calls.mremap(range, beyond_the_stack, 0, 0) != Err(Errno::EFAULT) }
}

/// The end of the VMA that a mapped range starts in, or of the range if that comes first.
pub fn end_of_vma(calls: &dyn MapCalls, range: &Range<usize>) -> usize {
    let page = page_size();
    let mut inside = range.start + page;
    let mut beyond = range.end + page;
    // Most ranges are one VMA, so the search begins with the whole.
    let mut guess = range.end;
    while inside + page < beyond {
        if is_one_vma(calls, &(range.start..guess)) {
            inside = guess;
        } else {
            beyond = guess;
        }
        guess = (inside + beyond) / 2 / page * page;
    }
    inside
}

/// Says whether a range may have huge pages, and whether a forked child inherits it.
pub fn mark(calls: &dyn MapCalls, range: &Range<usize>, huge: bool, is_inherited: bool) -> nix::Result<()> {
    let size = if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
    let fork = if is_inherited { libc::MADV_DOFORK } else { libc::MADV_DONTFORK };
    // SAFETY: the advice changes no byte. A kernel without huge pages refuses the first.
    unsafe {
        let _ = calls.madvise(range, size);
        calls.madvise(range, fork)
    }
}

/// Has a new, writable VMA start a lineage, and leaves it empty and inaccessible.
///
/// # Safety
/// Nobody may use the range.
pub unsafe fn start_lineage(mm: &dyn Mm, range: &Range<usize>) -> io::Result<()> {
    let first_page = range.start..range.start + page_size();
    // SAFETY: the caller has the range to itself.
    unsafe {
        mm.write(range.start, &[0]);
        mm.release_all(vec![first_page])?;
        Ok(mm.calls().mprotect(range, PROT_NONE)?)
    }
}

/// Puts a new lineage in the place of `range`, in one step. It is inaccessible, and has no page and no page table.
///
/// # Safety
/// The caller must own the range, and nobody may need its contents.
pub unsafe fn renew_lineage(mm: &dyn Mm, range: &Range<usize>, is_inherited: bool) -> io::Result<()> {
    let calls = mm.calls();
    let seed = mm.map_page()?;
    // SAFETY: the seed is ours, and the caller gives the range up.
    let grow_seed = || unsafe {
        start_lineage(mm, &seed)?;
        mark(calls, &seed, false, is_inherited)?;
        calls.mremap(&seed, range.len(), MREMAP_MAYMOVE | MREMAP_FIXED, range.start)?;
        Ok(())
    };
    let result = grow_seed();
    if result.is_err() {
        // SAFETY: the seed has stayed where it was.
        let _ = unsafe { calls.munmap(&seed) };
    }
    result
}

/// Fills part of one inaccessible VMA, by moving it elsewhere and back. It stays of its lineage.
///
/// # Safety
/// The caller must own the range. Nobody may make it accessible meanwhile.
pub unsafe fn fill_elsewhere(mm: &dyn Mm, to: usize, bytes: &[u8]) -> nix::Result<()> {
    let calls = mm.calls();
    // SAFETY: the caller vouches for the range.
    let start = unsafe { move_pages(calls, &(to..to + bytes.len()), None) }?;
    let away = start..start + bytes.len();
    // SAFETY: only we know where the pages are meanwhile.
    let fill_and_return = || unsafe {
        calls.mprotect(&away, READ_WRITE)?;
        let _ = calls.madvise(&away, libc::MADV_POPULATE_WRITE);
        mm.write(start, bytes);
        calls.mprotect(&away, PROT_NONE)?;
        calls.mremap(&away, away.len(), MREMAP_MAYMOVE | MREMAP_FIXED, to).map(drop)
    };
    let result = fill_and_return();
    if result.is_err() {
        // SAFETY: as above.
        let _ = unsafe { calls.munmap(&away) };
    }
    result
}
