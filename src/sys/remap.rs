//! The calls on which paging with page protection rests.
//!
//! The kernel joins neighbouring mappings that have the same rights only if they were cut from one, after
//! that had had a page. Such mappings are of one *piece*.

use std::ffi::c_void;
use std::io;
use std::ops::Range;

use nix::errno::Errno;

use super::memory::{self, READ_WRITE, page_size};

/// Linux's default for `vm.max_map_count`.
const USUAL_MOST_MAPPINGS: usize = 65_530;

pub fn most_mappings() -> usize {
    let setting = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
    setting.and_then(|text| text.trim().parse().ok()).unwrap_or(USUAL_MOST_MAPPINGS)
}

/// # Safety
/// Whoever may then use the range must find there what they expect.
pub unsafe fn set_rights(range: &Range<usize>, rights: i32) -> nix::Result<()> {
    // SAFETY: the caller vouches for the range.
    Errno::result(unsafe { libc::mprotect(range.start as *mut c_void, range.len(), rights) }).map(drop)
}

unsafe fn remap(from: &Range<usize>, len: usize, flags: i32, to: usize) -> nix::Result<usize> {
    // SAFETY: the caller vouches for both places.
    Errno::result(unsafe { libc::syscall(libc::SYS_mremap, from.start, from.len(), len, flags, to) })
        .map(|address| address as usize)
}

/// Moves the pages of one mapping, which stays behind empty, to `to` or to wherever there is room.
///
/// # Safety
/// The caller must own both places, and nobody may be able to use the empty one.
pub unsafe fn carry(from: &Range<usize>, to: Option<usize>) -> nix::Result<usize> {
    let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_DONTUNMAP | to.map_or(0, |_| libc::MREMAP_FIXED);
    // SAFETY: the caller vouches for both places.
    unsafe { remap(from, from.len(), flags, to.unwrap_or(0)) }
}

/// Whether all of a mapped range lies in one mapping.
pub fn is_one_mapping(range: &Range<usize>) -> bool {
    // SAFETY: no mapping can grow past the stack, but the kernel first says whether the range is one.
    unsafe { remap(range, (1 << 47) - page_size(), 0, 0) != Err(Errno::EFAULT) }
}

/// The end of the mapping that a mapped range starts in, or of the range.
pub fn end_of_mapping(range: &Range<usize>) -> usize {
    let (mut inside, mut beyond, mut end) = (range.start + page_size(), range.end + page_size(), range.end);
    while inside + page_size() < beyond {
        *(if is_one_mapping(&(range.start..end)) { &mut inside } else { &mut beyond }) = end;
        end = (inside + beyond) / 2 / page_size() * page_size();
    }
    inside
}

pub fn is_mapped(range: &Range<usize>) -> bool {
    // SAFETY: the call changes nothing.
    unsafe { libc::syscall(libc::SYS_msync, range.start, range.len(), libc::MS_ASYNC) == 0 }
}

/// Says whether a range may have huge pages, and whether a forked child inherits it.
pub fn mark(range: &Range<usize>, huge: bool, is_inherited: bool) -> io::Result<()> {
    let forks = if is_inherited { libc::MADV_DOFORK } else { libc::MADV_DONTFORK };
    // SAFETY: the advice changes no byte. A kernel without huge pages refuses the first.
    unsafe {
        let _ = memory::advise(
            range.start,
            range.len(),
            if huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE },
        );
        memory::advise(range.start, range.len(), forks)
    }
}

/// Turns a new, writable mapping into an empty piece with no rights.
///
/// # Safety
/// Nobody may use the range.
pub unsafe fn make_piece(range: &Range<usize>) -> io::Result<()> {
    // SAFETY: the caller has the range to itself.
    unsafe {
        (range.start as *mut u8).write_volatile(0);
        memory::release(range.start, page_size())?;
        Ok(set_rights(range, libc::PROT_NONE)?)
    }
}

/// Puts one new piece, with no rights, no page and no page table, in the place of `range`, in one step.
///
/// # Safety
/// The caller must own the range, and nobody may need its contents.
pub unsafe fn renew_piece(range: &Range<usize>, is_inherited: bool) -> io::Result<()> {
    let seed = memory::Mapping::new(page_size(), page_size(), false)?;
    // SAFETY: the seed is ours, and the caller gives the range up.
    unsafe {
        make_piece(&seed.range())?;
        mark(&seed.range(), false, is_inherited)?;
        remap(&seed.range(), range.len(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, range.start)?;
    }
    std::mem::forget(seed);
    Ok(())
}

/// Fills part of one mapping that has no rights, by taking it elsewhere and back. It stays of its piece.
///
/// # Safety
/// The caller must own the range. Nobody may give it rights meanwhile.
pub unsafe fn fill_elsewhere(to: usize, bytes: &[u8]) -> nix::Result<()> {
    // SAFETY: the caller vouches for the range, and only we know where it is meanwhile.
    unsafe {
        let start = carry(&(to..to + bytes.len()), None)?;
        let away = start..start + bytes.len();
        let filled = set_rights(&away, READ_WRITE).and_then(|()| {
            let _ = memory::fault_in_writable(start, bytes.len());
            (start as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            set_rights(&away, libc::PROT_NONE)?;
            remap(&away, away.len(), libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED, to)
        });
        filled.map(drop).inspect_err(|_| _ = libc::munmap(start as *mut c_void, bytes.len()))
    }
}
