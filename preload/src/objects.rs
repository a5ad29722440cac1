//! The loaded objects: their segments, their dynamic symbols and their references to others'.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::{ControlFlow, Range};

use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};
use nix::errno::Errno;
use pagetide::internals::system_page_size;

const DT_PLTRELSZ: usize = 2;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_RELA: usize = 7;
const DT_RELASZ: usize = 8;
const DT_JMPREL: usize = 23;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const STT_FUNC: u8 = 2;

/// It must stay loaded while this is used.
#[derive(Clone, Copy)]
pub struct Object {
    base: usize,
    headers: &'static [Elf64_Phdr],
}

/// A function that an object exports.
pub struct Export {
    pub name: &'static CStr,
    pub address: usize,
    /// The word from which the dynamic linker learns the address, less the object's base.
    value: *mut usize,
}

impl Object {
    /// The object that holds `address`.
    pub fn around(address: *const c_void) -> Option<Self> {
        let mut found = None;
        Self::each(|object| {
            found = Some(object).filter(|object| object.holds(address));
            if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        found
    }

    /// Nothing is loaded or unloaded meanwhile.
    pub fn each<F: FnMut(Self) -> ControlFlow<()>>(mut act: F) {
        unsafe extern "C" fn visit<F: FnMut(Object) -> ControlFlow<()>>(
            info: *mut dl_phdr_info,
            _: usize,
            act: *mut c_void,
        ) -> c_int {
            // SAFETY: the dynamic linker describes a loaded object, and passes our own pointer back.
            unsafe {
                let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
                (*act.cast::<F>())(Object { base: (*info).dlpi_addr as usize, headers }).is_break().into()
            }
        }
        // SAFETY: `visit` expects an `F`.
        unsafe { libc::dl_iterate_phdr(Some(visit::<F>), (&raw mut act).cast()) };
    }

    /// The addresses of the segments of one kind that have all of `flags`.
    pub fn segments(&self, kind: u32, flags: u32) -> impl Iterator<Item = Range<usize>> {
        let chosen = self.headers.iter().filter(move |it| it.p_type == kind && it.p_flags & flags == flags);
        chosen.map(|it| self.base + it.p_vaddr as usize..self.base + (it.p_vaddr + it.p_memsz) as usize)
    }

    pub fn holds(&self, address: *const c_void) -> bool {
        self.allows(0, address as usize)
    }

    fn allows(&self, flags: u32, address: usize) -> bool {
        self.segments(libc::PT_LOAD, flags).any(|segment| segment.contains(&address))
    }

    fn dynamic(&self, tag: usize) -> Option<usize> {
        let section = self.segments(libc::PT_DYNAMIC, 0).next()?;
        // SAFETY: the segment is mapped, and is a list of tags and values.
        let entries =
            unsafe { std::slice::from_raw_parts(section.start as *const [usize; 2], section.len() / 16) };
        entries.iter().take_while(|entry| entry[0] != 0).find(|entry| entry[0] == tag).map(|entry| entry[1])
    }

    /// glibc adds the base to these in place, unless the section is read-only.
    fn table<T>(&self, tag: usize) -> Option<*mut T> {
        self.dynamic(tag).map(|at| if at < self.base { self.base + at } else { at } as *mut T)
    }

    /// Only the hash table tells how many symbols there are.
    fn symbol_count(&self) -> Option<usize> {
        // SAFETY: the tables have the layouts that the dynamic linker relies on.
        unsafe {
            let Some(table) = self.table::<u32>(DT_GNU_HASH) else {
                return Some(*self.table::<u32>(DT_HASH)?.add(1) as usize);
            };
            let [buckets, first, filter_words] = table.cast::<[u32; 3]>().read().map(|field| field as usize);
            let buckets = std::slice::from_raw_parts(table.add(4 + 2 * filter_words), buckets);
            let last_chain = Some(*buckets.iter().max()? as usize).filter(|&index| index >= first)?;
            (last_chain..)
                .find(|index| *buckets.as_ptr_range().end.add(index - first) & 1 == 1)
                .map(|last| last + 1)
        }
    }

    fn symbols(&self) -> Option<(*mut Elf64_Sym, *mut c_char)> {
        self.table(DT_SYMTAB).zip(self.table(DT_STRTAB))
    }

    /// The exported functions whose addresses are `wanted`.
    pub fn exports(&self, wanted: impl Fn(usize) -> bool) -> Vec<Export> {
        let Some(((symbols, names), count)) = self.symbols().zip(self.symbol_count()) else {
            return Vec::new();
        };
        // SAFETY: the table has that many symbols, and their names are C strings.
        let export = |index| unsafe {
            let symbol: *mut Elf64_Sym = symbols.add(index);
            let address = self.base.wrapping_add((*symbol).st_value as usize);
            ((*symbol).st_shndx != 0 && (*symbol).st_info & 0xf == STT_FUNC && wanted(address)).then(|| {
                Export {
                    name: CStr::from_ptr(names.add((*symbol).st_name as usize)),
                    address,
                    value: (&raw mut (*symbol).st_value).cast(),
                }
            })
        };
        (0..count).filter_map(export).collect()
    }

    /// The words that the dynamic linker fills in for symbols, and the symbols' names.
    pub fn references(&self) -> impl Iterator<Item = (&'static CStr, *mut usize)> {
        let list = |(start, size)| {
            // SAFETY: each relocation is an offset, a symbol's index above a type, and an addend.
            Some(unsafe {
                std::slice::from_raw_parts(self.table::<[usize; 3]>(start)?, self.dynamic(size)? / 24)
            })
        };
        let relocations =
            [(DT_RELA, DT_RELASZ), (DT_JMPREL, DT_PLTRELSZ)].into_iter().filter_map(list).flatten();
        let tables = self.symbols();
        relocations.filter(|[_, info, _]| info >> 32 != 0).filter_map(move |[offset, info, _]| {
            let (symbols, names) = tables?;
            // SAFETY: the relocation names a symbol of this table.
            let name = unsafe { CStr::from_ptr(names.add((*symbols.add(info >> 32)).st_name as usize)) };
            Some((name, (self.base + offset) as *mut usize))
        })
    }

    /// Makes the dynamic linker find other addresses for these exports from now on.
    ///
    /// # Safety
    /// The functions there must be able to take the place of the old ones.
    pub unsafe fn redefine<'a>(
        &self,
        changes: impl Iterator<Item = (&'a Export, usize)>,
    ) -> Result<(), Errno> {
        let words = changes.map(|(export, address)| (export.value, address.wrapping_sub(self.base)));
        // SAFETY: the words are in the symbol table.
        unsafe { self.overwrite(words.collect()) }
    }

    /// Stores values in words of the object, even read-only ones.
    ///
    /// # Safety
    /// The object must work with the new values.
    pub unsafe fn overwrite(&self, mut words: Vec<(*mut usize, usize)>) -> Result<(), Errno> {
        let page = system_page_size();
        let relro = self.segments(libc::PT_GNU_RELRO, 0).next().unwrap_or_default();
        let sealed = relro.start - relro.start % page..relro.end - relro.end % page;
        let access = |word: *mut usize| {
            let writes = self.allows(libc::PF_W, word as usize) && !sealed.contains(&(word as usize));
            let executes = self.allows(libc::PF_X, word as usize);
            libc::PROT_READ | (i32::from(writes) * libc::PROT_WRITE) | (i32::from(executes) * libc::PROT_EXEC)
        };
        words.sort_unstable();
        for run in words
            .chunk_by(|a, b| access(a.0) == access(b.0) && b.0 as usize / page <= a.0 as usize / page + 1)
        {
            let (start, access) = (run[0].0 as usize / page * page, access(run[0].0));
            let len = run[run.len() - 1].0 as usize + size_of::<usize>() - start;
            // SAFETY: the pages are the object's and get their protection back. The caller vouches for the rest.
            unsafe {
                Errno::result(libc::mprotect(start as *mut c_void, len, access | libc::PROT_WRITE))?;
                run.iter().for_each(|&(word, value)| word.write_volatile(value));
                libc::mprotect(start as *mut c_void, len, access);
            }
        }
        Ok(())
    }
}
