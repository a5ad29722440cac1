//! What the forms take a block to be made of.

/// Eight bytes of a block, which need not be aligned.
pub type Word = [u8; 8];

pub const PIECE_WORDS: usize = 512;
pub type Piece = [Word; PIECE_WORDS];
