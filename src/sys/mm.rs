//! The kernel's memory management, as far as paging by protection and a paged process rest on it.
//!
//! The calls are traits, so that the simulation can answer them. Ranges are addresses of whole pages.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;

use super::flaws;
use super::memory::{self, Mapping, page_size};
use super::pagemap::Pagemap;
use crate::base::EXTENT;

/// Linux's default for `vm.max_map_count`.
const USUAL_MAX_MAP_COUNT: usize = 65_530;

/// The system calls that change anonymous mappings, with the arguments and answers of their manual pages.
///
/// For each `unsafe` one, whoever may use a range that it changes must afterwards find there what they expect.
#[allow(missing_docs, clippy::missing_safety_doc)]
pub trait MapCalls: Send + Sync {
    unsafe fn mmap(&self, address: usize, len: usize, prot: i32, flags: i32) -> nix::Result<usize>;

    unsafe fn munmap(&self, range: &Range<usize>) -> nix::Result<()>;

    unsafe fn mprotect(&self, range: &Range<usize>, prot: i32) -> nix::Result<()>;

    unsafe fn mremap(&self, old: &Range<usize>, new_len: usize, flags: i32, to: usize) -> nix::Result<usize>;

    unsafe fn madvise(&self, range: &Range<usize>, advice: i32) -> nix::Result<()>;

    /// Whether the range has no gap, by `msync`.
    fn is_mapped(&self, range: &Range<usize>) -> bool;
}

/// [`MapCalls`] by way of a function that makes any system call, given its number and arguments.
#[derive(Clone, Copy)]
pub struct SystemCalls(pub unsafe fn(i64, [usize; 6]) -> nix::Result<usize>);

impl MapCalls for SystemCalls {
    unsafe fn mmap(&self, address: usize, len: usize, prot: i32, flags: i32) -> nix::Result<usize> {
        const NO_FILE: usize = usize::MAX;
        // SAFETY: the caller vouches for the call.
        unsafe { self.0(libc::SYS_mmap, [address, len, prot as usize, flags as usize, NO_FILE, 0]) }
    }

    unsafe fn munmap(&self, range: &Range<usize>) -> nix::Result<()> {
        // SAFETY: the caller vouches for the call.
        unsafe { self.0(libc::SYS_munmap, [range.start, range.len(), 0, 0, 0, 0]) }.map(drop)
    }

    unsafe fn mprotect(&self, range: &Range<usize>, prot: i32) -> nix::Result<()> {
        // SAFETY: the caller vouches for the call.
        unsafe { self.0(libc::SYS_mprotect, [range.start, range.len(), prot as usize, 0, 0, 0]) }.map(drop)
    }

    unsafe fn mremap(&self, old: &Range<usize>, new_len: usize, flags: i32, to: usize) -> nix::Result<usize> {
        // SAFETY: the caller vouches for the call.
        unsafe { self.0(libc::SYS_mremap, [old.start, old.len(), new_len, flags as usize, to, 0]) }
    }

    unsafe fn madvise(&self, range: &Range<usize>, advice: i32) -> nix::Result<()> {
        // SAFETY: the caller vouches for the call.
        unsafe { self.0(libc::SYS_madvise, [range.start, range.len(), advice as usize, 0, 0, 0]) }.map(drop)
    }

    fn is_mapped(&self, range: &Range<usize>) -> bool {
        let flags = libc::MS_ASYNC as usize;
        // SAFETY: the call changes nothing.
        unsafe { self.0(libc::SYS_msync, [range.start, range.len(), flags, 0, 0, 0]) }.is_ok()
    }
}

/// What a pager's own threads ask of the kernel. Where a method has the name of a function in
/// [`memory`], it has that function's meaning and conditions.
#[allow(missing_docs, clippy::missing_safety_doc)]
pub trait Mm: Send + Sync {
    /// A mapping whose place these calls leave open is put among the pager's own.
    fn calls(&self) -> &dyn MapCalls;

    fn max_map_count(&self) -> usize;

    /// Addresses that start with an extent, of no use until they are renewed.
    fn reserve(&self, len: usize) -> io::Result<Mapping>;

    /// A new writable page, advised as [`memory::renew`] does. The caller unmaps it.
    fn map_page(&self) -> io::Result<Range<usize>>;

    unsafe fn renew(&self, range: &Range<usize>, huge: bool) -> io::Result<()>;

    fn advise_for_paging(&self, range: &Range<usize>, huge: bool) -> io::Result<()>;

    unsafe fn release_all(&self, ranges: Vec<Range<usize>>) -> io::Result<()>;

    unsafe fn poison(&self, range: &Range<usize>) -> io::Result<()>;

    fn rewrite(&self, page: usize);

    /// Copies from pages that are readable, and stay so.
    unsafe fn read(&self, address: usize, bytes: &mut [u8]);

    /// Copies to pages that are writable, and the caller's alone.
    unsafe fn write(&self, address: usize, bytes: &[u8]);

    /// As `read`, whatever the pages' protection. False if the kernel refuses.
    fn force_read(&self, address: usize, bytes: &mut [u8]) -> bool;

    /// As `write`, whatever the pages' protection. False if the kernel refuses.
    unsafe fn force_write(&self, address: usize, bytes: &[u8]) -> bool;

    /// The pages of a range that are not known to be holes, in order.
    fn occupied_pages(&self, range: &Range<usize>) -> io::Result<Vec<usize>>;

    /// How far from its start a range is known to have none of those pages. This costs far less than listing them.
    fn end_of_hole(&self, range: &Range<usize>) -> usize;
}

