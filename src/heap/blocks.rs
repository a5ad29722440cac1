//! What a heap has mapped, and which parts of that are allocated.

use std::collections::BTreeMap;
use std::ops::Range;

use super::holes::Holes;
use super::mapping::Mapping;
use crate::sys::memory::page_size;

#[derive(Default)]
pub struct Blocks {
    /// By address.
    mappings: BTreeMap<usize, Mapping>,
    mapped_bytes: usize,
    arena_bytes: usize,
    /// The start and end of each allocated block.
    allocated: BTreeMap<usize, usize>,
    pub holes: Holes,
    /// A snapshot has been made for a fork that may be yet to come. The child would not know of a new block.
    pub may_be_forking: bool,
    /// The program has given advice, which must not outlast its block.
    pub has_advice: bool,
}

/// An arena's last page is left out, so that its holes never join those of the next.
fn usable(arena: &Mapping) -> Range<usize> {
    arena.addresses.start..arena.addresses.end - page_size()
}

impl Blocks {
    pub fn mapped_bytes(&self) -> usize {
        self.mapped_bytes
    }

    pub fn arena_bytes(&self) -> usize {
        self.arena_bytes
    }

    pub fn around(&self, address: usize) -> Option<Range<usize>> {
        let (&start, &end) = self.allocated.range(..=address).next_back()?;
        (address < end).then_some(start..end)
    }

    /// The part of each allocated block that lies in `addresses`.
    pub fn parts(&self, addresses: &Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let first = self.around(addresses.start).map_or(addresses.start, |block| block.start);
        let clip = |(start, end): (&usize, &usize)| addresses.start.max(*start)..addresses.end.min(*end);
        self.allocated.range(first..addresses.end).map(clip).filter(|part| !part.is_empty())
    }

    pub fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.mappings.values()
    }

    /// The mapping of an address that is in a block or a hole.
    pub fn mapping_at(&self, address: usize) -> &Mapping {
        self.mappings.range(..=address).next_back().expect("every block and hole is in a mapping").1
    }

    /// Adds an empty arena, or a block that has a mapping to itself. Returns its start.
    pub fn add(&mut self, mapping: Mapping) -> usize {
        let Range { start, end } = mapping.addresses;
        self.mapped_bytes += end - start;
        if mapping.is_arena {
            self.arena_bytes += end - start;
            self.holes.add(usable(&mapping), false);
        } else {
            self.allocated.insert(start, end);
        }
        self.mappings.insert(start, mapping);
        start
    }

    /// Undoes `add`.
    pub fn remove(&mut self, start: usize) -> Option<Mapping> {
        let mapping = self.mappings.remove(&start)?;
        self.mapped_bytes -= mapping.addresses.len();
        if mapping.is_arena {
            self.arena_bytes -= mapping.addresses.len();
            self.holes.take(&usable(&mapping));
        }
        self.allocated.remove(&start);
        Some(mapping)
    }

    /// Removes the arena that has `address`, if it has no block and nothing spare.
    pub fn remove_if_unused(&mut self, address: usize) -> Option<Mapping> {
        let arena = usable(self.mapping_at(address));
        (self.holes.spans(&arena) && !self.holes.has_spare(&arena)).then(|| self.remove(arena.start))?
    }

    /// Makes the block at `start`, which may be new, end with `range`. Returns the parts that are not zeros.
    pub fn carve(&mut self, start: usize, range: &Range<usize>) -> Vec<Range<usize>> {
        self.allocated.insert(start, range.end);
        self.holes.take(range)
    }

    /// Frees `range`, which is the end of the carved block at `start`, or all of it.
    pub fn cut(&mut self, start: usize, range: Range<usize>) {
        if range.start == start {
            self.allocated.remove(&start);
        } else {
            self.allocated.insert(start, range.start);
        }
        self.holes.add(range, true);
    }
}
