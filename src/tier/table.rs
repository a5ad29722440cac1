//! Where each of the tier's blocks is: compressed in RAM, in the store, or both.

use std::io;
use std::num::NonZeroU64;

use slab::Slab;

use super::slabs::Slabs;
use crate::store::Handle;

pub type Id = u32;
const NONE: u32 = u32::MAX;

/// Whether `handle` names an entry. No store makes a handle whose lower half is zero.
pub fn is_entry(handle: Handle) -> bool {
    handle.0.get() as u32 == 0
}

pub fn handle_of(id: Id) -> Handle {
    Handle(NonZeroU64::new((u64::from(id) + 1) << 32).expect("no id is the largest"))
}

pub fn id_of(handle: Handle) -> Option<Id> {
    is_entry(handle).then(|| (handle.0.get() >> 32) as Id - 1)
}

/// The copies in RAM are on two LRU lists, oldest first. `Cold` has the oldest few.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum List {
    Warm,
    Cold,
    /// In RAM and being written.
    Spilling,
    /// Not in RAM.
    Out,
}

#[cfg_attr(test, derive(Clone))]
pub struct Entry {
    pub list: List,
    /// Its owner's clock when the entry last came or went.
    pub stamp: u32,
    /// Compressed. A block's size means that it is not.
    len: u32,
    slot: u32,
    older: Id,
    newer: Id,
    /// Where the copy in the store begins, if there is one. Without an offset it is the plain block.
    pack: u32,
    offset: Option<u16>,
}

/// A block of the store.
#[cfg_attr(test, derive(Clone))]
struct Pack {
    handle: Handle,
    /// How many entries lie in it, whole or in part.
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
pub enum Spilled {
    /// The store has the block as it is.
    Plain(Handle),
    Packed(Packed),
}

/// `len` compressed bytes from `offset` in the pack `first`, which run on in `second` if they do not fit.
pub struct Packed {
    pub(super) first: Handle,
    pub(super) second: Option<Handle>,
    pub(super) offset: usize,
    pub(super) len: usize,
}

#[cfg_attr(test, derive(Clone))]
pub struct Table {
    block_size: usize,
    entries: Slab<Entry>,
    packs: Slab<Pack>,
    slabs: Slabs,
    /// Of `Warm` and `Cold`.
    lists: [Ends; 2],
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
        let lists = [Ends { oldest: NONE, newest: NONE, bytes: 0 }; 2];
        Self {
            block_size,
            entries: Slab::new(),
            packs: Slab::new(),
            slabs: Slabs::new(block_size),
            lists,
            in_ram: 0,
        }
    }

    pub fn ram(&self) -> usize {
        self.slabs.ram() + self.overhead(self.entries.capacity(), self.packs.capacity())
    }

    /// About what it would take with an entry for each of the store's `blocks`, given a typical `len`.
    pub fn ram_with_all(&self, blocks: usize, len: usize) -> usize {
        let more = blocks.saturating_sub(self.packs.len());
        self.ram() + more * len.max(self.mean_len()) + self.overhead(more, more)
    }

    /// The part of the RAM in use that spilling cannot free.
    pub fn index_bytes(&self) -> usize {
        self.overhead(self.entries.len(), self.packs.len())
    }

    fn overhead(&self, entries: usize, packs: usize) -> usize {
        entries * size_of::<Entry>().next_multiple_of(8) + packs * size_of::<Pack>()
    }

    pub fn entries_in_ram(&self) -> usize {
        self.in_ram
    }

