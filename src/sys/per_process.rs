//! A static that a forked child starts without, so that it never finds its parent's locks taken.

use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use super::memory::{self, READ_WRITE, page_size};

pub struct PerProcess<T: 'static>(OnceLock<&'static AtomicPtr<T>>);

impl<T: Sync> PerProcess<T> {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// A signal handler may call this.
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: the pointer is null, or is one that `get_or_make` has leaked.
        unsafe { self.0.get()?.load(SeqCst).as_ref() }
    }

    pub fn get_or_make(&self, make: impl FnOnce() -> T) -> io::Result<&'static T> {
        if let Some(value) = self.get() {
            return Ok(value);
        }
        let place = self.0.get().copied().map_or_else(unforked_pointer, Ok)?;
        let new = Box::new(make());
        let _ = self.0.get_or_init(|| place).compare_exchange(
            std::ptr::null_mut(),
            Box::into_raw(new),
            SeqCst,
            SeqCst,
        );
        Ok(self.get().expect("it has just been set"))
    }
}

fn unforked_pointer<T>() -> io::Result<&'static AtomicPtr<T>> {
    // SAFETY: the page is new and is never unmapped, and zeros are a null pointer.
    unsafe {
        let page = memory::map(0, page_size(), READ_WRITE, memory::ANONYMOUS, -1)?;
        memory::advise(page, page_size(), libc::MADV_WIPEONFORK)?;
        Ok(AtomicPtr::from_ptr(page as *mut *mut T))
    }
}
