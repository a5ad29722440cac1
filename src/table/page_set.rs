//! A set of pages that takes one bit for each page of the extents in which it has any.

use std::ops::Range;

use crate::base::small_map::SmallMap;
use crate::base::{EXTENT, extent_of, within};

const WORD_BITS: usize = u64::BITS as usize;
const BITS: usize = 512;
/// The bytes that one bit stands for. No page is smaller.
const GRAIN: usize = EXTENT / BITS;

/// The pages of one extent.
#[derive(Clone, Copy, Default)]
struct Bitmap([u64; BITS / WORD_BITS]);

impl Bitmap {
    /// Returns how many bits have changed.
    fn fill(&mut self, bits: Range<usize>, value: bool) -> usize {
        let mut changed = 0;
        for index in bits.start / WORD_BITS..bits.end.div_ceil(WORD_BITS) {
            let first = index * WORD_BITS;
            let part = within(&bits, &(first..first + WORD_BITS));
            let mask = u64::MAX >> (WORD_BITS - part.len()) << (part.start - first);
            let flipped = mask & if value { !self.0[index] } else { self.0[index] };
            self.0[index] ^= flipped;
            changed += flipped.count_ones() as usize;
        }
        changed
    }

    /// The first of `bits` that has `value`, or else their end.
    fn find(&self, bits: Range<usize>, value: bool) -> usize {
        let mut bit = bits.start;
        while bit < bits.end {
            let word = self.0[bit / WORD_BITS];
            let rest = if value { word } else { !word } >> (bit % WORD_BITS);
            if rest != 0 {
                return bits.end.min(bit + rest.trailing_zeros() as usize);
            }
            bit = (bit + 1).next_multiple_of(WORD_BITS);
        }
        bits.end
    }

    fn runs(&self, mut bits: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let start = self.find(bits.clone(), true);
            bits.start = self.find(start..bits.end, false);
            Some(start..bits.start).filter(|run| !run.is_empty())
        })
    }
}

/// The bits of the extent at `start` that `range` overlaps.
fn bits_of(range: &Range<usize>, start: usize) -> Range<usize> {
    let part = within(range, &extent_of(start));
    (part.start - start) / GRAIN..(part.end - start).div_ceil(GRAIN)
}

/// Ranges are in bytes.
#[derive(Default)]
pub struct PageSet {
    /// None is empty.
    extents: SmallMap<usize, Bitmap>,
    bytes: usize,
}

impl PageSet {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `pages` lie in one extent, and are not empty.
    pub fn insert(&mut self, pages: Range<usize>) {
        self.fill(pages, true);
    }

    /// As for `insert`.
    pub fn remove(&mut self, pages: Range<usize>) {
        self.fill(pages, false);
    }

    fn fill(&mut self, pages: Range<usize>, value: bool) {
        let start = extent_of(pages.start).start;
        let bitmap = self.extents.or_default(start);
        let changed = bitmap.fill(bits_of(&pages, start), value) * GRAIN;
        self.bytes = if value { self.bytes + changed } else { self.bytes - changed };
        if bitmap.0.iter().all(|&word| word == 0) {
            self.extents.remove(&start);
        }
    }

    /// What it has of `range`, in order. A run ends where its extent does.
    pub fn runs(&self, range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let first = extent_of(range.start).start;
        let end = if range.is_empty() { first } else { range.end };
        self.extents.range(first..end).flat_map(move |(&start, bitmap)| {
            bitmap
                .runs(bits_of(&range, start))
                .map(move |run| start + run.start * GRAIN..start + run.end * GRAIN)
        })
    }

    pub fn overlaps(&self, range: Range<usize>) -> bool {
        let extent = extent_of(range.start);
        if range.end > extent.end {
            return self.runs(range).next().is_some();
        }
        let bits = bits_of(&range, extent.start);
        self.extents.get(&extent.start).is_some_and(|bitmap| bitmap.find(bits.clone(), true) < bits.end)
    }

    pub fn contains(&self, offset: usize) -> bool {
        self.overlaps(offset..offset + 1)
    }

    /// The starts of the extents in which it has pages.
    pub fn extents(&self) -> impl Iterator<Item = usize> {
        self.extents.keys().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_acts_as_a_list_of_pages() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut set = PageSet::default();
        let mut model = [false; 3 * BITS];
        for _ in 0..2000 {
            let first = random.usize(..model.len());
            let end = random.usize(first + 1..=(first + 1).next_multiple_of(BITS));
            let is_added = random.bool();
            model[first..end].fill(is_added);
            set.fill(first * GRAIN..end * GRAIN, is_added);

            let first = random.usize(..model.len());
            let end = random.usize(first..=model.len());
            let listed = set.runs(first * GRAIN..end * GRAIN).flat_map(|run| run.step_by(GRAIN));
            assert!(listed.eq((first..end).filter(|&page| model[page]).map(|page| page * GRAIN)));
            assert_eq!(set.contains(first * GRAIN + 1), model[first]);
            assert_eq!(set.bytes(), model.iter().filter(|&&is_there| is_there).count() * GRAIN);
            assert_eq!(set.extents().count(), model.chunks(BITS).filter(|it| it.contains(&true)).count());
        }
    }
}
