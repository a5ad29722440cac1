//! `madvise` on paged memory, where the kernel knows only the resident pages.

use std::ffi::c_void;
use std::ops::Range;

use nix::errno::Errno;
use pagetide::Advice;
use pagetide::internals::{Heap, is_inside, is_paged};

use crate::process::with_paging;

const MADV_COLLAPSE: i32 = 25;

unsafe fn follow(heap: &Heap, pages: Range<usize>, advice: i32) -> Result<(), Errno> {
    match advice {
        // SAFETY: the program gives the contents up.
        libc::MADV_DONTNEED | libc::MADV_DONTNEED_LOCKED | libc::MADV_FREE => unsafe { heap.discard(pages) },
        libc::MADV_WILLNEED | libc::MADV_POPULATE_READ | libc::MADV_POPULATE_WRITE => heap.prefetch(pages),
        libc::MADV_NORMAL => heap.advise(pages, Advice::Normal),
        libc::MADV_RANDOM => heap.advise(pages, Advice::Random),
        libc::MADV_SEQUENTIAL => heap.advise(pages, Advice::Sequential),
        libc::MADV_COLD | libc::MADV_PAGEOUT => heap.advise(pages, Advice::DoneWith),
        // These are the pager's to decide, and change no byte.
        libc::MADV_HUGEPAGE
        | libc::MADV_NOHUGEPAGE
        | MADV_COLLAPSE
        | libc::MADV_MERGEABLE
        | libc::MADV_UNMERGEABLE
        | libc::MADV_DONTDUMP
        | libc::MADV_DODUMP
        | libc::MADV_DONTFORK
        | libc::MADV_DOFORK
        | libc::MADV_KEEPONFORK => {}
        _ => return Err(Errno::EINVAL),
    }
    Ok(())
}

fn pages(start: *mut c_void, len: usize) -> Result<Range<usize>, Errno> {
    // SAFETY: the call takes no pointers.
    let (start, page) = (start as usize, unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize);
    let end = len.checked_next_multiple_of(page).and_then(|len| start.checked_add(len));
    end.filter(|_| start.is_multiple_of(page)).map(|end| start..end).ok_or(Errno::EINVAL)
}

pagetide::__stand_in! { next;
    fn madvise(start: *mut c_void, len: usize, advice: i32) -> i32 {
        let act = || with_paging(|paging| follow(&paging.heap, pages(start, len)?, advice));
        let Some(followed) = (is_paged(start) && !is_inside()).then(act).flatten() else {
            return next(start, len, advice);
        };
        followed.inspect_err(|errno| errno.set()).map_or(-1, |()| 0)
    }
}
