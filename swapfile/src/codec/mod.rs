//! Compresses single blocks, each in the form that suits it. The first byte names the form.
//!
//! | Form | Suits |
//! |---|---|
//! | [`words`] | objects, pointers, hash tables and most numbers |
//! | [`narrow`] | integers in no order, whose range is not a whole number of bytes |
//! | [`lz4`] | text, and whatever else repeats without regard to words |

mod narrow;
mod repeats;
mod sparse;
#[cfg(test)]
mod tests;
mod word;
mod words;

use crate::lz4;

const WORDS: u8 = 1;
const NARROW: u8 = 2;
const LZ4: u8 = 3;

/// Scratch space for compressing one block after another.
#[derive(Default)]
pub struct Compressor {
    scratch: Option<Scratch>,
}

impl Compressor {
    /// The compressed bytes, unless there are more than `most`. A block always compresses alike.
    ///
    /// Only the first call allocates, as long as the blocks have one size.
    pub fn compress(&mut self, block: &[u8], most: usize) -> Option<&[u8]> {
        self.scratch.take_if(|scratch| scratch.block_size != block.len());
        let scratch = self.scratch.get_or_insert_with(|| Scratch::new(block.len()));
        let bytes = scratch.compress(block)?;
        (bytes.len() <= most).then_some(bytes)
    }
}

struct Scratch {
    block_size: usize,
    words: words::Encoder,
    lz4: lz4::Encoder,
    /// Two buffers, so that a trial of LZ4 does not spoil what it has to beat.
    out: Vec<u8>,
}

impl Scratch {
    fn new(block_size: usize) -> Self {
        let room = 1 + words::room(block_size).max(lz4::room(block_size));
        let out = vec![0; 2 * room];
        Self { block_size, words: words::Encoder::new(), lz4: lz4::Encoder::new(block_size), out }
    }

    fn compress(&mut self, block: &[u8]) -> Option<&[u8]> {
        let room = self.out.len() / 2;
        let (first, second) = self.out.split_at_mut(room);

        let mut best = None;
        let mut tries_lz4 = true;
        if let Some(encoded) = self.words.encode(block, &mut first[1..]) {
            first[0] = WORDS;
            best = Some(encoded.len);
            tries_lz4 = encoded.has_strings;
        }
        // Short output has little left to gain, and the look takes a pass over the block.
        let to_beat = best.unwrap_or(block.len());
        if to_beat > block.len() / 4
            && let Some(len) = narrow::encode(block, to_beat - to_beat / 16, &mut first[1..])
        {
            first[0] = NARROW;
            best = Some(len);
        }
        // A block that does not shrink by a quarter is bound for a disk, which costs far more than the trial.
        tries_lz4 |= best.is_none_or(|len| len >= block.len() / 4 * 3);
        if tries_lz4
            && let Some(len) = self.lz4.encode(block, &mut second[1..])
            && best.is_none_or(|best| len < best)
        {
            second[0] = LZ4;
            return Some(&second[..=len]);
        }
        best.map(|len| &first[..=len])
    }
}

/// Returns whether `bytes` were those of a whole `block`.
///
/// They have no checksum, so damage that leaves them well formed gives another block.
pub fn decompress(bytes: &[u8], block: &mut [u8]) -> bool {
    let decoded = match bytes.split_first() {
        Some((&WORDS, rest)) => words::decode(rest, block),
        Some((&NARROW, rest)) => narrow::decode(rest, block),
        Some((&LZ4, rest)) => lz4::decode(rest, block),
        _ => None,
    };
    decoded.is_some()
}
