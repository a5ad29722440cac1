//! The form of compressed block for text and other strings of bytes.
//!
//! `lz4_flex` is inlined into its caller. That is here, and not in `pagetide`, so that tests can run it
//! without the standard library's pointer checks, which make it ten times slower.

use lz4_flex::block::{CompressTable, compress_into_with_table, decompress_into, get_maximum_output_size};

/// Scratch space for blocks of one size.
pub struct Encoder {
    table: CompressTable,
}

impl Encoder {
    pub fn new(block_size: usize) -> Self {
        // `lz4_flex` would otherwise swap the tables, and allocate, at the first block that it is given.
        let is_small = block_size < usize::from(u16::MAX);
        Self { table: if is_small { CompressTable::small() } else { CompressTable::large() } }
    }

    /// Returns the length, if `out` has the [`room`].
    pub fn encode(&mut self, block: &[u8], out: &mut [u8]) -> Option<usize> {
        compress_into_with_table(block, out, &mut self.table).ok()
    }
}

/// The space that encoding a block may need.
pub fn room(block_size: usize) -> usize {
    get_maximum_output_size(block_size)
}

/// `None` unless `bytes` are those of a whole `block`.
pub fn decode(bytes: &[u8], block: &mut [u8]) -> Option<()> {
    let len = decompress_into(bytes, block).ok()?;
    (len == block.len()).then_some(())
}
