//! Which addresses belong to a heap. Asking takes no lock, so `free` and signal handlers can.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};

use crate::table::EXTENT;

/// Linux maps nothing higher unless it is asked to.
const ADDRESS_SPACE: usize = 1 << 48;
const LEAF_WORDS: usize = 512;
const LEAF_EXTENTS: usize = LEAF_WORDS * 64;
const LEAVES: usize = ADDRESS_SPACE / EXTENT / LEAF_EXTENTS;

/// One bit for each extent. A region shares none of its extents with other memory.
static MARKS: [OnceLock<Box<[AtomicU64; LEAF_WORDS]>>; LEAVES] = [const { OnceLock::new() }; LEAVES];

/// Whether `pointer` points into a block of any heap.
#[inline]
pub fn is_paged<T>(pointer: *const T) -> bool {
    let extent = pointer as usize / EXTENT;
    let leaf = MARKS.get(extent / LEAF_EXTENTS).and_then(OnceLock::get);
    leaf.is_some_and(|leaf| leaf[extent / 64 % LEAF_WORDS].load(Acquire) >> (extent % 64) & 1 == 1)
}

pub fn mark(addresses: Range<usize>, paged: bool) {
    for extent in addresses.start / EXTENT..addresses.end.div_ceil(EXTENT) {
        let leaf = MARKS[extent / LEAF_EXTENTS].get_or_init(|| Box::new([const { AtomicU64::new(0) }; _]));
        let (word, bit) = (&leaf[extent / 64 % LEAF_WORDS], 1 << (extent % 64));
        if paged {
            word.fetch_or(bit, Release);
        } else {
            word.fetch_and(!bit, Release);
        }
    }
}
