//! Moves the bytes of a word with one shuffle, on x86-64.

use std::arch::x86_64::{
    _mm_cmpeq_epi8, _mm_cvtsi64_si128, _mm_cvtsi128_si64, _mm_movemask_epi8, _mm_set_epi64x,
    _mm_setzero_si128, _mm_shuffle_epi8,
};

use super::loops::{spread_with, squeeze_with};
use super::portable;
use crate::codec::word::Word;

/// For each mask, where each byte of the result comes from.
struct Orders {
    squeeze: [Word; 256],
    spread: [Word; 256],
}

static ORDERS: Orders = {
    // A shuffle gives zero for this source.
    const NOWHERE: u8 = 0x80;
    let mut orders = Orders { squeeze: [[NOWHERE; 8]; 256], spread: [[NOWHERE; 8]; 256] };
    let mut mask = 0;
    while mask < 256 {
        let mut left = mask;
        while left != 0 {
            let place = usize::trailing_zeros(left) as usize;
            let rank = usize::count_ones(mask ^ left) as usize;
            orders.squeeze[mask][rank] = place as u8;
            orders.spread[mask][place] = rank as u8;
            left &= left - 1;
        }
        mask += 1;
    }
    orders
};

#[inline]
#[target_feature(enable = "ssse3")]
fn shuffle(word: u64, order: Word) -> u64 {
    let order = _mm_cvtsi64_si128(i64::from_le_bytes(order));
    let shuffled = _mm_shuffle_epi8(_mm_cvtsi64_si128(word as i64), order);
    _mm_cvtsi128_si64(shuffled) as u64
}

#[target_feature(enable = "ssse3,popcnt")]
pub fn find_masks(words: &[Word], masks: &mut [u8]) {
    for ([low, high], masks) in words.as_chunks().0.iter().zip(masks.as_chunks_mut().0) {
        let pair = _mm_set_epi64x(i64::from_le_bytes(*high), i64::from_le_bytes(*low));
        let zeros = _mm_movemask_epi8(_mm_cmpeq_epi8(pair, _mm_setzero_si128()));
        *masks = (!zeros as u16).to_le_bytes();
    }
}

#[target_feature(enable = "ssse3,popcnt")]
pub fn kept_len(masks: &[u8]) -> usize {
    portable::kept_len(masks)
}

#[target_feature(enable = "ssse3,popcnt")]
pub fn squeeze(words: &[Word], masks: &[u8], out: &mut [u8]) -> usize {
    squeeze_with(words, masks, out, |word, mask| shuffle(word, ORDERS.squeeze[usize::from(mask)]))
}

#[target_feature(enable = "ssse3,popcnt")]
pub fn spread(bytes: &mut &[u8], masks: &[u8], words: &mut [Word]) -> Option<()> {
    spread_with(bytes, masks, words, |kept, mask| shuffle(kept, ORDERS.spread[usize::from(mask)]))
}
