//! The table of the VMAs in which a process's writes take memory. It is the only record of what is mapped there, with
//! which protection, and whether it is paged. Other mappings are gaps in it.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};
use rangemap::{RangeMap, RangeSet};

use crate::base::within;
use crate::sys::lock::RwLock;
use crate::sys::lock_order::VMAS;
use crate::vm::{PagedVma, Stage, Vmas};

/// The mappings that can come to hold memory, beside ordinary private anonymous ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unpageable {
    /// By `MAP_STACK`.
    Stack,
    /// A private mapping of a file.
    Copies,
    /// Shared anonymous memory, or a shared mapping of a file in RAM.
    Shared,
}

/// Neighbours that are equal are one. The kernel's own VMAs may be cut up further, by paging.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vma {
    pub(super) prot: i32,
    /// It has been writable, and not executable, at some time. A mere reservation has not.
    pub(super) has_data: bool,
    /// By `mlock` or the like.
    pub(super) is_locked: bool,
    /// It stays the kernel's for as long as it is mapped.
    pub(super) is_kept: bool,
    pub(super) unpageable: Option<Unpageable>,
    /// After `MADV_DONTFORK`, which Node says of its whole heap.
    pub(super) is_dontfork: bool,
    pub(super) stage: Stage,
}

impl Vma {
    /// What `mmap` has just made.
    pub fn new(prot: i32, is_locked: bool) -> Self {
        let mut vma = Self { is_locked, ..Self::default() };
        vma.set_prot(prot);
        vma
    }

    /// As `new`, for a kind that is never paged. `mmap` has put no page in it.
    pub fn unpageable(prot: i32, kind: Unpageable) -> Self {
        Self { is_kept: true, unpageable: Some(kind), ..Self::new(prot, false) }
    }

    /// One that is readable and writable.
    pub fn data() -> Self {
        Self::new(PROT_READ | PROT_WRITE, false)
    }

    pub(super) fn set_prot(&mut self, prot: i32) {
        self.prot = prot;
        self.has_data |= prot & (PROT_WRITE | PROT_EXEC) == PROT_WRITE;
    }

    /// Whether its faults come to the pager, or will again once a change is over.
    pub(super) fn is_paged(self) -> bool {
        self.stage != Stage::Unpaged
    }

    /// Whether it could be paged, and is not yet.
    pub(super) fn is_young(self) -> bool {
        self.has_data && !self.is_locked && !self.is_kept && !self.is_paged()
    }

    fn as_paged(self) -> Option<PagedVma> {
        self.is_paged().then_some(PagedVma { prot: self.prot, stage: self.stage })
    }
}

#[derive(Default)]
struct Entries {
    all: RangeMap<usize, Vma>,
    /// An index of `all`, so that no `mmap` has to walk the table.
    young: RangeSet<usize>,
    /// What has been recorded as young since this was last taken, and so may lack gates.
    newly_young: RangeSet<usize>,
}

/// Any thread may read it, the handler of `SIGSEGV` included. It changes only under the mmap lock, and in two cases
/// under one more, so that the pager sees no change halfway through its own work:
///
/// - A VMA becomes or stops being [`Stage::Paged`] only under the area's lock.
/// - One that is paged by protection gets a new `prot`, or becomes [`Stage::Surveying`], only under the layout's.
#[derive(Default)]
pub struct VmaTable {
    /// None of the program's memory is touched under this lock.
    entries: RwLock<Entries, VMAS>,
    /// These two change under the write lock, and are read without it.
    paged_bytes: AtomicUsize,
    epoch: AtomicU64,
}

impl VmaTable {
    /// The VMA that has `address`.
    pub(super) fn at(&self, address: usize) -> Option<Vma> {
        self.entries.read().all.get(&address).copied()
    }

    /// All of its addresses.
    pub(super) fn bounds(&self, address: usize) -> Option<Range<usize>> {
        self.entries.read().all.get_key_value(&address).map(|(whole, _)| whole.clone())
    }

