//! The segments of this library and of the program.

use std::ops::Range;

use libc::{Elf64_Ehdr, Elf64_Phdr};

use crate::arch::PAGE;
use crate::kernel::call;

/// It gets the count of the arguments, their list and the environment.
type Constructor = unsafe extern "C" fn(usize, usize, usize);

unsafe extern "C" {
    static __ehdr_start: Elf64_Ehdr;
    static __init_array_start: Constructor;
    static __init_array_end: Constructor;
}

/// A loaded object.
pub struct Image {
    segments: &'static [Elf64_Phdr],
    bias: usize,
}

impl Image {
    pub fn own() -> Self {
        // SAFETY: the linker defines the symbol, and the first segment has both kinds of header.
        unsafe {
            let bias = &raw const __ehdr_start as usize;
            let first = (bias + __ehdr_start.e_phoff as usize) as *const Elf64_Phdr;
            Self { segments: std::slice::from_raw_parts(first, __ehdr_start.e_phnum.into()), bias }
        }
    }

    /// # Safety
    /// These must be the program's headers, as its auxiliary vector gives them.
    pub unsafe fn of_program(address: usize, count: usize) -> Option<Self> {
        // A static program need not have its headers mapped. The kernel then gives an address at which nothing is.
        let page = address / PAGE * PAGE;
        // SAFETY: the call changes nothing.
        unsafe { call!(SYS_msync, page, PAGE, libc::MS_ASYNC).make() }.ok()?;
        // SAFETY: the caller vouches for the headers, which stay mapped.
        let segments = unsafe { std::slice::from_raw_parts(address as *const Elf64_Phdr, count) };
        let own = segments.iter().find(|segment| segment.p_type == libc::PT_PHDR);
        let bias = own.map(|own| address.wrapping_sub(own.p_vaddr as usize)).or_else(|| {
            // SAFETY: the page is mapped.
            let starts_file = unsafe { *(page as *const [u8; 4]) } == *b"\x7fELF";
            let first = segments.iter().find(|it| it.p_type == libc::PT_LOAD && it.p_offset == 0)?;
            starts_file.then(|| page.wrapping_sub(first.p_vaddr as usize))
        })?;
        Some(Self { segments, bias })
    }

    /// Runs this library's constructors but for `own`, as a loader would have.
    ///
    /// # Safety
    /// No loader may have done so.
    pub unsafe fn construct_own_but(own: usize) {
        // SAFETY: the linker has put a list of such functions between the two symbols.
        unsafe {
            let first = &raw const __init_array_start;
            let count = (&raw const __init_array_end).offset_from_unsigned(first);
            for &constructor in std::slice::from_raw_parts(first, count) {
                if constructor as usize != own {
                    constructor(0, 0, 0);
                }
            }
        }
    }

    pub fn loaded(&self) -> impl Iterator<Item = &Elf64_Phdr> {
        self.segments.iter().filter(|segment| segment.p_type == libc::PT_LOAD)
    }

    fn address(&self, offset: u64) -> usize {
        self.bias.wrapping_add(offset as usize)
    }

    pub fn addresses(&self) -> Range<usize> {
        let start = self.loaded().map(|segment| segment.p_vaddr).min();
        let end = self.loaded().map(|segment| segment.p_vaddr + segment.p_memsz).max();
        self.address(start.unwrap_or(0))..self.address(end.unwrap_or(0))
    }

    /// The names of the symbols that it exports or imports, each with a zero at its end.
    pub fn symbol_names(&self) -> Option<&'static [u8]> {
        const DT_STRTAB: usize = 5;
        const DT_STRSZ: usize = 10;
        let table = self.segments.iter().find(|segment| segment.p_type == libc::PT_DYNAMIC)?;
        let count = table.p_memsz as usize / size_of::<[usize; 2]>();
        // SAFETY: the segment lies within a loaded one.
        let entries =
            unsafe { std::slice::from_raw_parts(self.address(table.p_vaddr) as *const [usize; 2], count) };
        let value = |wanted| entries.iter().find(|&&[tag, _]| tag == wanted).map(|&[_, value]| value);
        // glibc turns the offset into an address where it can write to the table.
        let start = value(DT_STRTAB)?;
        let start = if start < self.bias { self.bias + start } else { start };
        // SAFETY: the loader has looked symbols up in these bytes.
        Some(unsafe { std::slice::from_raw_parts(start as *const u8, value(DT_STRSZ)?) })
    }

    /// The variables that start as zeros.
    pub fn zeroed(&self) -> impl Iterator<Item = Range<usize>> {
        let writable = self.loaded().filter(|segment| segment.p_flags & libc::PF_W != 0);
        writable.map(|it| self.address(it.p_vaddr + it.p_filesz)..self.address(it.p_vaddr + it.p_memsz))
    }

    /// The first bytes of the thread-local variables, and the size of all.
    pub fn thread_locals(&self) -> (&'static [u8], usize) {
        let Some(tls) = self.segments.iter().find(|segment| segment.p_type == libc::PT_TLS) else {
            return (&[], 0);
        };
        // SAFETY: the segment lies within a loaded one.
        let first = unsafe { std::slice::from_raw_parts(self.address(tls.p_vaddr) as _, tls.p_filesz as _) };
        (first, tls.p_memsz as usize)
    }
}
