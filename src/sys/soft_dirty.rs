//! The kernel's soft-dirty bits.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::memory::{Mapping, page_size};
use super::pagemap::Pagemap;
use super::probe;
use super::sched::now;

static LAST_CLEARED: AtomicU64 = AtomicU64::new(0);

pub struct SoftDirty {
    pagemap: Pagemap,
    clear_refs: File,
}

impl SoftDirty {
    /// Fails unless a write really sets the bit: a kernel without it accepts every call all the same.
    pub fn open() -> io::Result<Self> {
        let pagemap = Pagemap::open()?;
        let bits = Self { pagemap, clear_refs: File::options().write(true).open("/proc/self/clear_refs")? };
        let mut page = Mapping::new(page_size(), page_size(), false)?;
        // Another pager may clear the bits between our store and our look.
        for _ in 0..5 {
            probe::touch(&mut page, page_size());
            if bits.written(page.range().start, page_size())?[0] {
                return Ok(bits);
            }
        }
        Err(io::Error::new(io::ErrorKind::Unsupported, "a write does not set the bit"))
    }

    /// For each page of a range, whether it was written to or mapped since the last `clear`.
    pub fn written(&self, address: usize, len: usize) -> io::Result<Vec<bool>> {
        let entries = self.pagemap.entries(address, len)?;
        Ok(entries.iter().map(|entry| entry.is_present() && entry.is_soft_dirty()).collect())
    }

    /// Clears the bits of every page in the process, if the kernel will.
    pub fn clear(&self) {
        let start = now();
        if self.clear_refs.write_all_at(b"4", 0).is_ok() {
            LAST_CLEARED.store(start, Relaxed);
        }
    }

    pub fn last_cleared() -> u64 {
        LAST_CLEARED.load(Relaxed)
    }
}
