//! Spilled entries lie end to end, still compressed, in blocks of the store that are called *packs*.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::load::decompress;
use super::shared::Shared;
use super::table::Packed;
use crate::store::{Handle, Request};

/// Packs on their way to or from the store. It is aligned for direct I/O, and charged to the budget.
pub struct Buffer {
    allocation: Vec<u8>,
    aligned: Range<usize>,
    shared: Arc<Shared>,
}

impl Buffer {
    pub fn zeroed(shared: &Arc<Shared>, len: usize) -> Self {
        let allocation = vec![0; len + shared.block_size];
        shared.charge(allocation.len() as isize);
        let start = allocation.as_ptr().align_offset(shared.block_size);
        Self { allocation, aligned: start..start + len, shared: shared.clone() }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.allocation[self.aligned.clone()]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.allocation[self.aligned.clone()]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.shared.charge(-(self.allocation.len() as isize));
    }
}

/// The packs that one load needs. It owns the buffer that its requests fill, so it must outlive them.
pub struct PackedRead {
    packs: Vec<Option<Handle>>,
    /// For each entry, the index of its block in the load and its place in the buffer.
    entries: Vec<(usize, Range<usize>)>,
    buffer: Buffer,
}

impl PackedRead {
    pub(super) fn plan(shared: &Arc<Shared>, wanted: &[(usize, Packed)]) -> (Self, Vec<Request>) {
        let mut packs = Vec::new();
        let mut entries = Vec::new();
        for (index, packed) in wanted {
            // Neighbours that were spilled together share packs, which are read once.
            if packs.last() != Some(&Some(packed.first)) {
                packs.push(Some(packed.first));
            }
            let start = (packs.len() - 1) * shared.block_size + packed.offset;
            entries.push((*index, start..start + packed.len));
            if packed.second.is_some() {
                packs.push(packed.second);
            }
        }
        let mut buffer = Buffer::zeroed(shared, packs.len() * shared.block_size);
        let requests = shared.store.plan_read(&packs, buffer.bytes_mut().as_mut_ptr() as usize);
        (Self { packs, entries, buffer }, requests)
    }

    /// Checks the packs, which have been read, and decompresses each entry to its place in `blocks`.
    pub fn unpack(self, blocks: &mut [u8]) -> io::Result<()> {
        let Shared { store, block_size, .. } = &*self.buffer.shared;
        let bytes = self.buffer.bytes();
        for (&handle, pack) in self.packs.iter().flatten().zip(bytes.chunks(*block_size)) {
            // The end of an entry can be all zeros, and be alone in a pack. That is not read.
            if handle != Handle::ZEROS {
                store.verify(handle, pack)?;
            }
        }
        for (index, place) in self.entries {
            decompress(&bytes[place], &mut blocks[index * block_size..][..*block_size])?;
        }
        Ok(())
    }
}
