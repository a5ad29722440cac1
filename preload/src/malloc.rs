//! The `malloc` family. Small requests go to the allocator that the program would have had.

use std::ffi::c_void;
use std::ops::Range;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use pagetide::bounce::Hidden;
use pagetide::internals::{LEAST_THRESHOLD, defer_cancellation, is_inside, is_paged, report, reset_access};

use crate::paging::Paging;
use crate::process::{self, sheltered, with_paging};
use crate::settings::{self, process_name};
use crate::{fork, mlock, own_heap};

pub type Block = *mut c_void;
type Malloc = unsafe extern "C" fn(usize) -> Block;
type Free = unsafe extern "C" fn(Block);
type UsableSize = unsafe extern "C" fn(Block) -> usize;

static MALLOC: Hidden = Hidden::new("malloc\0");
static FREE: Hidden = Hidden::new("free\0");
static USABLE_SIZE: Hidden = Hidden::new("malloc_usable_size\0");

/// A request that might be paged has reached us.
static ASKED: AtomicBool = AtomicBool::new(false);

fn pages(size: usize) -> bool {
    ASKED.store(true, Relaxed);
    !is_inside()
        && !mlock::LOCKS_FUTURE.load(Relaxed)
        && settings::get().is_some_and(|settings| size >= settings.threshold)
}

/// Sets `errno` if there is no block.
fn granted(block: Option<NonNull<u8>>) -> Block {
    if block.is_none() {
        Errno::ENOMEM.set();
    }
    block.map_or(null_mut(), |block| block.as_ptr().cast())
}

/// `None` if the request is for the other allocator, which also knows what to do with a bad alignment.
#[inline]
pub fn allocate(size: usize, alignment: usize, zeroed: bool) -> Option<Block> {
    if own_heap::serves_this_thread() {
        return Some(own_heap::allocate(size, alignment.checked_next_power_of_two()?));
    }
    (size >= LEAST_THRESHOLD).then(|| allocate_paged(size, alignment, zeroed))?
}

#[inline(never)]
fn allocate_paged(size: usize, alignment: usize, zeroed: bool) -> Option<Block> {
    let alignment = alignment.checked_next_power_of_two()?;
    defer_cancellation(|| pages(size)).then_some(())?;
    let attempt = || {
        // Another library's constructor may get here before ours has run.
        fork::watch();
        let paging = process::current()?.start(&[]);
        Some(paging.and_then(|paging| paging.heap.allocate(size, alignment, zeroed)))
    };
    sheltered(attempt).map(granted)
}

fn addresses(paging: &Paging, block: Block) -> Range<usize> {
    paging.heap.block_around(block.cast()).unwrap_or_default()
}

pub fn paged_size(block: Block) -> usize {
    with_paging(|paging| addresses(paging, block).end.saturating_sub(block as usize)).unwrap_or(0)
}

/// # Safety
/// As for `free`.
#[inline(never)]
pub unsafe fn free_paged(block: Block) {
    with_paging(|paging| {
        paging.pins().unpin(addresses(paging, block));
        // SAFETY: the caller is done with the block.
        unsafe { paging.heap.free(block.cast()) }
    });
}

/// # Safety
/// As for `realloc`.
#[inline(never)]
pub unsafe fn reallocate_paged(old: Block, size: usize) -> Block {
    // SAFETY: the caller vouches for the block.
    defer_cancellation(|| unsafe {
        if size == 0 {
            free_paged(old);
            return null_mut();
        }
        let in_place =
            pages(size).then(|| with_paging(|paging| resize(paging, old, size))).flatten().flatten();
        in_place.map_or_else(|| copy_and_free(old, size), |new| new.as_ptr().cast())
    })
}

/// Resizes a block within paged memory. What was locked stays so, as under `mremap`.
unsafe fn resize(paging: &Paging, old: Block, size: usize) -> Option<NonNull<u8>> {
    if paging.heap.keeps_length(old.cast(), size) {
        return NonNull::new(old.cast());
    }
    let locked = paging.pins().unpin(addresses(paging, old));
    locked.iter().for_each(mlock::kernel_unlock);
    // SAFETY: the caller vouches for the block.
    let resized = unsafe { paging.heap.resize(old.cast(), size, 1, false) };
    let new = resized.map_or(old, |new| new.as_ptr().cast());
    let (moved, end) =
        (|at: usize| at.wrapping_sub(old as usize).wrapping_add(new as usize), addresses(paging, new).end);
    for pages in locked.iter().map(|pages| moved(pages.start)..moved(pages.end).min(end)) {
        let _ = (!pages.is_empty()).then(|| mlock::lock(paging, pages));
    }
    resized
}

