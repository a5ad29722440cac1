//! Memory for packs on their way to or from the store.

use std::ops::Range;

/// It is aligned for direct I/O. Its owner sees to its charge.
pub struct Buffer {
    allocation: Vec<u8>,
    aligned: Range<usize>,
}

impl Buffer {
    /// The RAM that one of `len` bytes takes.
    pub fn ram(len: usize, block_size: usize) -> usize {
        len + block_size
    }

    pub fn zeroed(len: usize, block_size: usize) -> Self {
        let allocation = vec![0; Self::ram(len, block_size)];
        let start = allocation.as_ptr().align_offset(block_size);
        Self { allocation, aligned: start..start + len }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.allocation[self.aligned.clone()]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.allocation[self.aligned.clone()]
    }
}
