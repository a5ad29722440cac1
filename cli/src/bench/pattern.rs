//! The data, the order of access and the checksum, which every system shares.

pub const PAGE: usize = 4096;
pub const WORD: usize = size_of::<u64>();
pub const PAGE_WORDS: usize = PAGE / WORD;
pub const HUGE_PAGE: usize = 2 << 20;

/// An incompressible word for each index, cheap enough not to slow a disk.
#[inline]
pub fn noise(index: usize) -> u64 {
    let step = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let product = u128::from(step) * u128::from(step ^ 0xd1b5_4a32_d192_ed03);
    (product >> 64) as u64 ^ product as u64
}

/// A pseudo-random number below `limit` for each index.
#[inline]
pub fn below(limit: usize, index: usize) -> usize {
    ((u128::from(noise(index)) * limit as u128) >> 64) as usize
}

/// Writes the data that belongs at byte `offset`. Never inlined, so all systems run the same code.
#[inline(never)]
pub fn generate(words: &mut [u64], offset: usize) {
    for (word, index) in words.iter_mut().zip(offset / WORD..) {
        *word = noise(index);
    }
}

/// Sums whole pages that start at byte `offset`. Pieces may be added up in any order, yet a page
/// in the wrong place changes the result.
#[inline(never)]
pub fn sum(words: &[u64], offset: usize) -> u64 {
    words.as_chunks::<PAGE_WORDS>().0.iter().zip(offset / PAGE..).fold(0, |total, (page, number)| {
        let page_sum = page.iter().fold(0, |sum: u64, word| sum.wrapping_add(*word));
        total.wrapping_add(weigh(page_sum, number))
    })
}

/// The share of the checksum of `value`, found at `position`.
#[inline]
pub fn weigh(value: u64, position: usize) -> u64 {
    value.wrapping_mul(2 * position as u64 + 1)
}

/// Sums `reads` words of `words`, chosen by the pseudo-random indices from `first` on.
#[inline(never)]
pub fn sum_at_random(words: &[u64], first: usize, reads: usize) -> u64 {
    (first..first + reads).fold(0, |sum, index| sum.wrapping_add(words[below(words.len(), index)]))
}

/// The index of one word in each of `count` distinct pages, in a random order that never changes.
pub fn sample_words(pages: usize, count: usize) -> Vec<usize> {
    let mut random = fastrand::Rng::with_seed(pages as u64);
    let mut chosen = Vec::with_capacity(count);
    for page in 0..pages {
        if random.usize(..pages - page) < count - chosen.len() {
            chosen.push(page * PAGE_WORDS + random.usize(..PAGE_WORDS));
        }
    }
    random.shuffle(&mut chosen);
    chosen
}

/// What the update row writes into the low half of a word. Each trial has its own, so trials share
/// one file, agree on the checksum of the high halves and still show a lost write.
#[derive(Clone, Copy, Debug)]
pub struct Stamp(pub u32);

impl Stamp {
    /// Stamps `word` and returns the part that stays.
    #[inline]
    pub fn apply(self, word: &mut u64) -> u64 {
        // Without the barrier the compiler may store the low half without reading the word first.
        let kept = std::hint::black_box(*word) >> 32;
        *word = kept << 32 | u64::from(self.0);
        kept
    }

    /// What `apply` returned if `word` bears this stamp, and something else if it does not.
    pub fn verify(self, word: u64) -> u64 {
        (word >> 32) + u64::from(word as u32 != self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_adds_up_in_pieces_and_sees_swapped_pages() {
        let mut words = vec![0; 2 * PAGE_WORDS];
        generate(&mut words, 0);
        let whole = sum(&words, 0);
        let (first, second) = words.split_at_mut(PAGE_WORDS);
        assert_eq!(sum(second, PAGE).wrapping_add(sum(first, 0)), whole);
        first.swap_with_slice(second);
        assert_ne!(sum(&words, 0), whole);
    }

    #[test]
    fn every_byte_value_is_about_equally_common_in_every_position() {
        let mut counts = [[0; 256]; WORD];
        for index in 0..256 * 1000 {
            for (position, byte) in noise(index).to_le_bytes().into_iter().enumerate() {
                counts[position][usize::from(byte)] += 1;
            }
        }
        assert!(counts.as_flattened().iter().all(|count| (800..1200).contains(count)));
    }

    #[test]
    fn sampled_pages_are_distinct_and_shuffled() {
        for count in [20, 1000] {
            let mut pages: Vec<_> = sample_words(1000, count).iter().map(|word| word / PAGE_WORDS).collect();
            assert!(!pages.is_sorted());
            pages.sort_unstable();
            pages.dedup();
            assert_eq!(pages.len(), count);
        }
    }

    #[test]
    fn an_earlier_stamp_does_not_pass_for_this_one() {
        let mut word = noise(7);
        let kept = Stamp(1).apply(&mut word);
        assert_eq!(Stamp(1).verify(word), kept);
        assert_ne!(Stamp(2).verify(word), kept);
        assert_eq!(Stamp(2).apply(&mut word), kept);
    }
}
