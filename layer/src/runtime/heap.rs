//! The layer's own memory, which is never paged.

use std::alloc::{GlobalAlloc, Layout};
use std::io::{self, Cursor, Write};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use dlmalloc::{Allocator, Dlmalloc};
use pagetide::internals::lock::{Mutex, MutexGuard};
use pagetide::internals::lock_order::LAYER_HEAP;
use pagetide::internals::{Attempt, REPORTER, claim_last_words, limit_behind};

use super::addresses;

#[unsafe(link_section = ".data.written")]
static HEAP: Mutex<Dlmalloc<Source>, LAYER_HEAP> = Mutex::new(Dlmalloc::new_with_allocator(Source));

/// The errno with which the kernel last refused the heap more pages.
static REFUSAL: AtomicI32 = AtomicI32::new(0);

/// Keeps the heap whole across a fork. Nothing may be allocated or freed meanwhile.
pub fn freeze() -> MutexGuard<'static, Dlmalloc<Source>, LAYER_HEAP> {
    HEAP.lock()
}

/// Where dlmalloc gets its pages.
pub struct Source;

// SAFETY: each range that is handed out is freshly mapped, and stays so until dlmalloc gives it back.
unsafe impl Allocator for Source {
    fn alloc(&self, len: usize) -> (*mut u8, usize, u32) {
        let grown = addresses::grow_heap(len).inspect_err(|&error| REFUSAL.store(-error as i32, Relaxed));
        grown.map_or((std::ptr::null_mut(), 0, 0), |start| (start as *mut u8, len, 0))
    }

    fn remap(&self, _: *mut u8, _: usize, _: usize, _: bool) -> *mut u8 {
        std::ptr::null_mut()
    }

    fn free_part(&self, start: *mut u8, old_len: usize, new_len: usize) -> bool {
        // SAFETY: dlmalloc has no block there.
        unsafe { addresses::shrink_heap(start as usize + new_len..start as usize + old_len) }.is_ok()
    }

    fn free(&self, start: *mut u8, len: usize) -> bool {
        self.free_part(start, len, 0)
    }

    fn can_release_part(&self, _: u32) -> bool {
        true
    }

    fn allocates_zeros(&self) -> bool {
        true
    }

    fn page_size(&self) -> usize {
        crate::arch::PAGE
    }
}

struct Heap;

#[global_allocator]
static ALLOCATOR: Heap = Heap;

fn or_give_up(block: *mut u8) -> *mut u8 {
    if block.is_null() {
        give_up();
    }
    block
}

#[cold]
fn give_up() -> ! {
    claim_last_words();
    let remedy = limit_behind(Attempt::Mapping, &io::Error::from_raw_os_error(REFUSAL.load(Relaxed)));
    let mut line = Cursor::new([0; 256]);
    let _ = writeln!(line, "pagetide: cannot map the pager's tables: {remedy}; ending the process");
    let line = str::from_utf8(&line.get_ref()[..line.position() as usize]);
    if let (Some(print), Ok(line)) = (REPORTER.get(), line) {
        print(line);
    }
    std::process::abort()
}

// SAFETY: dlmalloc keeps the contract.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is valid.
        let block = unsafe { HEAP.lock().malloc(layout.size(), layout.align()) };
        or_give_up(block)
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller vouches for the block.
        unsafe { HEAP.lock().c_free(block) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block and the size.
        let block = unsafe { HEAP.lock().realloc(block, layout.size(), layout.align(), size) };
        or_give_up(block)
    }
}

// The standard library uses the system's allocator for a thread's name and destructors.
super::private! {
    fn malloc(size: usize) -> *mut u8 { HEAP.lock().malloc(size, 16) }
    fn calloc(count: usize, size: usize) -> *mut u8 { HEAP.lock().calloc(count.saturating_mul(size), 16) }
    fn realloc(block: *mut u8, size: usize) -> *mut u8 { HEAP.lock().c_realloc(block, size) }
    fn free(block: *mut u8) -> () { HEAP.lock().c_free(block) }
    fn posix_memalign(block: &mut *mut u8, alignment: usize, size: usize) -> i32 {
        *block = HEAP.lock().malloc(size, alignment);
        if block.is_null() { libc::ENOMEM } else { 0 }
    }
}
