//! `mlock` and its relatives. The kernel would lock only the pages that happen to be resident.

use std::ffi::c_void;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use pagetide::internals::{Runner, is_inside, is_paged, report, system_page_size};

use crate::mappings;
use crate::paging::Paging;
use crate::process::{self, sheltered, with_paging};
use crate::settings::{self, process_name};

/// The program has asked for all memory that it gets from now on to be locked. A fork ends that.
pub static LOCKS_FUTURE: AtomicBool = AtomicBool::new(false);

/// The whole pages around a range, if it is the program's and paged.
fn paged_pages(start: *const c_void, len: usize) -> Option<Range<usize>> {
    (is_paged(start) && len > 0 && !is_inside()).then_some(())?;
    let (start, page) = (start as usize, system_page_size());
    Some(start - start % page..start.checked_add(len)?.checked_next_multiple_of(page)?)
}

fn kernel_lock(pages: &Range<usize>, flags: u32) -> Result<(), Errno> {
    // SAFETY: locking changes no byte.
    Errno::result(unsafe { libc::syscall(libc::SYS_mlock2, pages.start, pages.len(), flags) }).map(drop)
}

pub fn kernel_unlock(pages: &Range<usize>) {
    // SAFETY: unlocking changes no byte.
    unsafe { libc::syscall(libc::SYS_munlock, pages.start, pages.len()) };
}

pub fn lock(paging: &Paging, pages: Range<usize>) -> Result<(), Errno> {
    // This only asks whether the limit allows it. The pager cannot split an extent that is partly locked.
    kernel_lock(&pages, libc::MLOCK_ONFAULT)?;
    kernel_unlock(&pages);
    if let Err(error) = paging.pins().lock_pages(pages.clone()) {
        report(format_args!("mlock fails in {}: {error}", process_name()));
        return Err(Errno::EAGAIN);
    }
    kernel_lock(&pages, 0)
}

/// `None` if the call is the kernel's alone.
fn lock_range(start: *const c_void, len: usize) -> Option<i32> {
    let pages = paged_pages(start, len)?;
    with_paging(|paging| lock(paging, pages.clone())).map(status)
}

fn status(result: Result<(), Errno>) -> i32 {
    result.inspect_err(|errno| errno.set()).map_or(-1, |()| 0)
}

/// Finishes an `mlockall` that has only marked the mappings. Filling the pager's would break it.
fn lock_current(paging: &Paging, fills: bool) -> Result<(), Errno> {
    for mapping in <dyn Runner>::call(paging.service, mappings::in_detail).map_err(|_| Errno::ENOMEM)? {
        if mapping.is_pagers {
            kernel_unlock(&mapping.addresses);
        } else if fills {
            // As `mlockall` does, this passes over what cannot be filled.
            let _ = kernel_lock(&mapping.addresses, 0);
        }
    }
    let lock = |block| if fills { lock(paging, block) } else { kernel_lock(&block, libc::MLOCK_ONFAULT) };
    paging.heap.parts(0..usize::MAX).into_iter().try_for_each(lock)
}

fn lock_all(flags: i32, kernel: impl Fn(i32) -> i32) -> Result<(), Errno> {
    let paging = process::paging().filter(|_| flags & libc::MCL_CURRENT != 0);
    Errno::result(kernel(if paging.is_some() { flags | libc::MCL_ONFAULT } else { flags }))?;
    let locks_future = flags & libc::MCL_FUTURE != 0;
    if locks_future && !LOCKS_FUTURE.load(Relaxed) && settings::get().is_some() {
        let remedy = "turn its locking of memory off";
        report(format_args!(
            "{} has called mlockall, so its new blocks are not paged; {remedy}",
            process_name()
        ));
    }
    LOCKS_FUTURE.store(locks_future, Relaxed);
    let Some(paging) = paging else { return Ok(()) };
    if locks_future {
        kernel(flags & !libc::MCL_CURRENT);
    }
    lock_current(paging, flags & libc::MCL_ONFAULT == 0)
}

pagetide::__stand_in! { next;
    fn mlock(start: *const c_void, len: usize) -> i32 {
        lock_range(start, len).unwrap_or_else(|| next(start, len))
    }
    // With `MLOCK_ONFAULT` nothing is loaded, and the kernel keeps what is.
    fn mlock2(start: *const c_void, len: usize, flags: u32) -> i32 {
        (flags == 0).then(|| lock_range(start, len)).flatten().unwrap_or_else(|| next(start, len, flags))
    }
    fn munlock(start: *const c_void, len: usize) -> i32 {
        let result = next(start, len);
        if let (0, Some(pages)) = (result, paged_pages(start, len)) {
            with_paging(|paging| paging.pins().unlock_pages(pages.clone()));
        }
        result
    }
    fn mlockall(flags: i32) -> i32 {
        status(sheltered(|| lock_all(flags, |flags| next(flags))))
    }
    fn munlockall() -> i32 {
        let result = next();
        LOCKS_FUTURE.store(false, Relaxed);
        with_paging(|paging| paging.pins().unlock_pages(0..usize::MAX));
        result
    }
}
