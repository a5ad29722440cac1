//! Gets credit when there is none, and does for other processes what they ask in turn.
//!
//! All of it happens under the mmap lock. So a thread that waits here answers the summonses of its process itself, or
//! two processes could wait for each other.

use std::sync::atomic::Ordering::SeqCst;

use super::address_space::MmapGuard;
use super::adoption::{self, Sharing};
use super::audit::audit;
use crate::base::tuning::{DEATH_POLL, LEAST_GRANT, LEAST_PAGED, LEAST_RELIEF, WORTHWHILE_AUDIT_SHARE};
use crate::credit::{Hold, Priority, RESERVE, Role, Summons};

/// Credit for memory that cannot be paged. It waits for as long as anyone may yet give some.
pub(super) fn obtain(guard: &mut MmapGuard<'_>, bytes: usize) -> Hold {
    seek(guard, bytes, false).expect("it does not give up")
}

/// Credit for gates that are about to be opened. `None` if the process has a pager by then, whose budget pays for them.
pub(super) fn obtain_for_gates(guard: &mut MmapGuard<'_>, bytes: usize) -> Option<Hold> {
    if guard.pager().is_some() { None } else { seek(guard, bytes, true) }
}

fn may_start_pager(guard: &MmapGuard<'_>) -> bool {
    guard.pager().is_none() && guard.pauses == 0 && !guard.is_refused
}

fn seek(guard: &mut MmapGuard<'_>, bytes: usize, is_for_gates: bool) -> Option<Hold> {
    let credit = guard.credit();
    let bank = credit.bank();
    let job = &*guard.space.job;
    if let Some(hold) = credit.try_hold(bytes, Priority::Needed) {
        return Some(hold);
    }
    // A borrower needs little, and its parent, which may be the one to ask, waits for it.
    if !guard.space.is_owner() || guard.is_refused {
        return Some(credit.overdraw(bytes));
    }
    job.close_dead_accounts();
    if may_start_pager(guard) {
        audit(guard);
    }
    let is_large =
        |guard: &MmapGuard<'_>| may_start_pager(guard) && credit.account().granted() >= LEAST_PAGED;
    let worthwhile = bytes + bank.room() / WORTHWHILE_AUDIT_SHARE;
    let mut _need;
    let mut refused_at = None;
    loop {
        let sequence = bank.refund_sequence();
        answer(guard);
        if is_for_gates && guard.pager().is_some() || guard.is_refused {
            return (!is_for_gates).then(|| credit.overdraw(bytes));
        }
        let is_large = is_large(guard);
        let wanted = if is_large { worthwhile } else { bytes };
        _need = credit.post_need(wanted.max(LEAST_RELIEF));
        if credit.balance().free() >= wanted as isize
            && let Some(hold) = credit.try_hold(bytes, Priority::Needed)
        {
            return Some(hold);
        }
        let relief = credit.relief(job);
        if is_large && !relief.can_do_without_paging(wanted) && !relief.ask_pagers(credit.account().granted())
        {
            start_paging(guard);
            continue;
        }
        if !is_large
            && !relief.ask_anyone(wanted)
            && let Some(hold) = credit.try_overdraw(bytes, &mut refused_at)
        {
            return Some(hold);
        }
        bank.await_refund(sequence, DEATH_POLL);
        job.close_dead_accounts();
    }
}

/// The credit for a pager. That is kept in reserve, but another process may have just had it, or the room have shrunk.
/// Then they start one at a time, each once the pagers before it have given what they can.
fn obtain_for_pager(guard: &MmapGuard<'_>) -> Hold {
    let credit = guard.credit();
    let bank = credit.bank();
    credit.account().set_role(Role::Starting);
    let _need = credit.post_need(0);
    let mut refused_at = None;
    loop {
        let sequence = bank.refund_sequence();
        if let Some(hold) = credit.try_hold(RESERVE, Priority::Pager) {
            return hold;
        }
        let relief = credit.relief(&*guard.space.job);
        // One that has just started is no longer starting, and so is looked for second.
        if !relief.is_starting_before(credit.number()) && !relief.ask_pagers(0) {
            // Only a pager frees any memory, so it waits at the ceiling only if others have been there.
            if !bank.ceiling.has_spent_reserve() {
                return credit.overdraw(RESERVE);
            }
            if let Some(hold) = credit.try_overdraw(RESERVE, &mut refused_at) {
                return hold;
            }
        }
        bank.await_refund(sequence, DEATH_POLL);
        guard.space.job.close_dead_accounts();
    }
}

/// Starts a pager if it may, which adopts all that the process has of its own.
pub(super) fn start_paging(guard: &mut MmapGuard<'_>) {
    if !may_start_pager(guard) {
        return;
    }
    let hold = obtain_for_pager(guard);
    let started = adoption::start_pager(guard, guard.gates().charged() + LEAST_GRANT, None);
    drop(hold);
    match started {
        Ok(pager) => {
            adoption::adopt_young(guard, pager, Sharing::Kept, None);
            adoption::settle_in(guard, pager);
        }
        Err(cause) => {
            guard.space.job.say_not_paged(format_args!("{cause}"));
            adoption::give_up(guard);
        }
    }
}

/// Has the pager take the pages that the process shares with its family too.
pub(super) fn shed(guard: &mut MmapGuard<'_>) {
    start_paging(guard);
    if let Some(pager) = guard.pager().filter(|_| guard.pauses == 0) {
        adoption::adopt_young(guard, pager, Sharing::Shed, None);
    }
}

/// Does what other processes have asked for the sake of their credit. Only the owner's threads may call this.
pub(super) fn answer(guard: &mut MmapGuard<'_>) {
    let account = guard.credit().account();
    let [audits, pages, sheds] =
        [Summons::Audit, Summons::Page, Summons::Shed].map(|it| account.take_summons(it));
    if !(audits || pages || sheds) {
        return;
    }
    let mut prefers_pager = false;
    if may_start_pager(guard) {
        prefers_pager = !audit(guard);
    } else {
        account.untouched.store(0, SeqCst);
    }
    if (pages || prefers_pager) && guard.gates().charged() >= LEAST_PAGED {
        start_paging(guard);
    }
    if sheds && guard.gates().shared() > 0 {
        shed(guard);
    }
    // One that is paused has done nothing, and is given up on in the end.
    if guard.pauses == 0 {
        account.note_answered();
    }
    guard.credit().bank().announce_refund();
}
