//! Starts a process's pager, and hands young memory over to it.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use rangemap::RangeSet;

use super::address_space::MmapGuard;
use super::gates::Gate;
use super::gating;
use super::job::PagerRequest;
use super::keeper::{Keeper, Progress};
use super::pager::{Origin, ProcessPager};
use crate::base::tuning::{BYTES_PER_EXTENT, LEAST_GRANT, LONGEST_RUN, PAGER_OVERHEAD};
use crate::base::{EVERYTHING, EXTENT, within};
use crate::credit::Role;
use crate::sys::limits::{Attempt, limit_behind};

/// What is to be adopted beside the process's own pages.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sharing {
    /// Evicting a page that others have too frees nothing, so those stay behind their gates.
    Kept,
    Shed,
}

/// The caller has credit for `budget` and the pager's overhead. It has the pager adopt what there is, and then settle
/// in. See [`PagerRequest`] for `inherited`.
pub(super) fn start_pager<'a>(
    guard: &MmapGuard<'a>,
    budget: usize,
    inherited: Option<&[i32]>,
) -> io::Result<&'a ProcessPager> {
    let space = guard.space;
    let account = guard.credit().account();
    // A nudge could find one of the pager's threads.
    account.close_door();
    let request = PagerRequest { client: &space.client, budget, inherited, attend: space.attendant() };
    let pager = guard.begin_paging(space.job.start_pager(request)?);
    pager.engine().parts().budget.note_measured(0);
    guard.credit().add_overhead(PAGER_OVERHEAD, 0);
    guard.credit().set_granted(budget);
    account.floor.store(LEAST_GRANT, SeqCst);
    account.set_role(Role::Paging);
    account.note_answered();
    guard.settle();
    Ok(pager)
}

/// The pager has adopted all that there was, and its budget is to follow the credit from now on.
pub(super) fn settle_in(guard: &MmapGuard<'_>, pager: &ProcessPager) {
    let space = guard.space;
    let keeper = Keeper {
        credit: guard.credit(),
        engine: pager.engine().clone(),
        client: space.client.clone(),
        kernel: space.kernel.clone(),
        peers: space.job.clone(),
        progress: Progress::default(),
    };
    space.job.settle_in(pager, keeper);
}

fn adoptable(guard: &MmapGuard<'_>, sharing: Sharing) -> Vec<Range<usize>> {
    let mut left = RangeSet::from_iter(guard.space.job.visited());
    if sharing == Sharing::Kept && guard.gates().shared() > 0 {
        let shared = guard.gates().select(&EVERYTHING, |gate| gate == Gate::Shared);
        // Small holes among shared pages would each cost a VMA.
        let is_small_hole = |run: &Range<usize>| run.len() < LONGEST_RUN && shared.contains(&run.end);
        left.extend(
            guard.gates().select(&EVERYTHING, |gate| gate == Gate::Empty).into_iter().filter(is_small_hole),
        );
        left.extend(shared);
    }
    guard.vmas().young().iter().flat_map(|young| left.gaps(young)).collect()
}

/// Adopts the young VMAs, less what is being visited. `fresh` is a large one that the call under way has made.
///
/// It goes piece by piece, and waits for the evictor in between. The pager's tables grow with each piece, and shared
/// pages come to be charged to its budget. What has not had its turn yet is still behind its gates.
pub(super) fn adopt_young(
    guard: &MmapGuard<'_>,
    pager: &ProcessPager,
    sharing: Sharing,
    fresh: Option<&Range<usize>>,
) {
    for mut rest in adoptable(guard, sharing) {
        while !rest.is_empty() {
            let step = pager.adoption_step();
            let end = guard.gates().end_of_first(step, 2 * BYTES_PER_EXTENT, &rest);
            let end = if step >= EXTENT { end.next_multiple_of(EXTENT).min(rest.end) } else { end };
            adopt_piece(guard, pager, rest.start..end, fresh);
            rest.start = end;
        }
    }
}

/// What the kernel will not register is left to it for good.
fn adopt_piece(
    guard: &MmapGuard<'_>,
    pager: &ProcessPager,
    piece: Range<usize>,
    fresh: Option<&Range<usize>>,
) {
    let gates = guard.gates();
    let shared = gates.select(&piece, |gate| gate == Gate::Shared);
    pager.make_room(gates.charged() + shared.iter().map(Range::len).sum::<usize>());
    let empty = gates.select(&piece, |gate| gate == Gate::Empty);
    let fresh = fresh.map(|fresh| within(fresh, &piece)).filter(|fresh| !fresh.is_empty());

    let result = pager.adopt(std::slice::from_ref(&piece), Origin::Young { fresh: fresh.as_ref() });
    let refusal = result.unwrap_or_else(|cause| guard.cannot_page(cause)).err();
    for part in guard.vmas().paged_parts(&piece) {
        gates.set(part, None);
    }
    guard.settle();
    match refusal {
        None => pager.note_never_written(empty.into_iter().filter(|run| run.len() >= LONGEST_RUN).collect()),
        Some(refusal) => {
            for part in guard.vmas().unpaged_parts(&piece) {
                gating::remove(guard, &part);
                guard.vmas().update(&part, |vma| vma.is_kept = true);
            }
            let remedy = limit_behind(Attempt::Mapping, &refusal);
            guard
                .space
                .job
                .say_once(format_args!("has some memory that cannot be paged: {refusal}; {remedy}"));
        }
    }
}

/// Leaves all of the memory to the kernel and to the supervisor's measurements, for good. None of it may be paged.
pub(super) fn give_up(guard: &mut MmapGuard<'_>) {
    gating::remove(guard, &EVERYTHING);
    guard.end_paging();
    let credit = guard.credit();
    let estimate = credit.unpaged() + credit.account().granted();
    credit.become_unbounded(guard.space.kernel.usage().map_or(estimate, |usage| usage.anonymous));
}
