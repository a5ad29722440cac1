//! The form for data that is laid out in 64-bit words.
//!
//! Each word is predicted from an earlier one: the same field of the previous record, unless a *link* names
//! a better one. Its *residue* is the XOR of the two, of which only the bytes that are not zero are kept.
//! So the decoder has no branch that depends on a word.
//!
//! A block is cut into pieces of 4 KiB, each of which is:
//!
//! 1. a byte for its [`Pattern`]
//! 2. a [`column`] with each word's link, which is a distance in words, or zero for none
//! 3. a [`column`] with each residue's mask
//! 4. the bytes of the residues

mod column;
mod history;
mod links;
mod pattern;

use super::word::{PIECE_WORDS, Piece, Word};
use super::{repeats, sparse};
use history::History;
use pattern::Pattern;

pub struct Encoded {
    pub len: usize,
    /// Whether LZ4 might do better.
    pub has_strings: bool,
}

/// Scratch space. It is on the heap because a fault may be served on a small stack.
pub struct Encoder {
    history: Box<History>,
    residues: Box<Piece>,
}

impl Encoder {
    pub fn new() -> Self {
        let residues = vec![[0; 8]; PIECE_WORDS].try_into().expect("it has the length of a piece");
        Self { history: history::boxed(), residues }
    }

    /// `None` if the block does not look like words. `out` must have the [`room`].
    pub fn encode(&mut self, block: &[u8], out: &mut [u8]) -> Option<Encoded> {
        if !block.len().is_multiple_of(size_of::<Piece>()) {
            return None;
        }
        let (pieces, _) = block.as_chunks().0.as_chunks();
        let mut encoded = Encoded { len: 0, has_strings: false };
        let mut shapeless = 0;
        for piece in pieces {
            let pattern = Pattern::find(piece);
            shapeless += usize::from(pattern.is_none());
            if 2 * shapeless > pieces.len() {
                return None;
            }
            let next = self.encode_piece(piece, pattern.unwrap_or_default(), &mut out[encoded.len..]);
            encoded.len += next.len;
            encoded.has_strings |= next.has_strings;
        }
        Some(encoded)
    }

    fn encode_piece(&mut self, piece: &Piece, pattern: Pattern, out: &mut [u8]) -> Encoded {
        let residues = &mut *self.residues;
        let mut masks = [0; PIECE_WORDS];
        let mut links = [0; PIECE_WORDS];
        history::subtract(piece, pattern, &mut self.history, residues);
        sparse::find_masks(residues, &mut masks);
        links::find(&self.history, residues, &masks, &mut links);
        sparse::find_masks(residues, &mut masks);

        out[0] = pattern.to_byte();
        let mut len = 1;
        len += column::encode(&links, pattern.stride, &mut out[len..]);
        len += column::encode(&masks, pattern.stride, &mut out[len..]);
        len += sparse::squeeze(residues, &masks, &mut out[len..]);
        // Short output has too little left to gain to pay for the look.
        let is_long = len > size_of::<Piece>() / 4;
        Encoded { len, has_strings: is_long && repeats::has_strings(piece, &masks) }
    }
}

/// The space that encoding a block may need.
pub fn room(block_size: usize) -> usize {
    let longest_piece = 1 + 2 * column::LONGEST + size_of::<Piece>();
    block_size / size_of::<Piece>() * longest_piece + size_of::<Word>()
}

/// `None` unless `bytes` are those of a whole `block`.
pub fn decode(mut bytes: &[u8], block: &mut [u8]) -> Option<()> {
    if !block.len().is_multiple_of(size_of::<Piece>()) {
        return None;
    }
    for piece in block.as_chunks_mut().0.as_chunks_mut::<PIECE_WORDS>().0 {
        let pattern = Pattern::from_byte(*bytes.split_off_first()?)?;
        let mut links = [0; PIECE_WORDS];
        let mut masks = [0; PIECE_WORDS];
        column::decode(&mut bytes, pattern.stride, &mut links)?;
        column::decode(&mut bytes, pattern.stride, &mut masks)?;
        sparse::spread(&mut bytes, &masks, piece)?;
        history::restore(piece, pattern, &links);
    }
    bytes.is_empty().then_some(())
}
