//! Large allocations in paged memory, for [`Allocator`](crate::Allocator) and the preload library.
//!
//! Blocks are carved from a few arenas, so that neighbours stream as one and freed memory is used again
//! without a fault. A large block is a region of its own, which can grow without being copied.
//!
//! The heap's one lock is never held across a call into the engine or a touch of paged memory, so a thread
//! that faults holds nothing that another needs.

mod addresses;
mod advice;
mod blocks;
pub mod fork;
mod holes;
mod mapping;
mod pins;
mod room;
pub mod worker;

use std::ops::Range;
use std::ptr::NonNull;

pub use addresses::is_paged;
use blocks::Blocks;
pub use mapping::reset_access;
use mapping::{Mapping, length_for};

use crate::api::pager::Pager;
use crate::base::EXTENT;
use crate::base::settings::Advice;
use crate::base::tuning::heap::{arena_len, largest_carved, most_spare};
use crate::sys::lock::{Mutex, MutexGuard};
use crate::sys::lock_order::HEAP_BLOCKS;
use crate::sys::memory::{page_size, pages_out_of_ram};
use crate::sys::process::address_limit;
use crate::sys::thread::Inside;

/// The size from which allocations are paged, unless the user chooses another.
pub const THRESHOLD: usize = 1 << 20;
/// What the pager's I/O threads and the heap's own table allocate is smaller than this.
pub const LEAST_THRESHOLD: usize = 64 << 10;

/// Carries out a heap's calls into the engine, on whichever thread has the pager's descriptors.
pub trait Runner: Sync {
    /// Returns once `job` has run.
    fn run(&self, job: &mut (dyn FnMut() + Send));
}

impl dyn Runner {
    /// Runs `job` and returns its result.
    pub fn call<T: Send>(&self, job: impl FnOnce() -> T + Send) -> T {
        let (mut job, mut result) = (Some(job), None);
        self.run(&mut || result = job.take().map(|job| job()));
        result.expect("a runner runs its job once")
    }
}

/// Runs each job on the thread that asks.
pub struct InPlace;

impl Runner for InPlace {
    fn run(&self, job: &mut (dyn FnMut() + Send)) {
        job();
    }
}

/// The blocks of one pager. It must not be used in a forked child.
pub struct Heap {
    pager: Pager,
    runner: &'static dyn Runner,
    blocks: Mutex<Blocks, HEAP_BLOCKS>,
}

impl Heap {
    /// A heap with no blocks.
    pub fn new(pager: Pager, runner: &'static dyn Runner) -> Self {
        Self { pager, runner, blocks: Mutex::default() }
    }

    /// The pager that serves the blocks.
    pub fn pager(&self) -> &Pager {
        &self.pager
    }

