//! What is known of an extent, resident or not. Only extents that were touched have an entry.

use swapfile::Record;

/// A list this short is kept as it is; a longer one would be larger than a full array's half.
const MOST_SPARSE: usize = 128;

#[derive(Debug, Default)]
pub struct Extent {
    pub(super) records: Records,
    /// The bytes of its units.
    pub resident: usize,
    /// A large transfer failed here, so from now on pages come one at a time.
    pub careful: bool,
    /// Small pages were mapped here, and their page table would split a huge page.
    pub has_page_table: bool,
    /// It was loaded whole for being dense while memory was short.
    pub promoted: bool,
    /// How often it was evicted whole to find out whether all of it is needed.
    pub demotions: u8,
    /// The region's count of missed bytes when this extent's tally began, and the tally.
    pub(super) misses: (usize, usize),
    /// How many extents the region had loaded whole when this one last came in, and last left whole.
    pub(super) came: u64,
    pub(super) left: u64,
    /// The last stream to pass, when it did, and whether its pages went to the policy.
    pub(super) pass: Option<(u32, u64, bool)>,
}

/// The swap records of an extent's blocks.
#[derive(Debug)]
pub(super) enum Records {
    Sparse(Vec<(u16, Record)>),
    Full(Box<[Option<Record>]>),
}

impl Default for Records {
    fn default() -> Self {
        Self::Sparse(Vec::new())
    }
}

impl Records {
    pub(super) fn get(&self, block: usize) -> Option<Record> {
        match self {
            Self::Sparse(list) => find(list, block).ok().map(|at| list[at].1),
            Self::Full(all) => all[block],
        }
    }

    /// Sets the record of one of `blocks` blocks and returns the old one.
    pub(super) fn replace(&mut self, block: usize, blocks: usize, new: Option<Record>) -> Option<Record> {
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
                list.iter().for_each(|&(block, record)| all[usize::from(block)] = Some(record));
                all[block] = new;
                *self = Self::Full(all.into());
            }
        }
        None
    }

    pub(super) fn is_empty(&self) -> bool {
        match self {
            Self::Sparse(list) => list.is_empty(),
            Self::Full(all) => all.iter().all(Option::is_none),
        }
    }
}

fn find(list: &[(u16, Record)], block: usize) -> Result<usize, usize> {
    list.binary_search_by_key(&block, |&(block, _)| block.into())
}
