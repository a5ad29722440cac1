//! The tier's own memory. Unlike a heap's, it goes back to the system page by page, so its size is exact.

use std::io;

use crate::base::EXTENT;
use crate::base::tuning::tier::MOST_SPARE_BYTES;
use crate::sys::memory::{self, Mapping, page_size};

pub struct Pages {
    size: usize,
    /// An extent each.
    mappings: Vec<Mapping>,
    /// Free pages that still take RAM, and those that do not.
    spare: Vec<u32>,
    vacant: Vec<u32>,
}

impl Pages {
    pub fn new() -> Self {
        Self { size: page_size(), mappings: Vec::new(), spare: Vec::new(), vacant: Vec::new() }
    }

    pub fn page_size(&self) -> usize {
        self.size
    }

    fn count(&self) -> usize {
        self.mappings.len() * (EXTENT / self.size)
    }

    /// With the lists in which each page's number is.
    pub fn ram(&self) -> usize {
        (self.count() - self.vacant.len()) * self.size + self.count() * 2 * size_of::<u32>()
    }

    pub fn take(&mut self) -> io::Result<u32> {
        if self.spare.is_empty() && self.vacant.is_empty() {
            let first = self.count() as u32;
            self.mappings.push(self.new_mapping()?);
            self.vacant.extend((first..self.count() as u32).rev());
        }
        Ok(self.spare.pop().or_else(|| self.vacant.pop()).expect("there is a free page"))
    }

    fn new_mapping(&self) -> io::Result<Mapping> {
        let mapping = Mapping::new(EXTENT, self.size, false)?;
        mapping.bequeath()?;
        Ok(mapping)
    }

    pub fn give_back(&mut self, page: u32) {
        self.spare.push(page);
        if self.spare.len() * self.size > MOST_SPARE_BYTES {
            self.trim();
        }
    }

    pub fn trim(&mut self) {
        let ranges: Vec<_> =
            self.spare.iter().map(|&page| self.address(page)).map(|at| at..at + self.size).collect();
        // SAFETY: the pages are ours, and free.
        if !ranges.is_empty() && unsafe { memory::release_all(ranges) }.is_ok() {
            self.vacant.append(&mut self.spare);
        }
    }

    fn address(&self, page: u32) -> usize {
        let offset = page as usize * self.size;
        self.mappings[offset / EXTENT].range().start + offset % EXTENT
    }

    pub fn bytes(&mut self, page: u32) -> &mut [u8] {
        // SAFETY: the page lies in one of our mappings, which only this borrow can reach.
        unsafe { std::slice::from_raw_parts_mut(self.address(page) as *mut u8, self.size) }
    }
}

/// What a fork does, for the simulation.
#[cfg(test)]
impl Clone for Pages {
    fn clone(&self) -> Self {
        let mappings = self.mappings.iter().map(|_| self.new_mapping().unwrap()).collect();
        let mut copy =
            Self { size: self.size, mappings, spare: self.spare.clone(), vacant: self.vacant.clone() };
        for page in (0..self.count() as u32).filter(|page| !self.vacant.contains(page)) {
            // SAFETY: the page lies in one of our mappings, and changing it takes a mutable borrow.
            let bytes = unsafe { std::slice::from_raw_parts(self.address(page) as *const u8, self.size) };
            copy.bytes(page).copy_from_slice(bytes);
        }
        copy
    }
}
