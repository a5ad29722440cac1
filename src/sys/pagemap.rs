//! The kernel's view of this process's page tables.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::memory::page_size;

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
}
