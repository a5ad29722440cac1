//! Puts a preload library, which the command carries inside it, where programs can load it.

use std::env;
use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::io::Write;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use elf::endian::NativeEndian;
use elf::file::Elf64_Ehdr;
use elf::{ElfBytes, abi};

use super::library_cache;

/// A library's name and its bytes.
#[derive(Clone, Copy)]
pub struct Embedded(&'static str, &'static [u8]);

pub static PRELOAD: Embedded = Embedded("preload", pagetide_embed::library!(pagetide_preload));
pub static LAYER: Embedded = Embedded("layer", pagetide_embed::library!(pagetide_layer));

pub struct Library {
    path: PathBuf,
    /// Has the library if no directory would. Its path then works only while this process lives.
    _memory: Option<File>,
}

impl Library {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A value for `LD_PRELOAD` that has it first.
    pub fn preloads(&self) -> OsString {
        let others = env::var_os("LD_PRELOAD").into_iter().filter(|others| !others.is_empty());
        Vec::from_iter([self.path.clone().into()].into_iter().chain(others)).join(":".as_ref())
    }
}

/// Has a library start before any other's constructor can map memory or start a thread. Not every linker can say so.
fn start_first(library: &mut [u8]) -> Option<()> {
    let elf = ElfBytes::<NativeEndian>::minimal_parse(library).ok()?;
    let table = elf.segments()?.iter().find(|segment| segment.p_type == abi::PT_DYNAMIC)?.p_offset as usize;
    let (index, flags) =
        elf.dynamic().ok()??.iter().enumerate().find(|(_, entry)| entry.d_tag == abi::DT_FLAGS_1)?;
    let flags = flags.d_val() | abi::DF_1_INITFIRST as u64;
    library[table + 16 * index + 8..][..8].copy_from_slice(&flags.to_ne_bytes());
    Some(())
}

/// Cuts off the symbols and whatever else the loader does not read, since a file in memory counts against the limit.
fn keep_segments(library: &mut Vec<u8>) -> Option<()> {
    let elf = ElfBytes::<NativeEndian>::minimal_parse(library).ok()?;
    let end = elf.segments()?.iter().map(|segment| segment.p_offset + segment.p_filesz).max()?;
    library.truncate(end as usize);
    // These say where the table of sections was.
    library[offset_of!(Elf64_Ehdr, e_shoff)..offset_of!(Elf64_Ehdr, e_flags)].fill(0);
    library[offset_of!(Elf64_Ehdr, e_shnum)..size_of::<Elf64_Ehdr>()].fill(0);
    Some(())
}

pub fn provide(Embedded(name, bytes): Embedded) -> Result<Library> {
    ensure!(
        !bytes.is_empty() && (name == LAYER.0 || can_replace_malloc()),
        "`pagetide run` needs a build for x86-64 with glibc, or a system with glibc 2.34 or later"
    );
    let mut bytes = bytes.to_vec();
    if name == LAYER.0 {
        start_first(&mut bytes).context("this build's layer has no dynamic flags; link it with `-z now`")?;
    }
    if let Some(path) = library_cache::store(name, &bytes, name == LAYER.0) {
        return Ok(Library { path, _memory: None });
    }
    keep_segments(&mut bytes).context("this build's library has no segments; build it again")?;
    let in_memory = || -> Result<Library> {
        let mut file = pagetide::internals::memory_file(&CString::new(format!("libpagetide-{name}.so"))?)?;
        file.write_all(&bytes)?;
        let path = fs::canonicalize("/proc/self")?.join("fd").join(file.as_raw_fd().to_string());
        Ok(Library { path, _memory: Some(file) })
    };
    in_memory()
        .context("there is no place for the preload library; set XDG_CACHE_HOME to a directory of yours")
}

/// Before glibc 2.34 `dlsym` allocates, and the library needs it to find the allocator.
#[cfg(target_env = "gnu")]
pub fn can_replace_malloc() -> bool {
    // A static command was built with 2.34 or later, so the library's own needs include that.
    if cfg!(static_glibc) {
        return super::system_libraries::can_load(PRELOAD.1);
    }
    // SAFETY: glibc returns a constant C string.
    let version = unsafe { std::ffi::CStr::from_ptr(libc::gnu_get_libc_version()) }.to_string_lossy();
    version.split('.').map(|part| part.parse().unwrap_or(0)).ge([2, 34])
}

#[cfg(not(target_env = "gnu"))]
pub fn can_replace_malloc() -> bool {
    false
}
