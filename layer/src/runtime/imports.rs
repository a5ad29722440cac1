//! The few functions that the layer takes from the program's C library, and what the loader says of that library.

use std::ffi::c_char;

use crate::arch::PAGE;
use crate::arch::strings::{pagetide_memcmp, pagetide_memmove, pagetide_memset, pagetide_strlen};
use crate::arch::symbols::{entry_of, weak};
use crate::kernel::Call;

// A symbol that the standard library names would be required, and musl would refuse to start without it.
weak! {
    glibc_release: "gnu_get_libc_release",
    environment: "__environ",
    address_sanitizer: "__asan_init",
    tag_sanitizer: "__hwasan_init",
    leak_sanitizer: "__lsan_init",
    memory_sanitizer: "__msan_init",
    thread_sanitizer: "__tsan_init",
}

pub fn has_glibc() -> bool {
    glibc_release() != 0
}

/// The C library's `environ`. glibc has not set it by the time that the layer starts.
pub fn program_environment() -> Option<*mut *const c_char> {
    // SAFETY: the symbol names such a pointer.
    unsafe { (environment() as *const *mut *const c_char).as_ref() }.copied().filter(|list| !list.is_null())
}

/// Whether the runtime of a sanitizer that lays out memory for itself is exported.
pub fn has_sanitizer() -> bool {
    let starts = [address_sanitizer, tag_sanitizer, leak_sanitizer, memory_sanitizer, thread_sanitizer];
    starts.into_iter().any(|start| start() != 0)
}

/// Slow functions of our own, in the place of the imported ones.
///
/// A sanitizer replaces `memcpy` and the like with functions that crash until it has started, and the layer
/// starts before it. The compiler calls them from anywhere, so these stand in until the program is known.
pub struct StandIns([(*mut usize, usize); 6]);

impl StandIns {
    /// # Safety
    /// No other thread may be running the layer's code.
    pub unsafe fn install() -> Self {
        let mut swapped = Self([
            (entry_of!("memcpy"), pagetide_memmove as *const () as usize),
            (entry_of!("memmove"), pagetide_memmove as *const () as usize),
            (entry_of!("memset"), pagetide_memset as *const () as usize),
            (entry_of!("memcmp"), pagetide_memcmp as *const () as usize),
            (entry_of!("bcmp"), pagetide_memcmp as *const () as usize),
            (entry_of!("strlen"), pagetide_strlen as *const () as usize),
        ]);
        swapped.swap();
        swapped
    }

    /// The address of the program's `memcpy`.
    pub fn imported_memcpy(&self) -> usize {
        self.0[0].1
    }

    /// Puts the imported functions back.
    pub fn remove(mut self) {
        self.swap();
    }

    fn swap(&mut self) {
        let mut start = usize::MAX;
        let mut end = 0;
        for &(entry, _) in &self.0 {
            start = start.min(entry as usize / PAGE * PAGE);
            end = end.max(entry as usize + size_of::<usize>());
        }
        let protect = |prot: i32| {
            let call =
                Call { number: libc::SYS_mprotect, args: [start, end - start, prot as usize, 0, 0, 0] };
            // SAFETY: the pages are those that the loader has made read-only once it had filled them in.
            unsafe { call.make() }.is_ok()
        };
        if protect(libc::PROT_READ | libc::PROT_WRITE) {
            for (entry, function) in &mut self.0 {
                // SAFETY: each function does what the other does, and the entry is writable now.
                unsafe {
                    let old = entry.read_volatile();
                    entry.write_volatile(*function);
                    *function = old;
                }
            }
            protect(libc::PROT_READ);
        }
    }
}
