//! The loaded objects: which one an address lies in, and its segments.

use std::ffi::{c_int, c_void};
use std::ops::Range;

use libc::{Elf64_Phdr, dl_phdr_info};

pub struct Object {
    base: usize,
    headers: &'static [Elf64_Phdr],
}

impl Object {
    /// The object that holds `address`, which must never be unloaded.
    pub fn around(address: *const c_void) -> Option<Self> {
        type Search = (usize, Option<Object>);
        unsafe extern "C" fn visit(info: *mut dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
            // SAFETY: the dynamic linker describes a loaded object, and passes our own pointer back.
            unsafe {
                let ((address, found), info) = (&mut *search.cast::<Search>(), &*info);
                let headers = std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into());
                *found = Some(Object { base: info.dlpi_addr as usize, headers })
                    .filter(|it| it.holds(*address as _));
                found.is_some().into()
            }
        }
        let mut search: Search = (address as usize, None);
        // SAFETY: `visit` expects a `Search`.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
        search.1
    }

    /// The addresses of the segments of one kind that have all of `flags`.
    pub fn segments(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<usize>> {
        let chosen = self.headers.iter().filter(move |it| it.p_type == kind && it.p_flags & flags == flags);
        chosen.map(|it| self.base + it.p_vaddr as usize..self.base + (it.p_vaddr + it.p_memsz) as usize)
    }

    pub fn holds(&self, address: *const c_void) -> bool {
        self.segments(libc::PT_LOAD, 0).any(|segment| segment.contains(&(address as usize)))
    }
}
