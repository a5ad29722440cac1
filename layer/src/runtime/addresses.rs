//! Where the layer's own memory lies: never at an address that the program has had.
//!
//! A program may unmap part of its memory and later take it back with `MAP_FIXED`, which replaces whatever is
//! there. The kernel would put our next mapping in just such a hole. So we choose our own addresses, from a
//! window that the kernel comes to last, and cede for good any part of it that the program gets.
//!
//! The window is not reserved, as that would count against `ulimit -v`. Once a program has ceded us out of it,
//! which takes some 40 TiB of mappings, the kernel chooses for us.

use std::ops::Range;
use std::sync::OnceLock;

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_FIXED_NOREPLACE, MAP_NORESERVE, MAP_PRIVATE};
use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, MREMAP_MAYMOVE};
use pagetide::internals::lock::{Mutex, MutexGuard};
use pagetide::internals::lock_order::{LAYER_HEAP_ADDRESSES, LAYER_MAPPINGS};
use pagetide::internals::within;
use rangemap::RangeSet;

use super::image::Image;
use crate::arch::{PAGE, WINDOW};
use crate::kernel::{Answer, Call, call, error};

const GIB: usize = 1 << 30;
const LARGEST_HEAP: usize = 64 * GIB;
/// What one page table maps.
const PAGE_TABLE_SPAN: usize = PAGE / size_of::<usize>() * PAGE;

/// Whoever has this lock may allocate.
#[unsafe(link_section = ".data.written")]
static MAPPINGS: Mutex<Option<Mappings>, LAYER_MAPPINGS> = Mutex::new(None);
/// It is taken only under the heap's lock or the one above, so it is free at a fork.
#[unsafe(link_section = ".data.written")]
static HEAP: Mutex<Option<Heap>, LAYER_HEAP_ADDRESSES> = Mutex::new(None);

/// The one mapping of ours that has to be near the program, outside the window.
static OUTPOST: OnceLock<Option<Range<usize>>> = OnceLock::new();

pub struct Mappings {
    used: RangeSet<usize>,
    free: RangeSet<usize>,
}

/// The heap cannot keep its record in a set, which would allocate.
struct Heap {
    used: Range<usize>,
    ceiling: usize,
}

/// The heap grows up from here, and the other mappings down. So a small process needs one page table for its heap and
/// its stack, and every fork copies that. It is as random as the place of this library.
fn origin() -> usize {
    let offset = Image::own().addresses().start / PAGE * PAGE_TABLE_SPAN % (WINDOW.len() / 2);
    WINDOW.end - LARGEST_HEAP - offset - PAGE_TABLE_SPAN / 2
}

fn overlaps(one: &Range<usize>, other: &Range<usize>) -> bool {
    one.start.max(other.start) < one.end.min(other.end)
}

fn pages(start: usize, len: usize) -> Range<usize> {
    start..start.saturating_add(len.div_ceil(PAGE).saturating_mul(PAGE))
}

fn with_heap<T>(work: impl FnOnce(&mut Heap) -> T) -> T {
    let start = origin();
    work(HEAP.lock().get_or_insert(Heap { used: start..start, ceiling: WINDOW.end }))
}

fn with_mappings<T>(work: impl FnOnce(&mut Mappings) -> T) -> T {
    let new = || Mappings { used: RangeSet::new(), free: RangeSet::from_iter(Some(WINDOW.start..origin())) };
    work(MAPPINGS.lock().get_or_insert_with(new))
}

impl Mappings {
    /// Takes the highest free place, as the kernel would, so that neighbours join.
    fn take(&mut self, len: usize) -> Option<Range<usize>> {
        let len = pages(0, len).len();
        let end = self.free.iter().rev().find(|free| free.len() >= len && len > 0)?.end;
        self.free.remove(end - len..end);
        self.used.insert(end - len..end);
        Some(end - len..end)
    }

    fn release(&mut self, range: Range<usize>) {
        for part in Vec::from_iter(self.used.overlapping(&range).map(|used| within(used, &range))) {
            self.used.remove(part.clone());
            self.free.insert(part);
        }
    }
}

/// An `mmap` that leaves the place to us.
fn map_anywhere(call: Call) -> Answer {
    let [_, len, _, flags, ..] = call.args;
    while let Some(place) = with_mappings(|mappings| mappings.take(len)) {
        // SAFETY: nothing is replaced.
        match unsafe { call.with(0, place.start).with(3, flags | MAP_FIXED_NOREPLACE as usize).make() } {
            // The kernel has just given the place to the program, which has yet to tell us.
            Err(refusal) if refusal == error(libc::EEXIST) => {
                with_mappings(|mappings| mappings.used.remove(place))
            }
            Err(refusal) => {
                with_mappings(|mappings| mappings.release(place));
                return Err(refusal);
            }
            Ok(start) => return Ok(start),
        }
    }
    // SAFETY: nothing is replaced.
    unsafe { call.make() }
}

