//! Tells whether a directory's files are kept in RAM.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::statfs::{FsType, OVERLAYFS_SUPER_MAGIC, TMPFS_MAGIC, statfs};

use crate::device::check_size_limit;
use crate::unnamed;

const RAMFS_MAGIC: FsType = FsType(0x8584_58f6_u32 as _);
const PROBE_BYTES: usize = 4096;

/// Whether `dir` is on tmpfs or ramfs, or on an overlay that writes to one. False if that cannot be told.
pub fn is_in_ram(dir: &Path) -> bool {
    let Ok(filesystem) = statfs(dir) else { return false };
    match filesystem.filesystem_type() {
        TMPFS_MAGIC | RAMFS_MAGIC => true,
        // An overlay hides the type of its upper layer, and in a container that layer's path leads nowhere.
        // It does pass on the layer's size, and ramfs has none.
        OVERLAYFS_SUPER_MAGIC => filesystem.blocks() == 0 || reading_takes_space(dir).unwrap_or(false),
        _ => false,
    }
}

/// On tmpfs a page in the cache is the file's storage, so mapping a hole fills it. On a disk it stays a hole.
fn reading_takes_space(dir: &Path) -> io::Result<bool> {
    let file = unnamed::create(dir)?.file;
    check_size_limit(PROBE_BYTES as u64)?;
    file.set_len(PROBE_BYTES as u64)?;
    let before = file.metadata()?.blocks();
    // A touch would raise SIGBUS if the filesystem is full.
    let flags = libc::MAP_SHARED | libc::MAP_POPULATE;
    // SAFETY: the kernel chooses the address, and nothing refers to the mapping.
    unsafe {
        let page = libc::mmap(std::ptr::null_mut(), PROBE_BYTES, libc::PROT_READ, flags, file.as_raw_fd(), 0);
        if page == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        libc::munmap(page, PROBE_BYTES);
    }
    Ok(file.metadata()?.blocks() >= before + PROBE_BYTES as u64 / 512)
}