/// The real [`Mm`]. By default it has no file open.
#[derive(Default)]
pub struct Linux {
    /// Writing to this ignores protection, unless the kernel is set not to.
    mem: Option<File>,
    pagemap: Option<Pagemap>,
}

/// Goes through the C library, for which the system-call layer has a stand-in that chooses addresses.
unsafe fn call_through_libc(number: i64, [a, b, c, d, e, f]: [usize; 6]) -> nix::Result<usize> {
    // SAFETY: the caller vouches for the call.
    Errno::result(unsafe { libc::syscall(number, a, b, c, d, e, f) }).map(|value| value as usize)
}

impl Linux {
    /// One that has the file for `force_write`, if that can be opened.
    pub fn for_filling() -> Self {
        Self { mem: File::options().write(true).open("/proc/thread-self/mem").ok(), pagemap: None }
    }

    /// One that has the file for `occupied_pages`, if that can be opened.
    pub fn for_surveying() -> Self {
        Self { mem: None, pagemap: Pagemap::open().ok() }
    }

    /// Whether it cannot tell a hole from a page in the kernel's swap, and so must take every page to be there.
    /// That loses nothing, but a mapping then costs time and swap by its size.
    pub fn is_blind(&self) -> bool {
        self.pagemap.is_none() && flaws::has_swap()
    }
}

impl Mm for Linux {
    fn calls(&self) -> &dyn MapCalls {
        &SystemCalls(call_through_libc)
    }

    fn max_map_count(&self) -> usize {
        let setting = std::fs::read_to_string("/proc/sys/vm/max_map_count").ok();
        setting.and_then(|text| text.trim().parse().ok()).unwrap_or(USUAL_MAX_MAP_COUNT)
    }

    fn reserve(&self, len: usize) -> io::Result<Mapping> {
        Mapping::reserve(len, EXTENT)
    }

    fn map_page(&self) -> io::Result<Range<usize>> {
        let page = std::mem::ManuallyDrop::new(Mapping::new(page_size(), page_size(), false)?);
        Ok(page.range())
    }

    unsafe fn renew(&self, range: &Range<usize>, huge: bool) -> io::Result<()> {
        // SAFETY: the caller gives the range up.
        unsafe { memory::renew(range.start, range.len(), huge) }
    }

    fn advise_for_paging(&self, range: &Range<usize>, huge: bool) -> io::Result<()> {
        memory::advise_for_paging(range.start, range.len(), huge)
    }

    unsafe fn release_all(&self, ranges: Vec<Range<usize>>) -> io::Result<()> {
        // SAFETY: the caller gives the contents up.
        unsafe { memory::release_all(ranges) }
    }

    unsafe fn poison(&self, range: &Range<usize>) -> io::Result<()> {
        // SAFETY: the caller owns the range.
        unsafe { memory::poison(range.start, range.len()) }
    }

    fn rewrite(&self, page: usize) {
        memory::rewrite(page);
    }

    unsafe fn read(&self, address: usize, bytes: &mut [u8]) {
        // SAFETY: the caller vouches for the pages.
        unsafe { bytes.as_mut_ptr().copy_from_nonoverlapping(address as *const u8, bytes.len()) };
    }

    unsafe fn write(&self, address: usize, bytes: &[u8]) {
        // SAFETY: the caller vouches for the pages.
        unsafe { (address as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }

    fn force_read(&self, address: usize, bytes: &mut [u8]) -> bool {
        memory::read_protected(address, bytes).is_ok()
    }

    unsafe fn force_write(&self, address: usize, bytes: &[u8]) -> bool {
        self.mem.as_ref().is_some_and(|file| file.write_all_at(bytes, address as u64).is_ok())
    }

    fn occupied_pages(&self, range: &Range<usize>) -> io::Result<Vec<usize>> {
        let pages = range.clone().step_by(page_size());
        if let Some(pagemap) = &self.pagemap {
            let entries = pagemap.entries(range.start, range.len())?;
            return Ok(pages
                .zip(entries)
                .filter(|(_, entry)| entry.is_occupied())
                .map(|(page, _)| page)
                .collect());
        }
        // A hole in a unit that counts as mapped reads as zeros, so taking it for a page is safe.
        let absent =
            if self.is_blind() { Vec::new() } else { memory::pages_out_of_ram(range.start, range.len())? };
        Ok(pages.filter(|page| absent.binary_search(page).is_err()).collect())
    }

    fn end_of_hole(&self, range: &Range<usize>) -> usize {
        match self.pagemap.as_ref().map(|pagemap| pagemap.first_occupied(range)) {
            Some(Ok(first)) => first.unwrap_or(range.end),
            _ if flaws::has_swap() => range.start,
            _ => memory::end_of_absence(range),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_ends_at_the_first_page_with_or_without_the_page_map() {
        let len = 4 << 30;
        let mapping = Mapping::new(len, EXTENT, false).unwrap();
        let range = mapping.range();
        let page = range.start + len / 4 * 3 + 5 * page_size();
        memory::fault_in_writable(page, page_size()).unwrap();
        let after = page + page_size()..range.end;
        assert_eq!(memory::end_of_absence(&range), page);
        assert_eq!(memory::end_of_absence(&after), range.end);
        for mm in [Linux::for_surveying(), Linux::default()] {
            // With swap, a kernel that cannot scan says nothing.
            let is_expected = |range: &Range<usize>, end| {
                mm.end_of_hole(range) == end || flaws::has_swap() && mm.end_of_hole(range) == range.start
            };
            assert!(is_expected(&range, page));
            assert!(is_expected(&after, range.end));
        }
    }
}
