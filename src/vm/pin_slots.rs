//! Pins that take one atomic step to make and one to end, for the short buffers of most system calls.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// Pins are kept in whole blocks, and no page is smaller.
const BLOCK: usize = 4096;
/// A word has the number of a range's first block, and in this many low bits the count of its blocks.
const COUNT_BITS: u32 = 20;
const FREE: u64 = 0;
/// In the simulation, pins are often to find theirs taken.
const SLOTS: usize = if cfg!(test) { 3 } else { 31 };

/// Each range has one slot that it may take.
#[derive(Default)]
pub struct PinSlots([AtomicU64; SLOTS]);

/// The last block has no end, and so lacks its last byte.
#[inline]
pub fn whole_blocks(range: &Range<usize>) -> Range<usize> {
    let end = range.end.checked_next_multiple_of(BLOCK).unwrap_or(usize::MAX);
    if range.is_empty() { 0..0 } else { range.start / BLOCK * BLOCK..end }
}

impl PinSlots {
    /// The slot for `blocks` and what it has for them. `None` if a word cannot say that.
    #[inline]
    fn entry(&self, blocks: &Range<usize>) -> Option<(&AtomicU64, u64)> {
        let first = (blocks.start / BLOCK) as u64;
        let count = (blocks.len() / BLOCK) as u64;
        let fits = first >> (u64::BITS - COUNT_BITS) == 0 && (1..1 << COUNT_BITS).contains(&count);
        fits.then(|| (&self.0[(first + count) as usize % SLOTS], first << COUNT_BITS | count))
    }

    /// False if their slot is taken.
    #[inline]
    pub fn insert(&self, blocks: &Range<usize>) -> bool {
        self.entry(blocks)
            .is_some_and(|(slot, word)| slot.compare_exchange(FREE, word, SeqCst, SeqCst).is_ok())
    }

    /// False if they are not here.
    #[inline]
    pub fn remove(&self, blocks: &Range<usize>) -> bool {
        self.entry(blocks)
            .is_some_and(|(slot, word)| slot.compare_exchange(word, FREE, SeqCst, SeqCst).is_ok())
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.0.iter().map(|slot| slot.load(SeqCst)).filter(|&word| word != FREE).map(|word| {
            let start = (word >> COUNT_BITS) as usize * BLOCK;
            start..start + (word % (1 << COUNT_BITS)) as usize * BLOCK
        })
    }
}
