//! Which blocks of a region are in the store.

use std::ops::Range;

use crate::base::small_map::SmallMap;
use crate::base::{EXTENT, extent_of};
use crate::store::Handle;

/// A list this short is kept as it is; a longer one would be larger than a full array's half.
const MOST_SPARSE: usize = 128;

pub struct Handles {
    block_size: usize,
    extents: SmallMap<usize, Blocks>,
}

impl Handles {
    pub fn new(block_size: usize) -> Self {
        Self { block_size, extents: SmallMap::default() }
    }

    /// The handle of each block in `range`, which lies within one extent.
    pub fn get(&self, range: Range<usize>) -> Vec<Option<Handle>> {
        let mut handles = vec![None; range.len() / self.block_size];
        self.read(range, &mut handles);
        handles
    }

    /// As `get`, into `handles`.
    pub fn read(&self, range: Range<usize>, handles: &mut [Option<Handle>]) {
        let extent = self.extents.get(&extent_of(range.start).start);
        for (handle, block) in handles.iter_mut().zip(self.numbers(&range)) {
            *handle = extent.and_then(|extent| extent.get(block));
        }
    }

    /// The handle of the block at `offset`.
    pub fn at(&self, offset: usize) -> Option<Handle> {
        self.extents.get(&extent_of(offset).start)?.get(offset % EXTENT / self.block_size)
    }

    /// Sets the handle of each block in `range`, which lies within one extent.
    pub fn set(&mut self, range: Range<usize>, handles: impl Iterator<Item = Option<Handle>>) {
        let blocks = self.numbers(&range);
        let count = EXTENT / self.block_size;
        let extent = self.extents.or_default(extent_of(range.start).start);
        for (block, handle) in blocks.zip(handles) {
            extent.replace(block, count, handle);
        }
        if extent.is_empty() {
            self.extents.remove(&extent_of(range.start).start);
        }
    }

    /// Removes the handles in `range` and adds them to `taken`.
    pub fn take(&mut self, range: Range<usize>, taken: &mut Vec<Handle>) {
        let size = self.block_size;
        let count = EXTENT / size;
        let extents = self.extents.range(extent_of(range.start).start..range.end);
        let starts: Vec<_> = extents.map(|(&start, _)| start).collect();
        for start in starts {
            let extent = self.extents.get_mut(&start).expect("it has just been listed");
            let blocks = (range.start.max(start) - start) / size..(range.end - start).min(EXTENT) / size;
            taken.extend(blocks.rev().filter_map(|block| extent.replace(block, count, None)));
            if extent.is_empty() {
                self.extents.remove(&start);
            }
        }
    }

    /// The blocks in `range` that have a handle, by offset.
    pub fn entries(&self, range: Range<usize>) -> impl Iterator<Item = (usize, Handle)> {
        let size = self.block_size;
        self.extents.range(extent_of(range.start).start..range.end).flat_map(move |(&start, extent)| {
            let offsets = (range.start.max(start)..range.end.min(start + EXTENT)).step_by(size);
            offsets.filter_map(move |offset| Some((offset, extent.get((offset - start) / size)?)))
        })
    }

    pub fn offsets_in(&self, range: Range<usize>) -> impl Iterator<Item = usize> {
        self.entries(range).map(|(offset, _)| offset)
    }

    pub fn is_empty(&self) -> bool {
        self.extents.is_empty()
    }

    pub fn any_in(&self, range: Range<usize>) -> bool {
        self.offsets_in(range).next().is_some()
    }

    fn numbers(&self, range: &Range<usize>) -> Range<usize> {
        let first = range.start % EXTENT / self.block_size;
        first..first + range.len() / self.block_size
    }
}

/// The handles of one extent.
enum Blocks {
    Sparse(Vec<(u16, Handle)>),
    Full(Box<[Option<Handle>]>),
}

impl Default for Blocks {
    fn default() -> Self {
        Self::Sparse(Vec::new())
    }
}

impl Blocks {
    fn get(&self, block: usize) -> Option<Handle> {
        match self {
            Self::Sparse(list) => find(list, block).ok().map(|at| list[at].1),
            Self::Full(all) => all[block],
        }
    }

    /// Sets the handle of one of `blocks` blocks and returns the old one.
    fn replace(&mut self, block: usize, blocks: usize, new: Option<Handle>) -> Option<Handle> {
        let list = match self {
            Self::Full(all) => return std::mem::replace(&mut all[block], new),
            Self::Sparse(list) => list,
        };
        match (find(list, block), new) {
            (Ok(at), Some(new)) => return Some(std::mem::replace(&mut list[at].1, new)),
            (Ok(at), None) => return Some(list.remove(at).1),
            (Err(_), None) => {}
            (Err(at), Some(new)) if list.len() < MOST_SPARSE.min(blocks / 2) => {
                list.insert(at, (block as u16, new))
            }
            (Err(_), Some(_)) => {
                let mut all = vec![None; blocks];
                list.iter().for_each(|&(block, handle)| all[usize::from(block)] = Some(handle));
                all[block] = new;
                *self = Self::Full(all.into());
            }
        }
        None
    }

    fn is_empty(&self) -> bool {
        match self {
            Self::Sparse(list) => list.is_empty(),
            Self::Full(all) => all.iter().all(Option::is_none),
        }
    }
}

fn find(list: &[(u16, Handle)], block: usize) -> Result<usize, usize> {
    list.binary_search_by_key(&block, |&(block, _)| block.into())
}