    fn blocks(&self) -> MutexGuard<'_, Blocks, HEAP_BLOCKS> {
        self.blocks.lock()
    }

    /// Runs `allocate` at a time when no fork is under way.
    fn between_forks<T: Send>(&self, allocate: impl FnOnce(&mut Blocks) -> T + Send) -> T {
        let mut blocks = self.blocks();
        if !blocks.may_be_forking {
            return allocate(&mut blocks);
        }
        drop(blocks);
        // The runner does nothing else during a fork.
        self.runner.call(|| {
            let mut blocks = self.blocks();
            blocks.may_be_forking = false;
            allocate(&mut blocks)
        })
    }

    /// `None` if there is no address space for it. `alignment` is a power of two.
    pub fn allocate(&self, size: usize, alignment: usize, zeroed: bool) -> Option<NonNull<u8>> {
        let is_small = size <= largest_carved(self.pager.budget()) && alignment <= EXTENT;
        let on_its_own = || {
            let len = length_for(size.checked_add(alignment.saturating_sub(EXTENT))?)?;
            let map = || {
                let region = self.make_room(len).then(|| self.pager.region(len).ok())??;
                Some(self.blocks().add(Mapping::new(region, false)))
            };
            Some(self.runner.call(map)?.next_multiple_of(alignment))
        };
        let start = is_small.then(|| self.carve(size, alignment, zeroed)).flatten().or_else(on_its_own)?;
        NonNull::new(start as *mut u8)
    }

    fn carve(&self, size: usize, alignment: usize, zeroed: bool) -> Option<usize> {
        let len = size.max(1).next_multiple_of(page_size());
        let carve = |blocks: &mut Blocks| {
            let block = blocks.holes.find(len, alignment)?;
            Some((block.start, blocks.carve(block.start, &block)))
        };
        let grow = || {
            // Another thread may have made an arena meanwhile.
            if let Some(carved) = carve(&mut self.blocks()) {
                return Some(carved);
            }
            let arena = arena_len(len, self.blocks().arena_bytes(), address_limit().is_some());
            let region =
                self.has_room(arena).then(|| self.pager.region_builder().build_arena(arena).ok())??;
            let (arena, mut blocks) = (Mapping::new(region, true), self.blocks());
            blocks.add(arena);
            carve(&mut blocks)
        };
        let (start, used) = self.between_forks(carve).or_else(|| self.runner.call(grow))?;
        used.iter().for_each(|pages| self.renew(pages, zeroed));
        Some(start)
    }

    /// Readies spare pages that have just been carved for their new owner.
    fn renew(&self, pages: &Range<usize>, zeroed: bool) {
        // Touching what has been evicted would read it back, and clearing what was never used would take RAM.
        let absent = pages_out_of_ram(pages.start, pages.len()).map_or(0, |absent| absent.len());
        if absent * page_size() > pages.len() / 2 {
            self.runner.call(|| self.discard_carved(pages));
        } else if zeroed {
            // SAFETY: the pages are readable and writable, and nobody else has them yet.
            unsafe { std::ptr::write_bytes(pages.start as *mut u8, 0, pages.len()) };
        }
    }

    /// Runs on the runner.
    fn discard_carved(&self, pages: &Range<usize>) {
        let (area, pages) = self.blocks().mapping_at(pages.start).locate(pages);
        let _inside = Inside::enter();
        self.pager.engine().discard(&area, pages);
    }

    /// Gives back the RAM and disk of all but `most` bytes of spare memory. Runs on the runner.
    fn trim(&self, most: usize) {
        let spare = self.blocks().holes.take_spare_beyond(most);
        self.release(spare);
    }

    /// Discards what was taken out of the holes, and puts it back. Runs on the runner.
    fn release(&self, spare: Vec<Range<usize>>) {
        for pages in spare {
            self.discard_carved(&pages);
            let mut blocks = self.blocks();
            blocks.holes.add(pages.clone(), false);
            let unused = blocks.remove_if_unused(pages.start);
            drop(blocks);
            drop(unused);
        }
    }

    /// Whether a new mapping of `len` bytes leaves the pager enough address space. Runs on the runner.
    fn has_room(&self, len: usize) -> bool {
        let paged = self.blocks().mapped_bytes().saturating_add(len);
        let fits = || room::has_room(len.saturating_add(room::margin(paged)));
        // A request that is hopeless must not have addresses set aside for it.
        address_limit().is_none()
            || fits() && self.pager.engine().parts().frames.reserve_addresses(paged).is_ok() && fits()
    }

    /// As `has_room`, but gives up arenas that are only spare, and explains a refusal.
    fn make_room(&self, len: usize) -> bool {
        if self.has_room(len) {
            return true;
        }
        self.trim(0);
        let (fits, paged) = (self.has_room(len), self.blocks().mapped_bytes().saturating_add(len));
        if !fits {
            room::explain(len, room::margin(paged) + self.pager.budget().min(paged));
        }
        fits
    }

    /// The addresses of the allocated block that `pointer` points into.
    pub fn block_around(&self, pointer: *const u8) -> Option<Range<usize>> {
        self.blocks().around(pointer as usize)
    }

    /// Frees the block that `pointer` points into, if there is one.
    ///
    /// # Safety
    /// Nobody may use the block again.
    pub unsafe fn free(&self, pointer: *mut u8) {
        let mut blocks = self.blocks();
        let Some(block) = blocks.around(pointer as usize) else { return };
        if blocks.mapping_at(block.start).is_arena {
            drop(blocks);
            return self.cut(block.start, block);
        }
        let mapping = blocks.remove(block.start);
        drop(blocks);
        self.runner.call(|| drop(mapping));
    }

    /// Frees `pages`, which are the end of the carved block at `start`, or all of it.
    fn cut(&self, start: usize, pages: Range<usize>) {
        // What cannot be made usable again stays allocated.
        if !mapping::reset_access(&pages) {
            return self.runner.call(|| self.discard_carved(&pages));
        }
        let (most, mut blocks) = (most_spare(self.pager.budget()), self.blocks());
        if blocks.has_advice {
            let (area, offsets) = blocks.mapping_at(start).locate(&pages);
            drop(blocks);
            self.runner.call(move || self.pager.engine().advise(&area, offsets, Advice::Normal));
            blocks = self.blocks();
        }
        blocks.cut(start, pages);
        if blocks.holes.spare_bytes() > most {
            drop(blocks);
            // Going further than is needed lets whole extents go at once.
            self.runner.call(|| self.trim(most / 4 * 3));
        }
    }

    /// Whether [`resize`](Self::resize) would leave the block as it is.
    pub fn keeps_length(&self, pointer: *const u8, size: usize) -> bool {
        let keeps = |block: Range<usize>| {
            let needed = size.checked_add(pointer as usize - block.start)?;
            Some((needed..=length_for(needed)?).contains(&block.len()))
        };
        self.block_around(pointer).and_then(keeps) == Some(true)
    }

    /// Makes room for `size` bytes from `pointer` on. What the block gains is zeros if `zeroed` is set.
    /// `alignment` is at most 2 MiB. After `None` the block is as it was.
    ///
    /// # Safety
    /// Nobody may use the block meanwhile, or its old addresses afterwards.
    pub unsafe fn resize(
        &self,
        pointer: *mut u8,
        size: usize,
        alignment: usize,
        zeroed: bool,
    ) -> Option<NonNull<u8>> {
        let (old, is_aligned) = (self.block_around(pointer)?, (pointer as usize).is_multiple_of(alignment));
        if is_aligned && self.keeps_length(pointer, size) {
            return NonNull::new(pointer);
        }
        let offset = pointer as usize - old.start;
        let len = length_for(size.checked_add(offset)?)?;
        if !self.blocks().mapping_at(old.start).is_arena {
            return NonNull::new((self.remap(old.start, len)? + offset) as *mut u8);
        }
        if is_aligned && self.resize_in_place(&old, len, zeroed) {
            return NonNull::new(pointer);
        }
        let new = self.allocate(len, alignment, zeroed)?;
        mapping::reset_access(&old);
        // SAFETY: both blocks are the caller's alone, and have this much.
        unsafe { new.as_ptr().copy_from_nonoverlapping(pointer, size.min(old.len())) };
        self.cut(old.start, old);
        Some(new)
    }

    fn resize_in_place(&self, block: &Range<usize>, len: usize, zeroed: bool) -> bool {
        if len < block.len() {
            self.cut(block.start, block.start + len..block.end);
            return true;
        }
        let gain = block.end..block.start.saturating_add(len);
        let grow = |blocks: &mut Blocks| blocks.holes.spans(&gain).then(|| blocks.carve(block.start, &gain));
        // A large block must leave while copying it is cheap.
        let used = (len <= largest_carved(self.pager.budget())).then(|| self.between_forks(grow)).flatten();
        used.map(|used| used.iter().for_each(|pages| self.renew(pages, zeroed))).is_some()
    }

    /// Resizes a block that has a mapping to itself, moving pages but copying none. Returns its start.
    fn remap(&self, start: usize, len: usize) -> Option<usize> {
        self.runner.call(|| {
            let capacity = self.blocks().mapping_at(start).region.capacity();
            (len <= capacity || self.make_room(len)).then_some(())?;
            let mut mapping = self.blocks().remove(start)?;
            let resized = mapping.resize(len);
            Some(self.blocks().add(mapping)).filter(|_| resized)
        })
    }
}
