//! `madvise` and `mlock`. Ranges are whole pages.

use std::ops::Range;
use std::sync::Arc;

use nix::errno::Errno;

use super::address_space::{AddressSpace, MmapGuard};
use super::gating;
use super::growth::review_locked;
use super::kernel::Answer;
use super::pager::Outcome;
use super::vma::Vma;

/// `MADV_DONTNEED`, which `call` gives for one part. As the kernel does, this goes on past a gap, and ends at a
/// mapping that refuses, with all before that emptied.
pub fn dontneed(
    space: &Arc<AddressSpace>,
    range: Range<usize>,
    call: impl Fn(&Range<usize>) -> Answer,
) -> Answer {
    const GAP: Answer = Err(Errno::ENOMEM);
    let guard = MmapGuard::lock(space);
    let _exclusion = guard.exclude_pins(&range);
    let empty = |part: &Range<usize>| {
        let answer = call(part);
        if answer.is_ok() || answer == GAP {
            guard.note_untouched(guard.gates().note_emptied(part));
        }
        answer
    };
    let Some(pager) = guard.pager() else { return empty(&range) };
    // Only what is not paged can refuse. So each part begins with such memory, and is emptied whole or has no paged
    // memory emptied.
    let starts = guard.vmas().unpaged_parts(&range).into_iter().map(|part| part.start);
    let ends = starts.filter(|&start| start > range.start).chain([range.end]);
    let mut start = range.start;
    let mut answer = Ok(0);
    for end in ends {
        let locks = pager.lock(&(start..end));
        let emptied = empty(&(start..end));
        if emptied.is_err() && emptied != GAP {
            pager.unlock(locks, Outcome::Unchanged);
            return emptied;
        }
        pager.unlock(locks, Outcome::Emptied);
        answer = answer.and(emptied);
        start = end;
    }
    answer
}

/// Whether `MADV_FREE` is better given as `MADV_DONTNEED`. Pages that are merely marked as free would be written out
/// like any others. Other kinds of mapping refuse the one, and not the other.
pub fn should_free_at_once(space: &AddressSpace, range: &Range<usize>) -> bool {
    let is_ordinary = |(_, vma): &(Range<usize>, Vma)| vma.unpageable.is_none();
    space.is_paging() && space.vmas().covers(range) && space.vmas().parts(range).iter().all(is_ordinary)
}

/// For a `call` that gives `MADV_DONTFORK` or `MADV_DOFORK`.
pub fn set_dontfork(
    space: &Arc<AddressSpace>,
    range: Range<usize>,
    is_dontfork: bool,
    call: impl FnOnce() -> Answer,
) -> Answer {
    let guard = MmapGuard::lock(space);
    let answer = call();
    // The kernel goes on past a gap.
    if matches!(answer, Ok(_) | Err(Errno::ENOMEM)) {
        guard.vmas().update(&range, |vma| vma.is_dontfork = is_dontfork);
    }
    answer
}

/// For a `call` after which `range` cannot be paged.
pub fn keep_for_kernel(
    space: &Arc<AddressSpace>,
    range: Range<usize>,
    call: impl FnOnce() -> Answer,
) -> Answer {
    let mut guard = MmapGuard::lock(space);
    guard.give_back(&range);
    gating::remove(&guard, &range);
    let answer = call();
    guard.vmas().update(&range, |vma| vma.is_kept |= answer != Err(Errno::EINVAL));
    review_locked(&mut guard, None);
    answer
}

/// Makes `call` for each part of `range` that is not paged, up to the first failure.
pub fn advise_unpaged(
    space: &Arc<AddressSpace>,
    range: Range<usize>,
    call: impl Fn(&Range<usize>) -> Answer,
) -> Answer {
    let guard = MmapGuard::lock(space);
    guard.vmas().unpaged_parts(&range).iter().try_fold(0, |_, part| call(part))
}

/// What `mlock`, `munlock` or one of their kin asks for.
pub struct Locking {
    /// The mappings that it changes now.
    pub range: Range<usize>,
    /// Whether it locks them or unlocks them.
    pub locks: bool,
    /// Whether later mappings are to be locked, if the call says.
    pub locks_future: Option<bool>,
}

/// For a `call` that locks or unlocks memory. If some of that has to be read back first, `check_limit` may refuse.
pub fn mlock(
    space: &Arc<AddressSpace>,
    locking: Locking,
    check_limit: impl FnOnce() -> Answer,
    call: impl FnOnce() -> Answer,
) -> Answer {
    let Locking { range, locks, locks_future } = locking;
    let mut guard = MmapGuard::lock(space);
    if locks && space.is_paged(&range) {
        check_limit()?;
        guard.give_back(&range);
    }
    let answer = call();
    if answer.is_ok() {
        guard.locks_future = locks_future.unwrap_or(guard.locks_future);
        if locks {
            // The kernel fills what is locked as it becomes writable.
            gating::remove(&guard, &range);
        }
        guard.vmas().update(&range, |vma| vma.is_locked = locks);
    }
    review_locked(&mut guard, None);
    answer
}