/// For a block that is to leave paged memory, or has pages that the kernel will not move.
unsafe fn copy_and_free(old: Block, size: usize) -> Block {
    // SAFETY: the caller vouches for the block, and the other allocator's `malloc` has this signature.
    unsafe {
        let unpaged = || std::mem::transmute::<Block, Malloc>(MALLOC.address())(size);
        let new = allocate(size, 1, false).unwrap_or_else(unpaged);
        if !new.is_null() {
            with_paging(|paging| reset_access(&addresses(paging, old)));
            new.copy_from_nonoverlapping(old, size.min(paged_size(old)));
            free_paged(old);
        }
        new
    }
}

/// `realloc` of a block that is not paged. `system` is the other allocator's.
#[inline]
unsafe fn reallocate_unpaged(old: Block, size: usize, system: impl Fn() -> Block) -> Block {
    // SAFETY: the caller vouches for the block.
    unsafe {
        if own_heap::holds(old) {
            return own_heap::reallocate(old, size);
        }
        let Some(new) = allocate(size, 1, false) else { return system() };
        if !new.is_null() && !old.is_null() {
            let len = std::mem::transmute::<Block, UsableSize>(USABLE_SIZE.address())(old);
            new.copy_from_nonoverlapping(old, len.min(size));
            std::mem::transmute::<Block, Free>(FREE.address())(old);
        }
        new
    }
}

pagetide::__stand_in! { next;
    // A paged block starts at a page and is whole pages long.
    fn malloc | valloc | pvalloc(size: usize) -> Block {
        allocate(size, 1, false).unwrap_or_else(|| next(size))
    }
    fn calloc(count: usize, size: usize) -> Block {
        count.checked_mul(size).and_then(|len| allocate(len, 1, true)).unwrap_or_else(|| next(count, size))
    }
    fn memalign | aligned_alloc(alignment: usize, size: usize) -> Block {
        allocate(size, alignment, false).unwrap_or_else(|| next(alignment, size))
    }
    fn posix_memalign(result: *mut Block, alignment: usize, size: usize) -> i32 {
        let is_valid = alignment.is_power_of_two() && alignment >= size_of::<Block>();
        match is_valid.then(|| allocate(size, alignment, false)).flatten() {
            None => next(result, alignment, size),
            Some(block) if block.is_null() => libc::ENOMEM,
            Some(block) => {
                *result = block;
                0
            }
        }
    }
    // glibc's `reallocarray` calls this.
    fn realloc(old: Block, size: usize) -> Block {
        if is_paged(old) { reallocate_paged(old, size) } else { reallocate_unpaged(old, size, || next(old, size)) }
    }
    fn __libc_realloc(old: Block, size: usize) -> Block {
        if is_paged(old) { reallocate_paged(old, size) } else { next(old, size) }
    }
    fn free | __libc_free(block: Block) -> () {
        if is_paged(block) {
            free_paged(block)
        } else if own_heap::holds(block) {
            own_heap::free(block)
        } else {
            next(block)
        }
    }
    fn malloc_usable_size(block: Block) -> usize {
        if is_paged(block) { paged_size(block) } else { next(block) }
    }
}

/// Says so if the program's `malloc` is not ours. Comparing addresses would not do: a program that
/// only takes the function's address has a stub of its own.
pub fn check_for_rival() {
    MALLOC.look_up();
    FREE.look_up();
    USABLE_SIZE.look_up();
    // SAFETY: whoever defines these two gives them their usual meaning.
    unsafe {
        let malloc =
            std::mem::transmute::<Block, Malloc>(libc::dlsym(libc::RTLD_DEFAULT, c"malloc".as_ptr()));
        let free = std::mem::transmute::<Block, Free>(libc::dlsym(libc::RTLD_DEFAULT, c"free".as_ptr()));
        free(malloc(LEAST_THRESHOLD));
    }
    if !ASKED.load(Relaxed) {
        let remedy = "build it to use the system's allocator";
        report(format_args!(
            "{} has a malloc of its own, so it runs without a budget; {remedy}",
            process_name()
        ));
    }
}
