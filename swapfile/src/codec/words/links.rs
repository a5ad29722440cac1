//! Finds a better prediction for the words that the stride got wrong.

use std::hint::select_unpredictable;

use super::history::{History, START};
use crate::codec::sparse::count_bytes;
use crate::codec::word::{PIECE_WORDS, Piece};

const TABLE_BITS: u32 = 10;
/// Pointers to neighbouring objects differ only in this many low bits.
const NEAR_BITS: u32 = 16;
/// The search is most of the time of encoding, and finds nothing in a column of numbers. So it goes in
/// rounds of this many words, and ends after one that saves too few bytes.
const ROUND: usize = 64;
const LEAST_SAVED: u32 = 16;
/// This many are searched to the end, since the piece may be noise only at its start.
const FEW_MISSES: usize = 3 * ROUND;

/// Where the last word with each hash was, modulo 256. A stale entry is only a poor candidate.
struct Table([u8; 1 << TABLE_BITS]);

impl Table {
    /// Enters the word at `index`, and returns the distance to the one that it replaces.
    fn swap(&mut self, key: u64, index: usize) -> u8 {
        let slot = key.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - TABLE_BITS);
        let earlier = std::mem::replace(&mut self.0[slot as usize], index as u8);
        // A word cannot predict itself.
        (index as u8).wrapping_sub(earlier).max(1)
    }
}

/// Sets the `links` that pay, and the `residues` of their words. The `masks` are those without links.
pub fn find(
    history: &History,
    residues: &mut Piece,
    masks: &[u8; PIECE_WORDS],
    links: &mut [u8; PIECE_WORDS],
) {
    // Listing the misses first spares a branch that no processor could predict.
    let mut misses = [0; PIECE_WORDS];
    let mut count = 0;
    for (index, &mask) in masks.iter().enumerate() {
        misses[count % PIECE_WORDS] = index as u16;
        count += usize::from(mask != 0);
    }

    let mut equal = Table([0; 1 << TABLE_BITS]);
    let mut near = Table([0; 1 << TABLE_BITS]);
    for round in misses[..count].chunks(ROUND) {
        let mut saved = 0;
        for &index in round {
            let index = usize::from(index) % PIECE_WORDS;
            let word = history[START + index];
            let residue_at = |distance: u8| word ^ history[START + index - usize::from(distance)];
            let to_equal = equal.swap(word, index);
            let to_near = near.swap(word >> NEAR_BITS, index);
            let link = select_unpredictable(residue_at(to_equal) == 0, to_equal, to_near);

            let old = u64::from_le_bytes(residues[index]);
            let new = residue_at(link);
            // The link takes a byte too. An even trade is taken for a residue of zero, whose mask is free.
            let cost = count_bytes(new) + u32::from(new != 0);
            let gain = count_bytes(old).saturating_sub(cost);
            residues[index] = select_unpredictable(gain != 0, new, old).to_le_bytes();
            links[index] = select_unpredictable(gain != 0, link, 0);
            saved += gain;
        }
        if saved < LEAST_SAVED && count > FEW_MISSES {
            break;
        }
    }
}
