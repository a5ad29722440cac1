//! The kernel's view of this process's page tables.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use super::memory::page_size;

const PAGE_IS_PRESENT: u64 = 1 << 3;
const PAGE_IS_SWAPPED: u64 = 1 << 4;

/// `struct pm_scan_arg`.
#[derive(Default)]
#[repr(C)]
struct Scan {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    vec: u64,
    vec_len: u64,
    max_pages: u64,
    category_inverted: u64,
    category_mask: u64,
    category_anyof_mask: u64,
    return_mask: u64,
}

const PAGEMAP_SCAN: nix::sys::ioctl::ioctl_num_type =
    nix::request_code_readwrite!(b'f', 16, size_of::<Scan>());

pub struct Pagemap(File);

/// What is known of one page.
#[derive(Clone, Copy)]
pub struct Entry(u64);

impl Entry {
    /// False also for a page that is being migrated, or is swapped out.
    pub fn is_present(self) -> bool {
        self.0 & 1 << 63 != 0
    }

    /// Whether there is a page at all, wherever the kernel has it.
    pub fn is_occupied(self) -> bool {
        self.0 >> 62 != 0
    }

    /// Whether it is in RAM, and no other process has it.
    pub fn is_exclusive(self) -> bool {
        self.is_present() && self.0 & 1 << 56 != 0
    }

    pub fn is_soft_dirty(self) -> bool {
        self.0 & 1 << 55 != 0
    }
}

impl Pagemap {
    /// Fails without /proc, and in a process that has changed its user.
    pub fn open() -> io::Result<Self> {
        File::open("/proc/thread-self/pagemap").map(Self)
    }

    pub fn entries(&self, address: usize, len: usize) -> io::Result<Vec<Entry>> {
        let mut entries = vec![0u64; len / page_size()];
        let position = address / page_size() * size_of::<u64>();
        self.0.read_exact_at(bytemuck::cast_slice_mut(&mut entries), position as u64)?;
        Ok(entries.into_iter().map(Entry).collect())
    }

    /// The first page of `range` that is occupied. The kernel looks only where there are page tables. It fails before
    /// Linux 6.7.
    pub fn first_occupied(&self, range: &Range<usize>) -> io::Result<Option<usize>> {
        // The start, the end and the categories of a run.
        let mut found = [0u64; 3];
        let mut scan = Scan {
            size: size_of::<Scan>() as u64,
            start: range.start as u64,
            end: range.end as u64,
            vec: &raw mut found as u64,
            vec_len: 1,
            max_pages: 1,
            category_anyof_mask: PAGE_IS_PRESENT | PAGE_IS_SWAPPED,
            return_mask: PAGE_IS_PRESENT | PAGE_IS_SWAPPED,
            ..Scan::default()
        };
        // SAFETY: the kernel writes the two locals, and without flags changes no page.
        let runs = unsafe { libc::ioctl(self.0.as_raw_fd(), PAGEMAP_SCAN, &raw mut scan) };
        Ok((nix::errno::Errno::result(runs)? > 0).then_some(found[0] as usize))
    }
}
