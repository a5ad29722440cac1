//! The stacks on which all of the layer's code runs.
//!
//! Each is aligned to its size and ends with its thread's variables, so the stack pointer leads to those.

use std::cell::{Cell, UnsafeCell};
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use super::image::Image;
use super::{addresses, private};
use crate::arch::{self, PAGE, tls};
use crate::kernel::call;

const SIZE: usize = 256 << 10;
const GUARD: usize = PAGE;
const TRIMMING_FRAMES: usize = 1024;
const THREAD_LOCALS: usize = 512;

/// The top of a stack. All zeros is a valid one.
#[repr(C, align(64))]
pub struct Stack {
    thread_locals: UnsafeCell<[u8; THREAD_LOCALS]>,
    errno: Cell<i32>,
    /// The id of one of our own threads, until it ends.
    pub id: AtomicU32,
    /// The address of the state of the program's thread that uses this. Zero for one of our own.
    pub user: Cell<usize>,
}

// SAFETY: other threads use only `id`, once the stack's own has begun.
unsafe impl Sync for Stack {}

impl Stack {
    pub fn map() -> Result<&'static Self, isize> {
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
        // SAFETY: the calls change only what the first has mapped, and the top of that is zeros.
        unsafe {
            let start = addresses::make(call!(SYS_mmap, 0, 2 * SIZE, libc::PROT_NONE, flags, usize::MAX))?;
            let base = (start + SIZE) / SIZE * SIZE;
            let _ = addresses::make(call!(SYS_munmap, start, base - start));
            let _ = addresses::make(call!(SYS_munmap, base + SIZE, start + SIZE - base));
            let open = call!(SYS_mprotect, base + GUARD, SIZE - GUARD, libc::PROT_READ | libc::PROT_WRITE);
            if let Err(error) = open.make() {
                let _ = addresses::make(call!(SYS_munmap, base, SIZE));
                return Err(error);
            }
            let stack = Self::around(base);
            let (first, len) = Image::own().thread_locals();
            (&mut *stack.thread_locals.get())[..len][..first.len()].copy_from_slice(first);
            Ok(stack)
        }
    }

    unsafe fn around(address: usize) -> &'static Self {
        // SAFETY: the caller passes an address in a stack.
        unsafe { &*((address / SIZE * SIZE + SIZE - size_of::<Self>()) as *const Self) }
    }

    pub fn current() -> &'static Self {
        // SAFETY: the constructor changes to such a stack at once, and signals and threads begin on one.
        unsafe { Self::around(arch::stack::pointer()) }
    }

    /// Whether its thread is one of our own.
    pub fn is_helpers(&self) -> bool {
        self.id.load(SeqCst) != 0
    }

    /// The addresses for frames.
    pub fn room(&self) -> Range<usize> {
        let top = &raw const *self as usize;
        top / SIZE * SIZE + GUARD..top
    }

    /// Frees the pages of the frames that have returned. Only its own thread may call this.
    #[inline(never)]
    pub fn trim(&self) {
        // The frames that make the call come first.
        let end = (arch::stack::pointer() - TRIMMING_FRAMES) / PAGE * PAGE;
        let start = self.room().start;
        // SAFETY: nothing lives that far below the stack pointer.
        let _ = unsafe { call!(SYS_madvise, start, end - start, libc::MADV_DONTNEED).make() };
    }

    /// An address that can be neither read nor written.
    pub fn guard(&self) -> usize {
        self.room().start - GUARD
    }

    pub fn has(&self, pointer: usize) -> bool {
        (self.room().start - GUARD..=self.room().end).contains(&pointer)
    }

    /// # Safety
    /// No thread may be on the stack, or use this again.
    pub unsafe fn unmap(&self) {
        // SAFETY: the caller gives the stack up.
        let _ = unsafe { addresses::make(call!(SYS_munmap, self.room().start - GUARD, SIZE)) };
    }
}

private! {
    fn __errno_location() -> *mut i32 { Stack::current().errno.as_ptr() }
    fn __tls_get_addr(index: &tls::Index) -> *mut u8 { Stack::current().thread_locals.get().cast::<u8>().add(index.offset) }
}
