//! The loops over the words, given a way to move the bytes of one.

use crate::codec::word::Word;

#[inline(always)]
pub fn squeeze_with(words: &[Word], masks: &[u8], out: &mut [u8], squeeze: impl Fn(u64, u8) -> u64) -> usize {
    let mut at = 0;
    for (word, &mask) in words.iter().zip(masks) {
        let kept = squeeze(u64::from_le_bytes(*word), mask);
        out[at..at + 8].copy_from_slice(&kept.to_le_bytes());
        at += mask.count_ones() as usize;
    }
    at
}

#[inline(always)]
pub fn spread_with(
    bytes: &mut &[u8],
    masks: &[u8],
    words: &mut [Word],
    spread: impl Fn(u64, u8) -> u64,
) -> Option<()> {
    let mut rest = *bytes;
    let mut done = 0;
    for (word, &mask) in words.iter_mut().zip(masks) {
        let Some(kept) = rest.first_chunk() else { break };
        *word = spread(u64::from_le_bytes(*kept), mask).to_le_bytes();
        rest = &rest[mask.count_ones() as usize..];
        done += 1;
    }
    if done < words.len() {
        // Too few bytes are left to load a word, so they all fit in one.
        let mut kept = rest.iter().rfold(0, |kept, &byte| kept << 8 | u64::from(byte));
        words[done..].fill([0; 8]);
        for (word, &mask) in words[done..].iter_mut().zip(&masks[done..]).filter(|(_, mask)| **mask != 0) {
            rest = rest.get(mask.count_ones() as usize..)?;
            *word = spread(kept, mask).to_le_bytes();
            kept >>= 8 * mask.count_ones();
        }
    }
    *bytes = rest;
    Some(())
}
