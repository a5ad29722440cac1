//! The `malloc` family. Small requests go to the allocator that the program would have had.

use std::ffi::c_void;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use pagetide::bounce::Hidden;
use pagetide::internals::{Heap, Inside, LEAST_THRESHOLD, is_inside, is_paged, report};

use crate::settings::{self, process_name};
use crate::{fork, process};

type Block = *mut c_void;
type Malloc = unsafe extern "C" fn(usize) -> Block;
type Free = unsafe extern "C" fn(Block);
type UsableSize = unsafe extern "C" fn(Block) -> usize;

static FREE: Hidden = Hidden::new("free\0");
static USABLE_SIZE: Hidden = Hidden::new("malloc_usable_size\0");

/// A request that might be paged has reached us.
static ASKED: AtomicBool = AtomicBool::new(false);

#[inline]
fn pages(size: usize) -> bool {
    size >= LEAST_THRESHOLD && {
        ASKED.store(true, Relaxed);
        !is_inside() && settings::get().is_some_and(|settings| size >= settings.threshold)
    }
}

/// Keeps `errno` as it was, unless there is no block.
fn granted(attempt: impl FnOnce() -> Option<NonNull<u8>>) -> Block {
    let errno = Errno::last_raw();
    let block = attempt();
    Errno::set_raw(if block.is_some() { errno } else { libc::ENOMEM });
    block.map_or(null_mut(), |block| block.as_ptr().cast())
}

/// `None` if the request is for the other allocator, which also knows what to do with a bad alignment.
#[inline]
fn allocate(size: usize, alignment: usize, zeroed: bool) -> Option<Block> {
    if !pages(size) {
        return None;
    }
    let alignment = alignment.checked_next_power_of_two()?;
    // Another library's constructor may get here before ours has run.
    fork::watch();
    let process = process::current()?;
    Some(granted(|| process.start(&[])?.heap.allocate(size, alignment, zeroed)))
}

fn heap() -> Option<&'static Heap> {
    process::paging().map(|paging| &paging.heap)
}

fn paged_size(block: Block) -> usize {
    heap().and_then(|heap| heap.block_around(block.cast())).map_or(0, |whole| whole.end - block as usize)
}

unsafe fn free_paged(block: Block) {
    let errno = Errno::last_raw();
    // SAFETY: the caller is done with the block.
    heap().inspect(|heap| unsafe { heap.free(block.cast()) });
    Errno::set_raw(errno);
}

unsafe fn reallocate(old: Block, size: usize, system: impl Fn(Block, usize) -> Block) -> Block {
    // SAFETY: the caller vouches for the block, and `is_paged` says whose it is.
    unsafe {
        if !is_paged(old) {
            let Some(new) = allocate(size, 1, false) else { return system(old, size) };
            if !new.is_null() && !old.is_null() {
                let len = std::mem::transmute::<Block, UsableSize>(USABLE_SIZE.address())(old);
                new.copy_from_nonoverlapping(old, len.min(size));
                std::mem::transmute::<Block, Free>(FREE.address())(old);
            }
            return new;
        }
        if pages(size) {
            return granted(|| heap()?.resize(old.cast(), size));
        }
        if size == 0 {
            free_paged(old);
            return null_mut();
        }
        let new = system(null_mut(), size);
        if !new.is_null() {
            new.copy_from_nonoverlapping(old, size.min(paged_size(old)));
            free_paged(old);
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
        reallocate(old, size, |old, size| next(old, size))
    }
    fn free(block: Block) -> () {
        if is_paged(block) { free_paged(block) } else { next(block) }
    }
    fn malloc_usable_size(block: Block) -> usize {
        if is_paged(block) { paged_size(block) } else { next(block) }
    }
}

/// Says so if the program's `malloc` is not ours. Comparing addresses would not do: a program that
/// only takes the function's address has a stub of its own.
pub fn check_for_rival() {
    let _inside = Inside::enter();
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
