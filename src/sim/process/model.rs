//! What a simulated process's memory should be, page by page, and which of its threads are using which pages.
//!
//! Pages are numbered from the start of the window. A thread updates the model as its call returns, and no other
//! thread runs between the release of the mmap lock and that.

use std::ops::Range;

use crate::sim::kernel::PAGE;

/// A page that is mapped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expected {
    pub prot: i32,
    /// It stands for the bytes; see [`encode`].
    pub value: u64,
    pub is_dontfork: bool,
}

/// What a thread does with pages, and so what others may do meanwhile. A program that broke these rules would have a
/// race of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    /// A call that leaves the pages as they are.
    Keep,
    /// An instruction or a system call. It may see any bytes while they are being emptied, but no fault.
    Access,
    /// `MADV_DONTNEED`, or a move of like pages over them.
    Empty,
    /// A call that unmaps, moves or protects them.
    Change,
}

impl Use {
    fn allows(self, other: Self) -> bool {
        use Use::*;
        matches!((self, other), (Keep | Access, Keep | Access) | (Access, Empty) | (Empty, Access))
    }
}

#[derive(Default)]
pub struct Model {
    pub pages: Vec<Option<Expected>>,
    uses: Vec<(Range<usize>, Use)>,
    /// The first page of each new mapping, oldest first.
    mapped_at: Vec<usize>,
}

/// Zero is a page of zeros. Other values give pages that compress well, by half, or not at all.
pub fn encode(page: &mut [u8], value: u64) {
    let noisy = [PAGE, PAGE / 2, 16, 16][value as usize % 4];
    page.fill(0);
    if value != 0 {
        fastrand::Rng::with_seed(value).fill(&mut page[PAGE - noisy..]);
    }
}

impl Model {
    pub fn new(pages: usize) -> Self {
        Self { pages: vec![None; pages], ..Self::default() }
    }

    /// What a forked child finds.
    pub fn fork(&self) -> Self {
        let pages = self.pages.iter().map(|page| page.filter(|page| !page.is_dontfork)).collect();
        Self { pages, ..Self::default() }
    }

    /// The mapped pages from `pages.start` on that are like the first but for their bytes: one VMA, to the program.
    pub fn vma_in(&self, pages: Range<usize>) -> Range<usize> {
        let kind = |page: usize| self.pages[page].map(|page| (page.prot, page.is_dontfork));
        let len =
            pages.clone().take_while(|&page| kind(page).is_some() && kind(page) == kind(pages.start)).count();
        pages.start..pages.start + len
    }

    pub fn map(&mut self, pages: Range<usize>, like: Expected) {
        self.mapped_at.push(pages.start);
        self.pages[pages].fill(Some(Expected { value: 0, ..like }));
    }

    pub fn update(&mut self, pages: Range<usize>, change: impl Fn(&mut Expected)) {
        self.pages[pages].iter_mut().flatten().for_each(change);
    }

    /// The first pages of the ranges that calls are changing, and of the latest mappings.
    pub fn hot_spots(&self) -> Vec<usize> {
        let changing = self
            .uses
            .iter()
            .filter(|(_, how)| matches!(how, Use::Change | Use::Empty))
            .map(|(pages, _)| pages.start);
        changing.chain(self.mapped_at.iter().rev().take(3).copied()).collect()
    }

    pub fn is_in_use(&self, pages: &Range<usize>, is_meant: impl Fn(Use) -> bool) -> bool {
        self.uses.iter().any(|(used, how)| crate::base::overlap(used, pages) && is_meant(*how))
    }

    /// False if another thread's use is in the way.
    pub fn begin_use(&mut self, pages: &Range<usize>, how: Use) -> bool {
        let is_free = !self.is_in_use(pages, |other| !how.allows(other));
        if is_free {
            self.uses.push((pages.clone(), how));
        }
        is_free
    }

    pub fn end_use(&mut self, pages: &Range<usize>, how: Use) {
        let index = self.uses.iter().position(|used| *used == (pages.clone(), how)).expect("it has begun");
        self.uses.swap_remove(index);
    }
}