/// Makes one of the layer's own calls, and chooses the address if it maps memory.
///
/// # Safety
/// As for [`Call::make`].
pub unsafe fn make(call: Call) -> Answer {
    let [start, len, new_len, flags, ..] = call.args;
    let has = |flag: i32| flags as i32 & flag != 0;
    let vacated = |answer| {
        with_mappings(|mappings| mappings.release(pages(start, len)));
        Ok(answer)
    };
    // SAFETY: the caller vouches for the call, and a place that is chosen here is empty.
    unsafe {
        match call.number {
            libc::SYS_mmap if !has(MAP_FIXED | MAP_FIXED_NOREPLACE) => map_anywhere(call),
            libc::SYS_munmap => vacated(call.make()?),
            libc::SYS_mremap if has(MREMAP_MAYMOVE) && !has(MREMAP_FIXED) => {
                let empty = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
                let place = map_anywhere(call!(SYS_mmap, 0, new_len, libc::PROT_NONE, empty, usize::MAX))?;
                let moved = make(call.with(3, flags | MREMAP_FIXED as usize).with(4, place));
                if moved.is_err() {
                    let _ = make(call!(SYS_munmap, place, new_len));
                }
                moved
            }
            libc::SYS_mremap if has(MREMAP_FIXED) && !has(MREMAP_DONTUNMAP) => vacated(call.make()?),
            _ => call.make(),
        }
    }
}

/// Maps `len` more bytes for the heap, whose lock the caller has.
pub fn grow_heap(len: usize) -> Answer {
    let prot = libc::PROT_READ | libc::PROT_WRITE;
    let flags = MAP_PRIVATE | MAP_ANONYMOUS;
    // SAFETY: nothing is replaced.
    let map =
        |start: usize, how: i32| unsafe { call!(SYS_mmap, start, len, prot, flags | how, usize::MAX).make() };
    let in_window = with_heap(|heap| {
        if heap.ceiling.saturating_sub(heap.used.end) < len {
            return None;
        }
        let start = map(heap.used.end, MAP_FIXED_NOREPLACE).ok()?;
        heap.used.end += len;
        Some(start)
    });
    in_window.map_or_else(|| map(0, 0), Ok)
}

/// # Safety
/// The range must be the heap's, and not be in use.
pub unsafe fn shrink_heap(range: Range<usize>) -> Result<(), isize> {
    // SAFETY: the caller gives the range up.
    unsafe { call!(SYS_munmap, range.start, range.len()).make() }?;
    with_heap(|heap| {
        if heap.used.end == range.end {
            heap.used.end = range.start;
        }
    });
    Ok(())
}

/// Reserves `place` the first time, if it is free. The program must not be changing its mappings.
pub fn outpost(place: Range<usize>) -> Option<Range<usize>> {
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    let map = call!(SYS_mmap, place.start, place.len(), libc::PROT_NONE, flags, usize::MAX);
    // SAFETY: nothing is replaced.
    OUTPOST.get_or_init(|| unsafe { map.make() }.ok().map(|_| place)).clone()
}

/// Leaves all of `range` to the program for good, but for the parts that we use, which are returned.
pub fn cede(range: &Range<usize>) -> Vec<Range<usize>> {
    let outpost = OUTPOST.get().and_then(Option::as_ref);
    if !overlaps(range, &WINDOW) && !outpost.is_some_and(|outpost| overlaps(range, outpost)) {
        return Vec::new();
    }
    with_mappings(|mappings| {
        let heap = with_heap(|heap| {
            if range.end > heap.used.start && range.start < WINDOW.end {
                heap.ceiling = heap.ceiling.min(range.start);
            }
            heap.used.clone()
        });
        mappings.free.remove(range.clone());
        let used = mappings.used.overlapping(range).chain([&heap]).chain(outpost);
        used.filter(|used| overlaps(used, range)).map(|used| within(used, range)).collect()
    })
}

/// Keeps the record whole across a fork. This comes before the heap's lock.
pub fn freeze() -> MutexGuard<'static, Option<Mappings>, LAYER_MAPPINGS> {
    MAPPINGS.lock()
}
