//! Pages come and go as fast as they can while the kernel stirs them. Each is checked at every visit.

use std::os::unix::fs::FileExt;

use fastrand::Rng;
use pagetide::{FileMode, MutableKind, Pager, PagerBuilder, Region};

use super::stir::stirred;
use crate::conditions::{is_emulated, mappers, page_size};
use crate::support::{self, MIB};

/// The data repeats itself a little, or zswap would refuse it.
fn word(index: usize) -> u64 {
    support::word(index / 16)
}

fn fill(words: &mut [u64]) {
    words.iter_mut().enumerate().for_each(|(index, slot)| *slot = word(index));
}

#[derive(Clone, Copy)]
pub struct Load {
    budget: usize,
    pub len: usize,
    /// The pages visited after each jump.
    run: usize,
    visits: usize,
}

impl Load {
    pub fn single_pages(budget: usize) -> Self {
        Self { budget, len: 3 * budget / 2, run: 1, visits: if is_emulated() { 1200 } else { 8000 } }
    }

    pub fn whole_extents() -> Self {
        Self { budget: 16 * MIB, len: 24 * MIB, run: 2000, visits: if is_emulated() { 8000 } else { 60_000 } }
    }

    /// The first word of each page that is visited, and whether to change it.
    fn visits(self) -> impl Iterator<Item = (usize, bool)> {
        let (mut random, pages) = (Rng::with_seed(1), self.len / page_size());
        let jumps = std::iter::repeat_with(move || (random.usize(..pages), random.u8(..3) == 0));
        let run = move |(first, writes)| (first..first + self.run).map(move |page| (page % pages, writes));
        jumps.flat_map(run).take(self.visits).map(|(page, writes)| (page * page_size() / 8, writes))
    }

    /// Leaves the region as it was found: filled.
    fn update<K: MutableKind>(self, region: &mut Region<K>) {
        let (words, stride) = (region.view_mut::<u64>(), page_size() / 8);
        let mut changes = vec![0; words.len() / stride];
        for (at, writes) in self.visits() {
            assert_eq!(words[at], word(at).wrapping_add(changes[at / stride]), "page {}", at / stride);
            if writes {
                (words[at], changes[at / stride]) = (words[at].wrapping_add(1), changes[at / stride] + 1);
            }
        }
        for (page, count) in changes.into_iter().enumerate().filter(|&(_, count)| count > 0) {
            words[page * stride] = words[page * stride].wrapping_sub(count);
        }
        assert_eq!(words.iter().enumerate().position(|(index, &found)| found != word(index)), None);
    }

    pub fn in_anonymous_region(self, builder: PagerBuilder) {
        self.in_region_of(&builder.budget(self.budget).build().unwrap());
    }

    pub fn in_region_of(self, pager: &Pager) {
        let mut region = pager.region(self.len).unwrap();
        fill(region.view_mut());
        self.update(&mut region);
        assert!(pager.stats().evictions > 0 && pager.write_error().is_none());
    }

    pub fn in_file_regions(self, builder: PagerBuilder) {
        let pager = builder.budget(self.budget).build().unwrap();
        let (file, mut words) = (tempfile::tempfile_in(pager.swap_dir()).unwrap(), vec![0; self.len / 8]);
        fill(&mut words);
        let bytes: &[u8] = bytemuck::cast_slice(&words);
        file.write_all_at(bytes, 0).unwrap();
        // SAFETY: nobody else has the file.
        let region = unsafe { pager.map_file(&file, FileMode::ReadOnly) }.unwrap();
        self.visits().for_each(|(at, _)| assert_eq!(region.view::<u64>()[at], word(at), "word {at}"));
        drop(region);
        // SAFETY: as above.
        self.update(&mut unsafe { pager.map_file(&file, FileMode::ReadWrite) }.unwrap());
        let mut found = vec![0; self.len];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == bytes && pager.write_error().is_none());
    }
}

#[test]
fn single_pages_of_an_anonymous_region() {
    stirred(Pager::builder(), |builder| Load::single_pages(2 * MIB).in_anonymous_region(builder));
}

#[test]
fn single_pages_of_file_regions() {
    stirred(Pager::builder(), |builder| Load::single_pages(2 * MIB).in_file_regions(builder));
}

#[test]
fn whole_extents_of_an_anonymous_region() {
    stirred(Pager::builder(), |builder| Load::whole_extents().in_anonymous_region(builder));
}

#[test]
fn whole_extents_of_file_regions() {
    stirred(Pager::builder(), |builder| Load::whole_extents().in_file_regions(builder));
}

/// Guards the copying mapper against taking a swapped or migrating page for a hole.
#[test]
fn pages_that_are_copied() {
    stirred(mappers().pop().unwrap(), |builder| {
        Load::single_pages(2 * MIB).in_anonymous_region(builder.clone());
        Load::single_pages(2 * MIB).in_file_regions(builder);
    });
}
