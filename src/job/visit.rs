//! Memory that the kernel reaches without a fault, for `process_vm_readv` or a process's `mem` file in /proc.
//!
//! It finds an evicted page absent, or with page protection reads zeros from it and writes to it unseen. So the
//! process that has the memory gives it back to the kernel first. `control_block::Visits` has the protocol.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::membership::Membership;
use super::threads;
use crate::base::tuning::CREDIT_PATIENCE;
use crate::control_block::{self, ControlBlock};
use crate::credit::{Account, Peers, Relief, Role, Summons};
use crate::process::{AddressSpace, growth};
use crate::sys::memory::page_size;
use crate::sys::sched::now;
use crate::sys::thread::spawn;

/// A visitor looks this often whether the process that it waits for has ended or been stopped.
const LOOK_AGAIN: Duration = Duration::from_millis(20);
const IDLE: Duration = Duration::from_secs(24 * 60 * 60);

/// An entry that is read as it changes hands may show one visit's start and another's end, so the length is bounded.
fn whole_pages(range: Range<usize>) -> Range<usize> {
    let page = page_size();
    let start = range.start / page * page;
    let end = range.end.min(range.start.saturating_add(Visit::LONGEST));
    start..(end.saturating_add(page - 1) / page * page).max(start)
}

/// What is being visited of `process`, and must not be adopted.
pub fn visited(control_block: &ControlBlock, process: u32) -> Vec<Range<usize>> {
    let wishes = control_block.visits.all().iter().filter_map(control_block::Visit::wish);
    let own = wishes.filter(|&(target, _)| threads::is_thread_of(process, target));
    own.map(|(_, range)| whole_pages(range)).filter(|range| !range.is_empty()).collect()
}

/// Has `admit` called for each visit to this process that is waiting.
pub fn grant_all(control_block: &ControlBlock, admit: &dyn Fn(Range<usize>)) {
    for visit in control_block.visits.all() {
        visit.grant(|target, range| {
            let is_ours = threads::is_own(target);
            if is_ours {
                admit(whole_pages(range));
            }
            is_ours
        });
    }
}

/// Starts the thread of a pager's that calls `attend` for each summons. The calling one must last as long as the pager.
pub fn start_attending(account: &'static Account, attend: impl Fn() + Send + 'static) -> io::Result<()> {
    account.attendant.store(threads::own_id(), SeqCst);
    let work = move || {
        loop {
            let sequence = account.summons_bell.sequence();
            if account.is_summoned() {
                attend();
            }
            account.summons_bell.wait(sequence, IDLE);
        }
    };
    spawn("pagetide-attend", work).map(drop)
}

/// What a visitor does with the memory.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// No gate is in its way.
    Read,
    /// It keeps to the pages' protection.
    Write,
    /// A write to a `mem` file passes any gate but those of shared memory. So a debugger's stopped process, which could
    /// open none, is left alone.
    ForcedWrite,
}

/// While this lasts, a range of some process's memory is the kernel's.
pub struct Visit {
    entry: &'static control_block::Visit,
    is_in_vain: bool,
}

impl Visit {
    /// The most that one visit covers.
    pub const LONGEST: usize = 8 << 20;

    /// `target` is any thread of that process. It may be the calling one, whose memory is `own`.
    pub fn begin(
        membership: &Membership,
        own: &Arc<AddressSpace>,
        target: u32,
        range: Range<usize>,
        purpose: Purpose,
    ) -> Self {
        let control_block = membership.control_block;
        let entry = loop {
            match control_block.visits.post(threads::own_id(), target, range.clone(), threads::has_ended) {
                Some(entry) => break entry,
                None => std::thread::sleep(LOOK_AGAIN),
            }
        };
        let mut visit = Self { entry, is_in_vain: false };
        if threads::is_own(target) {
            growth::give_back(own, &whole_pages(range));
        } else {
            visit.await_target(membership, own, target, purpose);
        }
        visit
    }

    /// Whether the process is stopped, so that its evicted pages have stayed out.
    pub fn is_in_vain(&self) -> bool {
        self.is_in_vain
    }

    fn await_target(
        &mut self,
        membership: &Membership,
        own: &Arc<AddressSpace>,
        target: u32,
        purpose: Purpose,
    ) {
        let Membership { control_block, neighbours, .. } = membership;
        let bank = &control_block.bank;
        let is_targets = |account: &&Account| {
            neighbours.id_of(account).is_some_and(|process| threads::is_thread_of(process, target))
        };
        let deadline = now() + CREDIT_PATIENCE;
        loop {
            let sequence = self.entry.futex.sequence();
            // A birth ends only once the account shows the role, so it is looked at first.
            let is_being_born = control_block.visits.is_being_born(target);
            // An older one may be that of the program which it ran before.
            let accounts = bank.accounts().map(|(_, account)| account);
            let account = accounts.filter(is_targets).max_by_key(|account| account.opened_at.load(SeqCst));
            let is_needed = |account: &&Account| match account.role() {
                Role::Paging => true,
                Role::Gated | Role::Starting => match purpose {
                    Purpose::Read => false,
                    Purpose::Write => true,
                    Purpose::ForcedWrite => !neighbours.is_stopped(account),
                },
                Role::Unbounded => false,
            };
            match account.filter(is_needed) {
                Some(account) => Relief::new(bank, None, neighbours).summon(account, Summons::Visit),
                None if is_being_born && !threads::has_ended(target) => {}
                None => return,
            }
            // The target may be waiting to visit us.
            if own.is_summoned() {
                growth::attend(own);
            }
            if !self.entry.is_granted() {
                self.entry.futex.wait(sequence, LOOK_AGAIN);
            }
            if self.entry.is_granted() {
                return;
            }
            neighbours.close_dead_accounts();
            // A tracer may have stopped the target alone, and a pager then goes on.
            let pager = account.filter(|it| it.role() == Role::Paging).map(|it| it.attendant.load(SeqCst));
            let state = threads::state_of(pager.unwrap_or(target));
            self.is_in_vain = matches!(state, Some(b'T' | b't')) || pager.is_none() && now() > deadline;
            if self.is_in_vain
                || pager.is_some_and(threads::has_ended)
                || is_being_born && state == Some(b'Z')
            {
                return;
            }
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.entry.end();
    }
}
