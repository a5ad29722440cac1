//! The simulated kernel's own VMAs, which split and join by Linux's rules.

use std::ops::Range;

use rangemap::RangeMap;

use crate::base::within;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KernelVma {
    pub prot: i32,
    pub is_dontfork: bool,
    pub is_nohugepage: bool,
    /// With the userfaultfd.
    pub is_registered: bool,
    /// It gets one with its first page. Neighbours with different ones never join.
    pub anon_vma: Option<u32>,
    /// How far it has been moved since then. The kernel keeps `vm_pgoff`, and joins only where that runs on.
    pub displacement: usize,
}

impl KernelVma {
    pub fn new(prot: i32) -> Self {
        Self { prot, ..Self::default() }
    }

    /// What two neighbours become, if they can join.
    fn join(self, other: Self) -> Option<Self> {
        let anon_vma = self.anon_vma.or(other.anon_vma);
        let joined = Self { anon_vma, ..self };
        (Self { anon_vma: other.anon_vma.or(anon_vma), ..other } == joined).then_some(joined)
    }
}

#[derive(Default)]
pub struct VmaTree {
    all: RangeMap<usize, KernelVma>,
    anon_vmas: u32,
}

impl VmaTree {
    pub fn at(&self, address: usize) -> Option<(Range<usize>, KernelVma)> {
        self.all.get_key_value(&address).map(|(whole, &vma)| (whole.clone(), vma))
    }

    /// The VMA that has all of `range`.
    pub fn spanning(&self, range: &Range<usize>) -> Option<(Range<usize>, KernelVma)> {
        self.at(range.start).filter(|(whole, _)| range.end <= whole.end)
    }

    pub fn parts(&self, range: &Range<usize>) -> Vec<(Range<usize>, KernelVma)> {
        self.all.overlapping(range).map(|(whole, &vma)| (within(whole, range), vma)).collect()
    }

    pub fn gaps(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.all.gaps(range).collect()
    }

    pub fn remove(&mut self, range: Range<usize>) {
        self.all.remove(range);
    }

    pub fn insert(&mut self, range: Range<usize>, vma: KernelVma) {
        self.all.insert(range.clone(), vma);
        self.join_at(range.start);
        self.join_at(range.end);
    }

    fn join_at(&mut self, address: usize) {
        if let (Some((left, before)), Some((right, after))) = (self.at(address - 1), self.at(address))
            && let Some(joined) = before.join(after)
        {
            self.all.insert(left.start..right.end, joined);
        }
    }

    pub fn update(&mut self, range: &Range<usize>, change: impl Fn(&mut KernelVma)) {
        for (part, _) in self.parts(range) {
            // Changing the last part may have joined it to this one.
            let (_, mut vma) = self.at(part.start).expect("it is mapped");
            change(&mut vma);
            self.insert(part, vma);
        }
    }

    pub fn new_anon_vma(&mut self) -> u32 {
        self.anon_vmas += 1;
        self.anon_vmas
    }

    /// The VMA at `address`, if there is one, is getting a page.
    pub fn prepare_anon_vma(&mut self, address: usize) {
        if let Some((whole, vma)) = self.at(address).filter(|(_, vma)| vma.anon_vma.is_none()) {
            let anon_vma = Some(self.new_anon_vma());
            self.all.insert(whole, KernelVma { anon_vma, ..vma });
        }
    }
}
