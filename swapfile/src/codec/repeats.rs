//! A cheap look for strings that repeat at odd distances, which only LZ4 can use.

use super::word::{PIECE_WORDS, Piece};

/// A word that keeps this many bytes was hardly predicted at all.
const DENSE_BYTES: u32 = 6;
/// With fewer such words there is too little to gain.
const LEAST_DENSE: usize = 48;
const PROBES: usize = 16;
const LEAST_HITS: usize = 4;
const TABLE_BITS: u32 = 10;

/// Whether the words that the `masks` show to be costly repeat elsewhere in the `piece`.
pub fn has_strings(piece: &Piece, masks: &[u8; PIECE_WORDS]) -> bool {
    let is_dense = |mask: u8| mask.count_ones() >= DENSE_BYTES;
    let dense: u16 = masks.iter().map(|&mask| u16::from(is_dense(mask))).sum();
    if usize::from(dense) < LEAST_DENSE {
        return false;
    }
    let mut starts = [0; 1 << TABLE_BITS];
    for word in piece {
        let start = u64::from_le_bytes(*word) as u32;
        starts[slot(start)] = start;
    }
    // Any repeat of some length covers the start of a word, at one of the seven odd offsets.
    let repeats = |index: &usize| {
        let bytes = &piece[*index..*index + 2].as_flattened()[1..11];
        let strings = bytes.windows(4).map(|four| u32::from_le_bytes([four[0], four[1], four[2], four[3]]));
        // Zeros and small numbers are found everywhere, and the word form has dealt with them.
        strings
            .filter(|&string| string >> 24 != 0 && string << 24 != 0)
            .any(|string| starts[slot(string)] == string)
    };
    let part = PIECE_WORDS / PROBES;
    let probes = (0..PIECE_WORDS).step_by(part);
    let probes = probes.filter_map(|start| (start..start + part - 1).find(|&index| is_dense(masks[index])));
    probes.filter(repeats).count() >= LEAST_HITS
}

fn slot(string: u32) -> usize {
    (string.wrapping_mul(0x9E37_79B1) >> (u32::BITS - TABLE_BITS)) as usize
}