    /// What `choose` makes of the part that `range` has of each VMA, in order.
    fn select<T>(&self, range: &Range<usize>, choose: impl Fn(Range<usize>, Vma) -> Option<T>) -> Vec<T> {
        if range.is_empty() {
            return Vec::new();
        }
        let entries = self.entries.read();
        entries.all.overlapping(range).filter_map(|(whole, &vma)| choose(within(whole, range), vma)).collect()
    }

    /// What `range` has of each VMA, in order.
    pub(super) fn parts(&self, range: &Range<usize>) -> Vec<(Range<usize>, Vma)> {
        self.select(range, |part, vma| Some((part, vma)))
    }

    /// As `parts`, of those that are paged.
    pub(super) fn paged_parts(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.select(range, |part, vma| vma.is_paged().then_some(part))
    }

    pub(super) fn has_paged(&self, range: &Range<usize>) -> bool {
        !range.is_empty() && self.entries.read().all.overlapping(range).any(|(_, vma)| vma.is_paged())
    }

    /// The parts of `range` that are not paged, mapped or not.
    pub(super) fn unpaged_parts(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        RangeSet::from_iter(self.paged_parts(range)).gaps(range).collect()
    }

    /// Whether `range` has no gap.
    pub(super) fn covers(&self, range: &Range<usize>) -> bool {
        range.is_empty() || self.entries.read().all.gaps(range).next().is_none()
    }

    /// The longest run of [`Stage::Paged`] addresses within `bounds` that has `address`.
    pub(super) fn paged_run(&self, address: usize, bounds: &Range<usize>) -> Option<Range<usize>> {
        let entries = self.entries.read();
        let paged_at = |address| {
            let (whole, vma) = entries.all.get_key_value(&address)?;
            (vma.stage == Stage::Paged).then_some(whole)
        };
        let mut run = paged_at(address)?.clone();
        while run.start > bounds.start
            && let Some(before) = paged_at(run.start - 1)
        {
            run.start = before.start;
        }
        while run.end < bounds.end
            && let Some(after) = paged_at(run.end)
        {
            run.end = after.end;
        }
        Some(within(&run, bounds))
    }

    /// The size of the VMAs that are [`Stage::Paged`].
    pub(super) fn paged_bytes(&self) -> usize {
        self.paged_bytes.load(SeqCst)
    }

    /// What could be paged, and is not yet.
    pub(super) fn young(&self) -> Vec<Range<usize>> {
        self.entries.read().young.iter().cloned().collect()
    }

    /// What `range` has of that.
    pub(super) fn young_parts(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.entries.read().young.overlapping(range).map(|young| within(young, range)).collect()
    }

    /// What may have become young since the last call.
    pub(super) fn take_newly_young(&self) -> RangeSet<usize> {
        std::mem::take(&mut self.entries.write().newly_young)
    }

    /// Has `take_newly_young` give all that is young.
    pub(super) fn note_all_young(&self) {
        let entries = &mut *self.entries.write();
        entries.newly_young = entries.young.clone();
    }

    /// Changes whenever memory stops being paged.
    pub(super) fn epoch(&self) -> u64 {
        self.epoch.load(SeqCst)
    }

    /// Replaces whatever `range` has, in one step. With no `new` VMA it becomes a gap.
    pub(super) fn set(&self, range: Range<usize>, new: Option<Vma>) {
        if range.is_empty() {
            return;
        }
        let entries = &mut *self.entries.write();
        let mut paged_bytes = self.paged_bytes();
        for (whole, old) in entries.all.overlapping(&range) {
            let len = within(whole, &range).len();
            if old.stage == Stage::Paged {
                paged_bytes -= len;
            }
            if old.is_paged() && !new.is_some_and(Vma::is_paged) {
                self.epoch.fetch_add(1, SeqCst);
            }
        }
        if new.is_some_and(|vma| vma.stage == Stage::Paged) {
            paged_bytes += range.len();
        }
        self.paged_bytes.store(paged_bytes, SeqCst);
        if new.is_some_and(Vma::is_young) {
            entries.newly_young.insert(range.clone());
            entries.young.insert(range.clone());
        } else {
            entries.young.remove(range.clone());
        }
        match new {
            Some(vma) => entries.all.insert(range, vma),
            None => entries.all.remove(range),
        }
    }

