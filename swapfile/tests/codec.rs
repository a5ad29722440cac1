//! The codec runs for every miss and eviction, so it must not allocate.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use swapfile::{Compressor, decompress};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn only_the_first_block_allocates() {
    for size in [4 << 10, 64 << 10] {
        let counting = Vec::from_iter((0..size as u64 / 8).flat_map(u64::to_le_bytes));
        let integers = Vec::from_iter((0..size / 4).flat_map(|_| fastrand::u32(..1 << 20).to_le_bytes()));
        let text = Vec::from_iter("some text".bytes().cycle().take(size));
        let mut back = vec![0; size];
        let mut compressor = Compressor::default();
        compressor.compress(&back, size);

        let before = ALLOCATIONS.get();
        for block in [&counting, &integers, &text] {
            assert!(decompress(compressor.compress(block, size).unwrap(), &mut back));
            assert!(back == *block);
        }
        assert_eq!(ALLOCATIONS.get(), before);
    }
}
