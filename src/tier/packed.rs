//! Spilled entries lie end to end, still compressed, in blocks of the store that are called *packs*.
//!
//! A load is charged only for the blocks that it fills, so its packs are read into those very blocks as far as possible.
//! A pack may take the block of the first entry that needs it, or of any before that. The entries are then decompressed
//! from the last to the first, so that each overwrites only a pack which nobody needs any more.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::buffer::Buffer;
use super::load::decompress;
use super::shared::Shared;
use super::table::Packed;
use crate::store::{Handle, Request};

/// One entry lies in no more packs than this. They always go to the buffer, so that a single miss is one request.
const LEAST_BUFFERED: usize = 2;

/// Which block a pack is read into.
#[derive(Clone, Copy)]
enum Place {
    Load(usize),
    Buffer(usize),
}

/// Where the packs of a load go, and its entries in them.
#[derive(Default)]
struct Layout {
    packs: Vec<(Handle, Place)>,
    /// For each entry, the index of its block in the load, and its bytes in the packs as if those lay end to end.
    entries: Vec<(usize, Range<usize>)>,
    buffered: usize,
}

impl Layout {
    fn new(wanted: &[(usize, Packed)], block_size: usize) -> Self {
        let mut layout = Self::default();
        for (count, (index, packed)) in wanted.iter().enumerate() {
            let so_far = &wanted[..=count];
            // Neighbours that were spilled together share packs, which are read once.
            if layout.packs.last().is_none_or(|&(last, _)| last != packed.first) {
                layout.add_pack(packed.first, so_far);
            }
            let start = (layout.packs.len() - 1) * block_size + packed.offset;
            layout.entries.push((*index, start..start + packed.len));
            if let Some(second) = packed.second {
                layout.add_pack(second, so_far);
            }
        }
        layout
    }

    /// The pack may have the block of one of `entries`.
    fn add_pack(&mut self, pack: Handle, entries: &[(usize, Packed)]) {
        let place = match entries.get(self.packs.len() - self.buffered) {
            Some(&(index, _)) if self.buffered >= LEAST_BUFFERED => Place::Load(index),
            _ => Place::Buffer(self.buffered),
        };
        self.buffered += usize::from(matches!(place, Place::Buffer(_)));
        self.packs.push((pack, place));
    }
}

/// The packs that one load needs. It owns a buffer that its requests fill, so it must outlive them.
pub struct PackedRead {
    layout: Layout,
    buffer: Buffer,
    shared: Arc<Shared>,
}

impl PackedRead {
    /// See [`Tier::plan_packed_read`](super::Tier::plan_packed_read).
    pub(super) fn plan(
        shared: &Arc<Shared>,
        wanted: &[(usize, Packed)],
        blocks: &mut [u8],
        may_refuse: bool,
    ) -> io::Result<(Self, Vec<Request>)> {
        let block_size = shared.block_size;
        let layout = Layout::new(wanted, block_size);
        let len = layout.buffered * block_size;
        let ram = Buffer::ram(len, block_size);
        if !may_refuse || layout.buffered <= LEAST_BUFFERED {
            shared.charge(ram as isize);
        } else if !shared.try_charge(ram) {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let mut buffer = Buffer::zeroed(len, block_size);

        let mut for_buffer = Vec::new();
        let mut for_load = Vec::new();
        for &(pack, place) in &layout.packs {
            let Place::Load(index) = place else {
                for_buffer.push(Some(pack));
                continue;
            };
            for_load.resize(index, None);
            for_load.push(Some(pack));
            // The end of an entry can be all zeros, and be alone in a pack. That is not read.
            if pack == Handle::ZEROS {
                blocks[index * block_size..][..block_size].fill(0);
            }
        }
        let mut requests = shared.store.plan_read(&for_buffer, buffer.bytes_mut().as_mut_ptr() as usize);
        requests.extend(shared.store.plan_read(&for_load, blocks.as_mut_ptr() as usize));
        Ok((Self { layout, buffer, shared: shared.clone() }, requests))
    }

    fn pack<'a>(&'a self, place: Place, blocks: &'a [u8]) -> &'a [u8] {
        let (bytes, index) = match place {
            Place::Load(index) => (blocks, index),
            Place::Buffer(index) => (self.buffer.bytes(), index),
        };
        &bytes[index * self.shared.block_size..][..self.shared.block_size]
    }

    /// Checks the packs, which have been read, and decompresses each entry to its place in `blocks`.
    pub fn unpack(self, blocks: &mut [u8]) -> io::Result<()> {
        let Shared { store, block_size, .. } = &*self.shared;
        let Layout { packs, entries, .. } = &self.layout;
        for &(pack, place) in packs.iter().filter(|&&(pack, _)| pack != Handle::ZEROS) {
            store.verify(pack, self.pack(place, blocks))?;
        }
        let mut compressed = Vec::with_capacity(*block_size);
        for (index, bytes) in entries.iter().rev() {
            compressed.clear();
            while compressed.len() < bytes.len() {
                let at = bytes.start + compressed.len();
                let rest = &self.pack(packs[at / block_size].1, blocks)[at % block_size..];
                compressed.extend_from_slice(&rest[..rest.len().min(bytes.end - at)]);
            }
            decompress(&compressed, &mut blocks[index * block_size..][..*block_size])?;
        }
        Ok(())
    }
}

impl Drop for PackedRead {
    fn drop(&mut self) {
        let ram = Buffer::ram(self.buffer.bytes().len(), self.shared.block_size);
        self.shared.charge(-(ram as isize));
    }
}
