//! The addresses that frames are cut from. They count against `ulimit -v`, so they are taken sparingly.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::sys::memory::{self, Mapping};
use crate::sys::uffd::Uffd;
use crate::table::EXTENT;

pub struct AddressSpace {
    uffd: Arc<Uffd>,
    huge_pages: bool,
    mappings: Vec<Mapping>,
    /// Whole extents that have not been opened for use.
    unopened: Vec<Range<usize>>,
    /// What is left of the extent that small frames are being cut from.
    small: Range<usize>,
}

impl AddressSpace {
    pub fn new(uffd: Arc<Uffd>, huge_pages: bool) -> Self {
        Self { uffd, huge_pages, mappings: Vec::new(), unopened: Vec::new(), small: 0..0 }
    }

    fn size(&self) -> usize {
        self.mappings.iter().map(|mapping| mapping.range().len()).sum()
    }

    /// Makes room for frames of `bytes` in all.
    pub fn reserve(&mut self, bytes: usize, budget: usize) -> io::Result<()> {
        // Part of one extent is always waiting to be cut.
        let missing = (bytes.next_multiple_of(EXTENT) + EXTENT).saturating_sub(self.size());
        if missing > 0 { self.grow(missing, budget) } else { Ok(()) }
    }

    /// Grows by a quarter if it can, which keeps the mappings few, but past `budget` only as asked.
    fn grow(&mut self, least: usize, budget: usize) -> io::Result<()> {
        let ample = (self.size() / 4).min(budget.saturating_sub(self.size())).next_multiple_of(EXTENT);
        let mapping =
            Mapping::reserve(ample.max(least), EXTENT).or_else(|_| Mapping::reserve(least, EXTENT))?;
        self.unopened.push(mapping.range());
        self.mappings.push(mapping);
        Ok(())
    }

    /// The address of a new frame.
    pub fn cut(&mut self, len: usize, budget: usize) -> io::Result<usize> {
        if len == EXTENT {
            return self.open_extent(true, budget);
        }
        if self.small.len() < len {
            let start = self.open_extent(false, budget)?;
            self.small = start..start + EXTENT;
        }
        self.small.start += len;
        Ok(self.small.start - len)
    }

    /// Whole frames come from one end and small ones from the other, so that each kind is one mapping.
    fn open_extent(&mut self, whole: bool, budget: usize) -> io::Result<usize> {
        self.unopened.retain(|range| !range.is_empty());
        if self.unopened.is_empty() {
            self.grow(EXTENT, budget)?;
        }
        let range = &mut self.unopened[0];
        let address = if whole { range.end - EXTENT } else { range.start };
        *range = if whole { range.start..address } else { address + EXTENT..range.end };
        // SAFETY: the extent has never been handed out.
        unsafe { self.map(address, whole && self.huge_pages) }.map(|()| address)
    }

    /// Maps a whole frame anew.
    ///
    /// # Safety
    /// Nobody may use it or need its contents.
    pub unsafe fn renew(&self, address: usize) -> io::Result<()> {
        // SAFETY: the caller gives the frame up.
        unsafe { self.map(address, self.huge_pages) }
    }

    unsafe fn map(&self, address: usize, huge: bool) -> io::Result<()> {
        // SAFETY: the caller gives the extent up.
        unsafe { memory::renew(address, EXTENT, huge) }?;
        self.uffd.register_frames(address, EXTENT)
    }
}