    /// Of the entries in RAM.
    pub fn mean_len(&self) -> usize {
        (self.lists[0].bytes + self.lists[1].bytes) / self.in_ram.max(1)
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

    /// All that it has in the store.
    pub fn packs(&self) -> impl Iterator<Item = Handle> {
        self.packs.iter().map(|(_, pack)| pack.handle)
    }

    /// Makes an entry for `bytes`. It takes over `plain`, the same block in the store.
    pub fn add(&mut self, bytes: &[u8], plain: Option<Handle>) -> io::Result<Id> {
        let entry = Entry {
            list: List::Out,
            stamp: 0,
            len: bytes.len() as u32,
            slot: NONE,
            older: NONE,
            newer: NONE,
            pack: NONE,
            offset: None,
        };
        let id = insert(&mut self.entries, entry);
        if let Err(cause) = self.restore(id, bytes) {
            self.entries.remove(id as usize);
            return Err(cause);
        }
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
        self.move_to(id, List::Warm);
        Ok(())
    }

    /// Puts an entry that is in RAM at the young end of `list`.
    pub fn move_to(&mut self, id: Id, list: List) {
        let &mut Entry { list: from, older, newer, len, .. } = self.entry(id);
        if let Some(ends) = self.lists.get_mut(from as usize) {
            ends.bytes -= len as usize;
            *self.entries.get_mut(older as usize).map_or(&mut ends.oldest, |it| &mut it.newer) = newer;
            *self.entries.get_mut(newer as usize).map_or(&mut ends.newest, |it| &mut it.older) = older;
        }
        self.entry(id).list = list;
        if let Some(ends) = self.lists.get_mut(list as usize) {
            ends.bytes += len as usize;
            let older = std::mem::replace(&mut ends.newest, id);
            *self.entries.get_mut(older as usize).map_or(&mut ends.oldest, |it| &mut it.newer) = id;
            self.entry(id).older = older;
            self.entry(id).newer = NONE;
        }
    }

    /// Lets the cold list grow to `bytes`, and returns the oldest entry of all.
    pub fn cool(&mut self, bytes: usize) -> Option<Id> {
        while self.lists[List::Cold as usize].bytes < bytes.max(1)
            && self.lists[List::Warm as usize].oldest != NONE
        {
            self.move_to(self.lists[List::Warm as usize].oldest, List::Cold);
        }
        Some(self.lists[List::Cold as usize].oldest).filter(|&id| id != NONE)
    }

    /// Copies an entry that is in RAM to `out`, which has its length.
    pub fn read(&mut self, id: Id, out: &mut [u8]) {
        let &mut Entry { slot, len, .. } = self.entry(id);
        self.slabs.read(slot, &mut out[..len as usize]);
    }

    /// Where the entry is, unless it is in RAM.
    pub fn spilled(&self, id: Id) -> Option<Spilled> {
        let entry = &self.entries[id as usize];
        if entry.list != List::Out {
            return None;
        }
        let first = self.packs[entry.pack as usize].handle;
        let Some(offset) = entry.offset else { return Some(Spilled::Plain(first)) };
        let second = self.second_pack(id).map(|pack| self.packs[pack as usize].handle);
        Some(Spilled::Packed(Packed { first, second, offset: offset.into(), len: entry.bytes() }))
    }

    fn second_pack(&self, id: Id) -> Option<u32> {
        let entry = &self.entries[id as usize];
        (usize::from(entry.offset?) + entry.bytes() > self.block_size)
            .then(|| self.packs[entry.pack as usize].next)
    }

    /// Frees the copy in RAM.
    pub fn put_out(&mut self, id: Id) {
        let &mut Entry { list, slot, len, .. } = self.entry(id);
        if list != List::Out {
            self.move_to(id, List::Out);
            self.in_ram -= 1;
            if let Some(moved) = self.slabs.remove(slot, len as usize) {
                self.entry(moved).slot = slot;
            }
        }
    }

    /// The blocks `handles` now contain the entries `placed`, each from its offset on. Returns those that contain none.
    pub fn note_packed(&mut self, handles: &[Handle], placed: &[(Id, usize)]) -> Vec<Handle> {
        let mut packs = vec![NONE; handles.len()];
        let mut next = NONE;
        for (pack, &handle) in packs.iter_mut().zip(handles).rev() {
            next = insert(&mut self.packs, Pack { handle, entries: 0, next });
            *pack = next;
        }
        for &(id, offset) in placed {
            let first = packs[offset / self.block_size];
            self.entry(id).pack = first;
            self.entry(id).offset = Some((offset % self.block_size) as u16);
            for pack in self.second_pack(id).into_iter().chain([first]) {
                self.packs[pack as usize].entries += 1;
            }
        }
        let mut unused = Vec::new();
        for pack in packs {
            self.free_if_unused(pack, &mut unused);
        }
        unused
    }

    fn free_if_unused(&mut self, pack: u32, freed: &mut Vec<Handle>) {
        if self.packs[pack as usize].entries == 0 {
            freed.push(self.packs.remove(pack as usize).handle);
        }
    }

    /// Adds the store's blocks that are no longer needed to `freed`.
    pub fn remove(&mut self, id: Id, freed: &mut Vec<Handle>) {
        self.put_out(id);
        let second = self.second_pack(id);
        let first = self.entries.remove(id as usize).pack;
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
        let mut table = Table::new(4096);
        let mut rng = fastrand::Rng::with_seed(1);
        let mut model = Vec::new();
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
            let mut read = vec![0; bytes.len()];
            table.read(id, &mut read);
            assert!(table.spilled(id).is_none() && read == bytes);
        }
    }
}
