//! Which of the program's code may be patched, and how code is written while other threads run it.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::arch::patch;
use crate::kernel::call;

const MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE: usize = 1 << 5;
const MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_SYNC_CORE: usize = 1 << 6;
const PKEY_DISABLE_ACCESS: usize = 1;
const C_LIBRARIES: [&str; 5] = ["libc.so", "libc-2.", "libpthread-2.", "ld-musl-", "libc.musl-"];

/// Returns whether [`synchronize`] will work. This is quick only while the process has one thread.
pub fn register() -> bool {
    // SAFETY: the call takes no pointers.
    unsafe { call!(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_SYNC_CORE).make() }.is_ok()
}

/// Returns once no processor can run instructions that it has fetched before.
pub fn synchronize() -> Result<(), isize> {
    // SAFETY: the call takes no pointers.
    unsafe { call!(SYS_membarrier, MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE).make() }.map(drop)
}

/// A protection key that lets no thread read or write. Its pages can still be run.
#[derive(Clone, Copy)]
pub struct Key(pub usize);

impl Key {
    /// `None` on a processor without keys.
    pub fn allocate() -> Option<Self> {
        // SAFETY: the call takes no pointers.
        unsafe { call!(SYS_pkey_alloc, 0, PKEY_DISABLE_ACCESS).make() }.ok().map(Self)
    }
}

/// Runs `work` with the pages of `key` open to this thread.
pub fn with_access<T>(key: Option<Key>, work: impl FnOnce() -> T) -> T {
    match key {
        // SAFETY: the kernel has allocated it.
        Some(Key(key)) => unsafe { patch::with_key(key, work) },
        None => work(),
    }
}

/// The pages can be run throughout, so no policy can refuse to make them executable again.
///
/// # Safety
/// They must be code that is not otherwise writable.
pub unsafe fn protect(pages: &Range<usize>, is_writable: bool, key: Option<Key>) -> Result<(), isize> {
    let prot = PROT_READ | PROT_EXEC | if is_writable { PROT_WRITE } else { 0 };
    let call = match key {
        Some(Key(key)) => call!(SYS_pkey_mprotect, pages.start, pages.len(), prot, key),
        None => call!(SYS_mprotect, pages.start, pages.len(), prot),
    };
    // SAFETY: the caller vouches for the pages.
    unsafe { call.make() }.map(drop)
}

/// # Safety
/// The place must be writable, and no thread may be able to run a mixture of the old bytes and the new.
pub unsafe fn write(address: usize, bytes: &[u8]) {
    for (index, &byte) in bytes.iter().enumerate() {
        // SAFETY: the caller vouches for it.
        unsafe { ((address + index) as *mut u8).write_volatile(byte) };
    }
}

/// Whether all of `range` is code that only a system call of this process can change: a private mapping of a file that
/// has a name, which is not writable. If it `stays_readable`, it must be the C library's too, which never reads itself.
pub fn may_patch(range: &Range<usize>, stays_readable: bool) -> bool {
    let Ok(maps) = File::open("/proc/thread-self/maps") else { return false };
    let mut covered = range.start;
    for line in BufReader::new(maps).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        let mut fields = line.split_whitespace();
        let address = |digits| usize::from_str_radix(digits, 16).ok();
        let bounds = fields.next().and_then(|bounds| bounds.split_once('-'));
        let Some((start, end)) = bounds.and_then(|(start, end)| address(start).zip(address(end))) else {
            break;
        };
        if end <= covered {
            continue;
        }
        let is_code = fields.next() == Some("r-xp");
        let has_name =
            fields.nth(3).is_some_and(|path| path.starts_with('/')) && !line.ends_with("(deleted)");
        let name = line.rsplit('/').next().unwrap_or_default();
        let is_library = C_LIBRARIES.iter().any(|library| name.starts_with(library));
        if start > covered || !is_code || !has_name || stays_readable && !is_library {
            break;
        }
        covered = end;
        if covered >= range.end {
            return true;
        }
    }
    false
}
