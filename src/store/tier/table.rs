//! Where each of the tier's blocks is: compressed in RAM, in the next store, or both.

use std::io;

use slab::Slab;

use super::slabs::Slabs;
use crate::store::Handle;

pub type Id = u32;
const NONE: u32 = u32::MAX;

/// The copies in RAM stand in two lines, oldest first. `Cold` has the oldest few.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Line {
    Warm,
    Cold,
    /// In RAM and being written.
    Spilling,
    /// Not in RAM.
    Out,
}

pub struct Entry {
    pub line: Line,
    /// Its owner's clock when the entry last came or went.
    pub stamp: u32,
    /// Compressed. A block's size means that it is not.
    len: u32,
    slot: u32,
    older: Id,
    newer: Id,
    /// Where the copy in the next store begins, if there is one. Without an offset it is the plain block.
    pack: u32,
    offset: Option<u16>,
}

/// A block of the next store.
struct Pack {
    handle: Handle,
    entries: u32,
    /// Where its last entry goes on.
    next: u32,
}

#[derive(Clone, Copy)]
struct Ends {
    oldest: Id,
    newest: Id,
    bytes: usize,
}

/// Where to read an entry that is not in RAM.
pub enum Outside {
    Plain(Handle),
    /// From `offset` in `first` on, and in `second` if it runs over.
    Packed {
        first: Handle,
        second: Option<Handle>,
        offset: usize,
    },
}

pub struct Table {
    block_size: usize,
    entries: Slab<Entry>,
    packs: Slab<Pack>,
    slabs: Slabs,
    lines: [Ends; 2],
    in_ram: usize,
}

impl Entry {
    pub fn bytes(&self) -> usize {
        self.len as usize
    }

    pub fn is_stored(&self) -> bool {
        self.pack != NONE
    }
}

/// Doubling would charge the budget for much that is never used.
fn insert<T>(slab: &mut Slab<T>, value: T) -> u32 {
    if slab.len() == slab.capacity() {
        slab.reserve_exact(slab.len() / 8 + 64);
    }
    slab.insert(value) as u32
}

impl Table {
    pub fn new(block_size: usize) -> Self {
        let lines = [Ends { oldest: NONE, newest: NONE, bytes: 0 }; 2];
        Self {
            block_size,
            entries: Slab::new(),
            packs: Slab::new(),
            slabs: Slabs::new(block_size),
            lines,
            in_ram: 0,
        }
    }

    pub fn ram(&self) -> usize {
        self.slabs.ram() + self.overhead(self.entries.capacity(), self.packs.capacity())
    }

    /// About what it would take with an entry for each of the next store's `blocks`, given a typical `len`.
    pub fn ram_with_all(&self, blocks: usize, len: usize) -> usize {
        let more = blocks.saturating_sub(self.packs.len());
        self.ram() + more * len.max(self.in_ram().1) + self.overhead(more, more)
    }

    /// The part of the RAM in use that spilling cannot free.
    pub fn index_bytes(&self) -> usize {
        self.overhead(self.entries.len(), self.packs.len())
    }

    fn overhead(&self, entries: usize, packs: usize) -> usize {
        entries * size_of::<Entry>().next_multiple_of(8) + packs * size_of::<Pack>()
    }

    /// How many entries are in RAM, and their mean length.
    pub fn in_ram(&self) -> (usize, usize) {
        (self.in_ram, (self.lines[0].bytes + self.lines[1].bytes) / self.in_ram.max(1))
    }

    pub fn trim(&mut self) {
        self.slabs.trim();
        if self.entries.is_empty() {
            *self = Self::new(self.block_size);
        }
    }

    pub fn get(&self, id: Id) -> Option<&Entry> {
        self.entries.get(id as usize)
    }

    pub fn entry(&mut self, id: Id) -> &mut Entry {
        &mut self.entries[id as usize]
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.entries.iter().map(|(id, _)| id as Id)
    }

    /// All that it has in the next store.
    pub fn stored(&self) -> impl Iterator<Item = Handle> {
        self.packs.iter().map(|(_, pack)| pack.handle)
    }

    /// Makes an entry for `bytes`. It takes over `plain`, the same block in the next store.
    pub fn add(&mut self, bytes: &[u8], plain: Option<Handle>) -> io::Result<Id> {
        let (line, len) = (Line::Out, bytes.len() as u32);
        let entry =
            Entry { line, stamp: 0, len, slot: NONE, older: NONE, newer: NONE, pack: NONE, offset: None };
        let id = insert(&mut self.entries, entry);
        self.restore(id, bytes).inspect_err(|_| _ = self.entries.remove(id as usize))?;
        if let Some(handle) = plain {
            self.entry(id).pack = insert(&mut self.packs, Pack { handle, entries: 1, next: NONE });
        }
        Ok(id)
    }

    /// Brings an entry that is out back into RAM.
    pub fn restore(&mut self, id: Id, bytes: &[u8]) -> io::Result<()> {
        assert_eq!(self.entry(id).bytes(), bytes.len(), "a block always compresses alike");
        self.entry(id).slot = self.slabs.insert(id, bytes)?;
        self.in_ram += 1;
        self.move_to(id, Line::Warm);
        Ok(())
    }

