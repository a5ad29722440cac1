//! Moves the bytes of a word with shifts, on any processor.
//!
//! A byte moves down by the number of zero bytes below it, in steps of 1, 2 and 4 places. In that order no
//! two bytes ever meet.

use super::loops::{spread_with, squeeze_with};
use crate::codec::word::Word;

const LOW_BITS: u64 = 0x0101_0101_0101_0101;

struct Moves {
    /// The bytes that move in each step, where they are before it.
    steps: [u64; 3],
    /// The bytes that are in use after the last step.
    kept: u64,
}

static MOVES: [Moves; 256] = {
    let mut all = [const { Moves { steps: [0; 3], kept: 0 } }; 256];
    let mut mask = 0;
    while mask < 256 {
        all[mask] = moves_for(mask);
        mask += 1;
    }
    all
};

const fn moves_for(mask: usize) -> Moves {
    let mut moves = Moves { steps: [0; 3], kept: 0 };
    let mut left = mask;
    while left != 0 {
        let mut place = left.trailing_zeros();
        let distance = place - (mask ^ left).count_ones();
        let mut step = 0;
        while step < 3 {
            if distance >> step & 1 == 1 {
                moves.steps[step] |= 0xFF << (8 * place);
                place -= 1 << step;
            }
            step += 1;
        }
        moves.kept |= 0xFF << (8 * place);
        left &= left - 1;
    }
    moves
}

/// Sets each byte that is not zero to one.
fn flags(word: u64) -> u64 {
    let sevens = 0x7F * LOW_BITS;
    let tops = (word & sevens).wrapping_add(sevens) | word;
    tops >> 7 & LOW_BITS
}

/// The number of bytes that are not zero.
pub fn count_bytes(word: u64) -> u32 {
    (flags(word).wrapping_mul(LOW_BITS) >> 56) as u32
}

pub fn find_masks(words: &[Word], masks: &mut [u8]) {
    for (word, mask) in words.iter().zip(masks) {
        // The product gathers the flags in its top byte.
        *mask = (flags(u64::from_le_bytes(*word)).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8;
    }
}

#[inline(always)]
pub fn kept_len(masks: &[u8]) -> usize {
    let (eights, rest) = masks.as_chunks();
    let most: u32 = eights.iter().map(|eight| u64::from_le_bytes(*eight).count_ones()).sum();
    let others: u32 = rest.iter().map(|mask| mask.count_ones()).sum();
    (most + others) as usize
}

pub fn squeeze(words: &[Word], masks: &[u8], out: &mut [u8]) -> usize {
    squeeze_with(words, masks, out, |mut word, mask| {
        for (step, movers) in MOVES[usize::from(mask)].steps.iter().enumerate() {
            let moving = word & movers;
            word = word ^ moving | moving >> (8 << step);
        }
        word
    })
}

pub fn spread(bytes: &mut &[u8], masks: &[u8], words: &mut [Word]) -> Option<()> {
    spread_with(bytes, masks, words, |kept, mask| {
        let moves = &MOVES[usize::from(mask)];
        let mut word = kept & moves.kept;
        for (step, movers) in moves.steps.iter().enumerate().rev() {
            let moved = word << (8 << step) & movers;
            word = word ^ moved >> (8 << step) | moved;
        }
        word
    })
}
