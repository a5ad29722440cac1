//! How code is written while other threads run it.

use std::ops::Range;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use crate::arch::access;
use crate::arch::patch::{self, RSEQ_SIGNATURE};
use crate::kernel::call;

const MEMBARRIER_CMD_PRIVATE_EXPEDITED_SYNC_CORE: usize = 1 << 5;
const MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED_SYNC_CORE: usize = 1 << 6;
const PKEY_DISABLE_ACCESS: usize = 1;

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

/// Gives `mapping` a private page at `address` while it is one piece. The kernel can then join its parts again once
/// they are alike.
///
/// # Safety
/// As for `protect`.
pub unsafe fn prepare(mapping: &Range<usize>, address: usize) -> Result<(), isize> {
    // SAFETY: the caller vouches for the pages.
    unsafe {
        protect(mapping, true, None)?;
        access::touch_writable(address);
        protect(mapping, false, None)
    }
}

/// Whether `pages` have the mark of a restartable sequence. The kernel reads that as it preempts a thread, and kills the
/// process if a key is in the way.
pub fn has_rseq_signature(pages: &Range<usize>) -> bool {
    let signature = RSEQ_SIGNATURE.to_ne_bytes();
    // It may begin in the page before, or end in the next.
    let margin = signature.len() - 1;
    let mut bytes = vec![0u8; pages.len() + 2 * margin];
    let read = access::read_into(pages.start - margin, &mut bytes)
        .or_else(|| access::read_into(pages.start, &mut bytes[..pages.len()]));
    read.is_none() || bytes.windows(signature.len()).any(|word| word == signature)
}