    /// Changes what `range` has of each VMA.
    pub(super) fn update(&self, range: &Range<usize>, change: impl Fn(&mut Vma)) {
        for (part, mut vma) in self.parts(range) {
            change(&mut vma);
            self.set(part, Some(vma));
        }
    }

    pub(super) fn set_stage(&self, range: &Range<usize>, stage: Stage) {
        self.update(range, |vma| vma.stage = stage);
    }

    /// Runs `end_pager` while no thread is reading the table. One that was ended meanwhile would keep it locked.
    pub(super) fn outlive(&self, end_pager: impl FnOnce()) {
        let _no_readers = self.entries.write();
        end_pager();
    }
}

impl Vmas for VmaTable {
    fn paged_in(&self, range: &Range<usize>) -> Vec<(Range<usize>, PagedVma)> {
        self.select(range, |part, vma| Some((part, vma.as_paged()?)))
    }

    fn paged_at(&self, address: usize) -> Option<(Range<usize>, PagedVma)> {
        let entries = self.entries.read();
        let (whole, vma) = entries.all.get_key_value(&address)?;
        Some((whole.clone(), vma.as_paged()?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CELLS: usize = 24;
    const STAGES: [Stage; 5] =
        [Stage::Unpaged, Stage::Surveying, Stage::Paged, Stage::Draining, Stage::Changing];

    fn any_vma() -> impl Strategy<Value = Option<Vma>> {
        let vma = (0..8i32, any::<bool>(), 0..STAGES.len());
        prop::option::of(
            vma.prop_map(|(prot, is_locked, stage)| Vma {
                stage: STAGES[stage],
                ..Vma::new(prot, is_locked)
            }),
        )
    }

    proptest! {
        #[test]
        fn the_table_and_its_sums_agree_with_a_cell_for_each_address(
            changes in prop::collection::vec((0..CELLS, 0..=CELLS, any_vma()), 1..30),
        ) {
            let table = VmaTable::default();
            let mut cells = [None::<Vma>; CELLS];
            for (start, end, vma) in changes {
                let epoch = table.epoch();
                let changed = &mut cells[start..end.max(start)];
                let ends_paging = changed.iter().flatten().any(|old| old.is_paged()) && !vma.is_some_and(Vma::is_paged);
                changed.fill(vma);
                table.set(start..end, vma);
                prop_assert_eq!(table.epoch() != epoch, ends_paging);
            }
            let is_paged = |address: &usize| cells[*address].is_some_and(|vma| vma.stage == Stage::Paged);
            let young: Vec<_> = (0..CELLS).filter(|&address| cells[address].is_some_and(Vma::is_young)).collect();
            prop_assert_eq!(Vec::from_iter(table.young().into_iter().flatten()), young);
            prop_assert_eq!(table.paged_bytes(), (0..CELLS).filter(is_paged).count());
            for (address, &cell) in cells.iter().enumerate().take(CELLS - 2).skip(2) {
                prop_assert_eq!(table.at(address), cell);
                let start = (2..=address).rev().take_while(is_paged).last();
                let last = (address..CELLS - 2).take_while(is_paged).last();
                let run = start.zip(last).map(|(start, last)| start..last + 1);
                prop_assert_eq!(table.paged_run(address, &(2..CELLS - 2)), run);
            }
        }
    }

    #[test]
    fn a_reservation_or_code_is_young_only_once_it_has_been_writable_data() {
        let table = VmaTable::default();
        table.set(0..10, Some(Vma::new(libc::PROT_NONE, false)));
        table.set(10..20, Some(Vma::new(PROT_READ | PROT_WRITE | PROT_EXEC, false)));
        assert_eq!(table.young(), []);
        table.update(&(5..15), |vma| vma.set_prot(PROT_READ | PROT_WRITE));
        table.update(&(0..20), |vma| vma.set_prot(PROT_READ));
        assert_eq!(table.young(), Vec::from_iter(Some(5..15)));
    }
}
