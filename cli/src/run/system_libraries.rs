//! Tells whether the system has the shared libraries, in the versions, that a library of ours was linked against.
//!
//! A static command cannot go by its own C library, which is that of the machine that built it.

use std::fs::{self, File};
use std::path::Path;

use elf::endian::NativeEndian;
use elf::gnu_symver::{VerDefIterator, VerNeedIterator};
use elf::string_table::StringTable;
use elf::{ElfBytes, abi};
use memmap2::Mmap;

/// The ABI fixes this path. The command is static on no other architecture.
const LOADER: &str = "/lib64/ld-linux-x86-64.so.2";

type Elf<'a> = ElfBytes<'a, NativeEndian>;

pub fn can_load(library: &[u8]) -> bool {
    // Distributions keep glibc and libgcc beside the file that the loader's path leads to.
    fs::canonicalize(LOADER).is_ok_and(|loader| loader.parent().is_some_and(|it| satisfies(it, library)))
}

fn satisfies(directory: &Path, library: &[u8]) -> bool {
    let has = |(name, wanted): &(&str, Vec<&str>)| {
        // SAFETY: a system's libraries are replaced and never rewritten, as every running program has them mapped.
        let mapped = File::open(directory.join(name)).and_then(|file| unsafe { Mmap::map(&file) });
        let defined = mapped.as_deref().ok().and_then(defined_versions);
        defined.is_some_and(|defined| wanted.iter().all(|version| defined.contains(version)))
    };
    needed_versions(library).is_some_and(|needed| needed.iter().all(has))
}

/// The number of entries in a section of versions, its bytes, and the strings that they refer to.
fn section<'a>(elf: &Elf<'a>, kind: u32) -> Option<(u64, &'a [u8], StringTable<'a>)> {
    let headers = elf.section_headers()?;
    let header = headers.iter().find(|header| header.sh_type == kind)?;
    let strings = elf.section_data_as_strtab(&headers.get(header.sh_link as usize).ok()?).ok()?;
    Some((header.sh_info.into(), elf.section_data(&header).ok()?.0, strings))
}

/// Each library's name, with the versions that are wanted of it.
fn needed_versions(library: &[u8]) -> Option<Vec<(&str, Vec<&str>)>> {
    let elf = Elf::minimal_parse(library).ok()?;
    let (count, bytes, strings) = section(&elf, abi::SHT_GNU_VERNEED)?;
    let string = |offset: u32| strings.get(offset as usize).ok();
    VerNeedIterator::new(NativeEndian, elf.ehdr.class, count, 0, bytes)
        .map(|(file, versions)| {
            Some((string(file.vn_file)?, versions.map(|it| string(it.vna_name)).collect::<Option<_>>()?))
        })
        .collect()
}

fn defined_versions(library: &[u8]) -> Option<Vec<&str>> {
    let elf = Elf::minimal_parse(library).ok()?;
    let (count, bytes, strings) = section(&elf, abi::SHT_GNU_VERDEF)?;
    VerDefIterator::new(NativeEndian, elf.ehdr.class, count, 0, bytes)
        .map(|(_, mut names)| strings.get(names.next()?.vda_name as usize).ok())
        .collect()
}

#[cfg(all(test, static_glibc))]
mod tests {
    use super::*;

    static PRELOAD: &[u8] = pagetide_embed::library!(pagetide_preload);

    /// A directory with copies of what the preload library needs.
    fn copy_of_system() -> tempfile::TempDir {
        let (system, copy) = (fs::canonicalize(LOADER).unwrap(), tempfile::tempdir().unwrap());
        for (name, _) in needed_versions(PRELOAD).unwrap() {
            fs::copy(system.with_file_name(name), copy.path().join(name)).unwrap();
        }
        assert!(satisfies(copy.path(), PRELOAD));
        copy
    }

    #[test]
    fn the_system_that_built_a_library_can_load_it() {
        assert!(can_load(PRELOAD));
    }

    #[test]
    fn a_glibc_without_one_of_the_versions_will_not_do() {
        let system = copy_of_system();
        let path = system.path().join("libc.so.6");
        let mut libc = fs::read(&path).unwrap();
        for start in Vec::from_iter(memchr::memmem::find_iter(&libc, "GLIBC_2.34\0")) {
            libc[start] = b'X';
        }
        fs::write(path, libc).unwrap();
        assert!(!satisfies(system.path(), PRELOAD));
    }

    #[test]
    fn a_missing_or_damaged_library_will_not_do() {
        let system = copy_of_system();
        let path = system.path().join("libgcc_s.so.1");
        File::options().write(true).open(&path).unwrap().set_len(4096).unwrap();
        assert!(!satisfies(system.path(), PRELOAD));
        fs::remove_file(path).unwrap();
        assert!(!satisfies(system.path(), PRELOAD));
    }
}
