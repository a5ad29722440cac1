//! Files, buffers for direct I/O, and the page cache.

use std::fs::{File, OpenOptions};
use std::io;
use std::ops::{Deref, DerefMut};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result};
use memmap2::{Advice, MmapMut, MmapOptions};
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::unistd::{SysconfVar, sysconf};

use super::pattern::{HUGE_PAGE, PAGE, WORD};

/// Words aligned for direct I/O, in huge pages where the kernel has them, and already resident.
pub struct Buffer {
    map: MmapMut,
    start: usize,
    len: usize,
}

impl Buffer {
    pub fn new(len: usize) -> io::Result<Self> {
        let map = MmapMut::map_anon(len + HUGE_PAGE)?;
        let start = map.as_ptr().align_offset(HUGE_PAGE);
        let _ = map.advise_range(Advice::HugePage, start, len); // Small pages work too.
        let mut buffer = Self { map, start, len };
        buffer.fill(1);
        Ok(buffer)
    }
}

impl Deref for Buffer {
    type Target = [u64];

    fn deref(&self) -> &[u64] {
        bytemuck::cast_slice(&self.map[self.start..][..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u64] {
        bytemuck::cast_slice_mut(&mut self.map[self.start..][..self.len])
    }
}

/// Opens `file` again with `flags` and no advice, and for writing only if it is open for writing.
pub fn reopen(file: impl AsFd, flags: i32) -> io::Result<File> {
    let mode = nix::fcntl::fcntl(&file, nix::fcntl::F_GETFL)? & libc::O_ACCMODE;
    let path = format!("/proc/self/fd/{}", file.as_fd().as_raw_fd());
    OpenOptions::new().read(true).write(mode != libc::O_RDONLY).custom_flags(flags).open(path)
}

pub fn reopen_direct(file: &File) -> io::Result<File> {
    reopen(file, libc::O_DIRECT)
}

/// A descriptor for `file` that bypasses the page cache if the filesystem can.
pub fn direct_if_possible(file: &File) -> io::Result<File> {
    reopen_direct(file).or_else(|_| file.try_clone())
}

/// An unnamed file of `len` bytes, with its blocks reserved where the filesystem can.
pub fn scratch_file(dir: &Path, len: usize) -> Result<File> {
    let problem = || format!("cannot create a file in {}; choose another place with --dir", dir.display());
    let file = tempfile::tempfile_in(dir).with_context(problem)?;
    if fallocate(&file, FallocateFlags::empty(), 0, len as libc::off_t).is_err() {
        file.set_len(len as u64).with_context(problem)?;
    }
    Ok(file)
}

/// Calls `step` with the byte offset of each piece of `0..len` and as much of `buffer` as it fills.
pub fn in_pieces(
    len: usize,
    buffer: &mut [u64],
    mut step: impl FnMut(usize, &mut [u64]) -> io::Result<()>,
) -> io::Result<()> {
    let piece = size_of_val(buffer);
    (0..len).step_by(piece).try_for_each(|offset| step(offset, &mut buffer[..piece.min(len - offset) / WORD]))
}

pub fn read_words(file: &File, words: &mut [u64], offset: usize) -> io::Result<()> {
    file.read_exact_at(bytemuck::cast_slice_mut(words), offset as u64)
}

pub fn write_words(file: &File, words: &[u64], offset: usize) -> io::Result<()> {
    file.write_all_at(bytemuck::cast_slice(words), offset as u64)
}

/// Gives `advice` on `len` bytes at `offset`, or on the whole file if both are zero.
pub fn advise(file: &File, offset: usize, len: usize, advice: PosixFadviseAdvice) -> io::Result<()> {
    Ok(posix_fadvise(file, offset as libc::off_t, len as libc::off_t, advice)?)
}

pub fn drop_from_cache(file: &File) -> io::Result<()> {
    // Only clean pages can be dropped. A read-only filesystem has no others, and may refuse to sync.
    let _ = file.sync_data();
    advise(file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)
}

/// How much of `file`, which must be ours, is in the page cache.
pub fn cached_bytes(file: &File) -> io::Result<u64> {
    const WINDOW: u64 = 1 << 30;
    let len = file.metadata()?.len();
    let system_page = sysconf(SysconfVar::PAGE_SIZE)?.map_or(PAGE, |size| size as usize);
    let mut cached = 0;
    for offset in (0..len).step_by(WINDOW as usize) {
        let window = WINDOW.min(len - offset) as usize;
        let map = MmapOptions::new().offset(offset).len(window).map_raw_read_only(file)?;
        let mut present = vec![0u8; window.div_ceil(system_page)];
        // SAFETY: the range is mapped, and `present` has a byte for each of its pages.
        if unsafe { libc::mincore(map.as_mut_ptr().cast(), window, present.as_mut_ptr()) } != 0 {
            return Err(io::Error::last_os_error());
        }
        cached += present.iter().filter(|&&page| page & 1 == 1).count() * system_page;
    }
    Ok(cached as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffered_write_shows_in_the_page_cache() {
        let file = tempfile::tempfile().unwrap();
        assert_eq!(cached_bytes(&file).unwrap(), 0);
        write_words(&file, &[7; 1 << 17], 0).unwrap();
        assert_eq!(cached_bytes(&file).unwrap(), 1 << 20);
    }
}
