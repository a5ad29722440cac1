//! Merging pages into a whole extent, splitting one, and fencing off empty ones.

use std::ops::Range;

use super::{Claim, EXTENT, Table, Unit};

impl<F> Table<F> {
    /// Whether [`merge`](Self::merge) may be called once no unit in `extent` is claimed.
    pub fn may_merge(&self, extent: &Range<usize>) -> bool {
        !self.extent_at(extent.start).is_some_and(|known| known.careful)
            && self.units_in(extent.clone()).all(|(_, unit)| unit.pins == 0 && unit.bytes() < EXTENT)
    }

    /// Puts one claimed unit in the place of all units in `extent`, which must be idle. Their claims
    /// come second: the caller moves their bytes into the whole, or gives them to `replace`.
    pub fn merge(&mut self, extent: Range<usize>) -> (Claim<F>, Vec<Claim<F>>) {
        let starts: Vec<_> = self.units_in(extent.clone()).map(|(start, _)| start).collect();
        let parts: Vec<_> = starts.into_iter().map(|start| self.claim(start).expect("it is idle")).collect();
        for part in &parts {
            self.ahead_used += usize::from(self.take_claimed(part).ahead) * part.len;
        }
        let whole = self.admit(extent);
        let guessed = (1..=EXTENT / 8).contains(&parts.iter().map(Claim::bytes).sum());
        self.units.entry(whole.offset).and_modify(|unit| unit.guessed = guessed);
        (whole, parts)
    }

    /// Drops the unit of `whole` and settles `parts` in its place.
    pub fn replace(&mut self, whole: Claim<F>, parts: Vec<Claim<F>>) {
        self.remove(whole);
        for part in parts {
            self.insert_claimed(part.range());
            self.settle(part);
        }
    }

    /// How many extents are empty and may still have a page table.
    pub fn emptied_count(&self) -> usize {
        self.emptied.len()
    }

    /// Makes faults in the emptied extents wait until `unfence`, and returns their starts in order.
    pub fn fence_emptied(&mut self) -> Vec<usize> {
        let mut starts = Vec::from_iter(std::mem::take(&mut self.emptied));
        starts.retain(|&start| self.units_in(start..start + EXTENT).next().is_none());
        self.units.extend(starts.iter().map(|&start| (start, Unit::claimed(EXTENT))));
        self.claims += starts.len();
        starts
    }

    /// Opens a fenced extent, whose page table is gone.
    pub fn unfence(&mut self, start: usize) {
        self.units.remove(&start);
        self.claims -= 1;
        let extent = self.extent_mut(start);
        extent.has_page_table = false;
        if extent.records.is_empty() && extent.pass.is_none() && !extent.careful {
            self.extents.remove(&start);
        }
        self.wake(&(start..start + EXTENT));
    }
}
