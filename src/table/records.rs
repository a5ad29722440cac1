//! Which blocks are in the swap file.

use std::ops::Range;

use swapfile::Record;

use super::{EXTENT, Table, extent_of};

impl<F> Table<F> {
    /// The record of each block in `range`, which lies within one extent.
    pub fn records(&self, range: Range<usize>) -> Vec<Option<Record>> {
        let blocks = self.blocks(&range);
        match self.extent_at(range.start) {
            Some(extent) => blocks.map(|block| extent.records.get(block)).collect(),
            None => vec![None; blocks.len()],
        }
    }

    /// Sets the record of each block in `range`, which lies within one extent.
    pub fn set_records(&mut self, range: Range<usize>, records: impl Iterator<Item = Option<Record>>) {
        let (blocks, count) = (self.blocks(&range), EXTENT / self.block_size);
        let extent = self.extent_mut(range.start);
        for (block, record) in blocks.zip(records) {
            extent.records.replace(block, count, record);
        }
    }

    /// Removes the records in `range` and adds them to `taken`.
    pub fn take_records(&mut self, range: Range<usize>, taken: &mut Vec<Record>) {
        let (size, count) = (self.block_size, EXTENT / self.block_size);
        for (&start, extent) in self.extents.range_mut(extent_of(range.start).start..range.end) {
            let blocks = (range.start.max(start) - start) / size..(range.end - start).min(EXTENT) / size;
            if !extent.records.is_empty() {
                taken.extend(blocks.rev().filter_map(|block| extent.records.replace(block, count, None)));
            }
            if extent.records.is_empty() {
                extent.records = Default::default();
            }
        }
    }

    /// The offsets of the blocks in `range` that have a record.
    pub fn stored_blocks(&self, range: Range<usize>) -> impl Iterator<Item = usize> {
        let size = self.block_size;
        self.extents.range(extent_of(range.start).start..range.end).flat_map(move |(&start, extent)| {
            let offsets = (range.start.max(start)..range.end.min(start + EXTENT)).step_by(size);
            offsets.filter(move |offset| extent.records.get((offset - start) / size).is_some())
        })
    }

    fn blocks(&self, range: &Range<usize>) -> Range<usize> {
        let first = range.start % EXTENT / self.block_size;
        first..first + range.len() / self.block_size
    }
}