    /// Puts an entry that is in RAM at the young end of `line`.
    pub fn move_to(&mut self, id: Id, line: Line) {
        let &mut Entry { line: from, older, newer, len, .. } = self.entry(id);
        if let Some(ends) = self.lines.get_mut(from as usize) {
            ends.bytes -= len as usize;
            *self.entries.get_mut(older as usize).map_or(&mut ends.oldest, |it| &mut it.newer) = newer;
            *self.entries.get_mut(newer as usize).map_or(&mut ends.newest, |it| &mut it.older) = older;
        }
        self.entry(id).line = line;
        if let Some(ends) = self.lines.get_mut(line as usize) {
            ends.bytes += len as usize;
            let older = std::mem::replace(&mut ends.newest, id);
            *self.entries.get_mut(older as usize).map_or(&mut ends.oldest, |it| &mut it.newer) = id;
            (self.entry(id).older, self.entry(id).newer) = (older, NONE);
        }
    }

    /// Lets the cold line grow to `bytes`, and returns the oldest entry of all.
    pub fn cool(&mut self, bytes: usize) -> Option<Id> {
        while self.lines[Line::Cold as usize].bytes < bytes.max(1)
            && self.lines[Line::Warm as usize].oldest != NONE
        {
            self.move_to(self.lines[Line::Warm as usize].oldest, Line::Cold);
        }
        Some(self.lines[Line::Cold as usize].oldest).filter(|&id| id != NONE)
    }

    /// Adds the entry's bytes to `out` if they are in RAM, and otherwise says where they are.
    pub fn read(&mut self, id: Id, out: &mut Vec<u8>) -> Option<Outside> {
        let &mut Entry { line, slot, len, pack, offset, .. } = self.entry(id);
        if line != Line::Out {
            self.slabs.read(slot, len as usize, out);
            return None;
        }
        let (first, second) = (self.packs[pack as usize].handle, self.second_pack(id));
        let second = second.map(|pack| self.packs[pack as usize].handle);
        Some(offset.map_or(Outside::Plain(first), |at| Outside::Packed { first, second, offset: at.into() }))
    }

    fn second_pack(&self, id: Id) -> Option<u32> {
        let entry = &self.entries[id as usize];
        (usize::from(entry.offset?) + entry.bytes() > self.block_size)
            .then(|| self.packs[entry.pack as usize].next)
    }

    /// Frees the copy in RAM.
    pub fn put_out(&mut self, id: Id) {
        let &mut Entry { line, slot, len, .. } = self.entry(id);
        if line != Line::Out {
            self.move_to(id, Line::Out);
            self.in_ram -= 1;
            self.slabs.remove(slot, len as usize).into_iter().for_each(|moved| self.entry(moved).slot = slot);
        }
    }

    /// The blocks `handles` now hold the entries `placed`, each from its offset on. Those that hold none
    /// are added to `freed`.
    pub fn note_packed(&mut self, handles: &[Handle], placed: &[(Id, usize)], freed: &mut Vec<Handle>) {
        let (mut packs, mut next) = (vec![NONE; handles.len()], NONE);
        for (pack, &handle) in packs.iter_mut().zip(handles).rev() {
            next = insert(&mut self.packs, Pack { handle, entries: 0, next });
            *pack = next;
        }
        for &(id, offset) in placed {
            let (pack, offset) = (packs[offset / self.block_size], (offset % self.block_size) as u16);
            (self.entry(id).pack, self.entry(id).offset) = (pack, Some(offset));
            self.second_pack(id)
                .into_iter()
                .chain([pack])
                .for_each(|pack| self.packs[pack as usize].entries += 1);
        }
        packs.into_iter().for_each(|pack| self.free_if_unused(pack, freed));
    }

    fn free_if_unused(&mut self, pack: u32, freed: &mut Vec<Handle>) {
        if self.packs[pack as usize].entries == 0 {
            freed.push(self.packs.remove(pack as usize).handle);
        }
    }

    /// Adds the next store's blocks that are no longer needed to `freed`.
    pub fn remove(&mut self, id: Id, freed: &mut Vec<Handle>) {
        self.put_out(id);
        let (second, first) = (self.second_pack(id), self.entries.remove(id as usize).pack);
        for pack in second.into_iter().chain([first]).filter(|&pack| pack != NONE) {
            self.packs[pack as usize].entries -= 1;
            self.free_if_unused(pack, freed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frees_in_any_order_keep_the_bytes_and_leave_no_gaps() {
        let (mut table, mut rng, mut model) = (Table::new(4096), fastrand::Rng::with_seed(1), Vec::new());
        for round in 0..30_000 {
            if round < 10_000 || rng.u8(..4) == 0 {
                let bytes: Vec<_> = (0..rng.usize(1..=4096)).map(|at| (at + round) as u8).collect();
                model.push((table.add(&bytes, None).unwrap(), bytes));
            } else if model.len() > 2000 {
                table.remove(model.swap_remove(rng.usize(..model.len())).0, &mut Vec::new());
            }
        }
        table.trim();
        let payload: usize = model.iter().map(|(_, bytes)| bytes.len()).sum();
        assert!(table.slabs.ram() < payload + payload / 20 + 66 * crate::sys::memory::page_size());
        for (id, bytes) in model {
            let mut read = Vec::new();
            assert!(table.read(id, &mut read).is_none() && read == bytes);
        }
    }
}
