//! All of a job's accounts, and their sum.
//!
//! The sum is kept nowhere, since a process that was killed between changing its account and changing the sum would
//! leave that wrong for good. Whoever takes credit adds it to its own account first, and sums afterwards. Of two that
//! do so at once, at least one sees the other's.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::offset_of;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use super::account::Account;
use super::ceiling::Ceiling;
use crate::base::tuning::{LEAST_GRANT, PAGER_OVERHEAD};
use crate::sys::sched::slow;
use crate::sys::shared_futex::Futex;

/// Linux's usual limit on process ids.
pub const ACCOUNTS: usize = if cfg!(test) { 256 } else { 32768 };

/// What it takes to start a pager. Nothing else may use this much of the room, so that one can always be started.
pub const RESERVE: usize = LEAST_GRANT + PAGER_OVERHEAD;

/// Takes `bytes` off a sum that may have been forgotten since they were added, and must not wrap around.
pub(super) fn withdraw(sum: &AtomicUsize, bytes: usize) {
    let _ = sum.fetch_update(SeqCst, SeqCst, |all| Some(all.saturating_sub(bytes)));
}

/// All zeros is a new one. It lies in memory that the processes share.
#[repr(C)]
pub struct Bank {
    /// The limit, less what the supervisor has measured of memory that no account has.
    room: AtomicUsize,
    /// Such memory that has come to be since it last measured.
    unmeasured: AtomicUsize,
    /// Each process has the room to itself, and only for the pages that can be paged. Each is a family of its own.
    pub is_separate: AtomicBool,
    #[allow(missing_docs)]
    pub ceiling: Ceiling,
    /// A charge that moves is added in its new place, then counted here, and then taken from the old. So a sum during
    /// which this has not changed has missed none.
    moves: AtomicU64,
    /// No less than the number of threads that sleep on `refunds`.
    sleepers: AtomicUsize,
    refunds: Futex,
    /// No account from this one on has been used, and such an account may have no memory behind it.
    reached: AtomicUsize,
    accounts: [Account; ACCOUNTS],
}

/// The accounts at one time. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Balance {
    #[allow(missing_docs)]
    pub room: usize,
    /// All that is charged.
    pub total: usize,
    /// The part of it that is in no account, and that the supervisor has yet to measure.
    pub unmeasured: usize,
    /// What processes are waiting for.
    pub needs: usize,
    /// How many accounts are open.
    pub accounts: usize,
}

impl Balance {
    /// What is neither charged nor in reserve.
    pub fn free(&self) -> isize {
        self.room as isize - (self.total + RESERVE) as isize
    }

    /// What is left of that for a process that could do without. If it is negative, pagers have to give that much up.
    pub fn surplus(&self) -> isize {
        self.free() - self.needs as isize
    }
}

impl Bank {
    /// How much of it is in use while it has `accounts`.
    pub fn len_with(accounts: usize) -> usize {
        offset_of!(Self, accounts) + accounts * size_of::<Account>()
    }

    #[allow(missing_docs)]
    pub fn room(&self) -> usize {
        self.room.load(SeqCst)
    }

    /// What has been added by [`Credit::disown`](super::Credit::disown) and not yet measured.
    pub fn unmeasured(&self) -> usize {
        self.unmeasured.load(SeqCst)
    }

    pub(super) fn add_unmeasured(&self, bytes: usize) {
        self.unmeasured.fetch_add(bytes, SeqCst);
    }

    /// For a job whose supervisor has gone. Nothing else shows that such memory has been freed, so one that keeps writing
    /// and deleting files in RAM would be left with no credit.
    pub fn forget_unmeasured(&self) {
        self.unmeasured.store(0, SeqCst);
    }

    /// For the supervisor, which has read `measured` from [`Self::unmeasured`] before it measured.
    pub fn set_room(&self, room: usize, measured: usize) {
        let before = self.room.swap(room, SeqCst);
        if measured > 0 {
            self.note_move();
            withdraw(&self.unmeasured, measured);
        }
        if room + measured > before {
            self.announce_refund();
        }
    }

    /// How many accounts have ever been in use at once.
    pub fn reached(&self) -> usize {
        self.reached.load(SeqCst).min(ACCOUNTS)
    }

    /// It need not be open.
    pub fn account(&self, number: usize) -> &Account {
        &self.accounts[number % ACCOUNTS]
    }

    /// Those that are open, with their numbers.
    pub fn accounts(&self) -> impl Iterator<Item = (usize, &Account)> {
        self.accounts[..self.reached()].iter().enumerate().filter(|(_, account)| account.ticket().is_some())
    }

    /// Whether opening an account would make do with one that has been used before.
    pub fn has_free_account(&self) -> bool {
        self.accounts[..self.reached()].iter().any(Account::is_free)
    }

    /// Opens the first free account that `accept` takes, given its number, and returns that. `accept` sees to it that
    /// one beyond [`Self::reached`] has memory, and ends the search with `None`. With no `family` it founds one.
    pub fn open_account(
        &self,
        family: Option<usize>,
        mut accept: impl FnMut(usize) -> Option<bool>,
        describe: impl Fn(&Account),
    ) -> Option<usize> {
        for (number, account) in self.accounts.iter().enumerate() {
            if (number >= self.reached() || account.is_free()) && accept(number)? {
                self.reached.fetch_max(number + 1, SeqCst);
                if account.open(family.unwrap_or(number), &describe) {
                    self.note_move();
                    return Some(number);
                }
            }
        }
        None
    }

    /// Closes each account whose owner `has_died`, given its number. Returns whether there were any.
    pub fn close_dead_accounts(&self, has_died: impl Fn(usize, &Account) -> bool) -> bool {
        let mut has_closed = false;
        for (number, account) in self.accounts() {
            if let Some(ticket) = account.ticket().filter(|_| has_died(number, account)) {
                has_closed |= account.close(ticket);
            }
        }
        if has_closed {
            self.free_closed_accounts();
            self.ceiling.note_ending();
            self.announce_refund();
        }
        has_closed
    }

    /// A founder's account outlives its owner for as long as the family does.
    fn free_closed_accounts(&self) {
        let all = self.accounts[..self.reached()].iter().enumerate();
        let closed: Vec<_> = all.filter_map(|(number, it)| Some((number, it.closed_ticket()?))).collect();
        let families: BTreeSet<_> =
            self.unmoved(|| self.accounts().map(|(_, account)| account.family.load(SeqCst)).collect());
        for (number, ticket) in closed.into_iter().filter(|(number, _)| !families.contains(number)) {
            self.account(number).free(ticket);
        }
    }

    pub(super) fn note_move(&self) {
        self.moves.fetch_add(1, SeqCst);
    }

    /// What `read` gives while no charge moves.
    fn unmoved<T>(&self, read: impl Fn() -> T) -> T {
        loop {
            let moves = self.moves.load(SeqCst);
            let result = read();
            if self.moves.load(SeqCst) == moves {
                return result;
            }
        }
    }

    /// The members of `family` that have any of the pages that it shares.
    pub(super) fn sharers(&self, family: usize) -> impl Iterator<Item = (usize, &Account)> {
        self.accounts().filter(move |(_, it)| it.family.load(SeqCst) == family && it.shared() > 0)
    }

    /// How many they are, and what they have between them.
    pub(super) fn sharing(&self, family: usize) -> (usize, usize) {
        self.unmoved(|| {
            self.sharers(family).fold((0, 0), |(count, sum), (_, it)| (count + 1, sum + it.shared()))
        })
    }

    /// What each family is charged for the pages that it shares. Those are no more than all that has ever come to be
    /// shared, and no more than the members still have between them.
    pub fn families(&self) -> BTreeMap<usize, usize> {
        let mut families = BTreeMap::new();
        for (_, account) in self.accounts().filter(|(_, account)| account.shared() > 0) {
            *families.entry(account.family.load(SeqCst)).or_default() += account.shared();
        }
        for (&family, bytes) in &mut families {
            *bytes = self.account(family).family_pages.load(SeqCst).min(*bytes);
        }
        families
    }

    /// Lowers the record of a family's pages to what `measure` then finds that they cannot exceed.
    pub(super) fn bound_family(&self, family: usize, measure: impl FnOnce() -> usize) {
        let pages = &self.account(family).family_pages;
        let before = pages.load(SeqCst);
        let _ = pages.compare_exchange(before, before.min(measure()), SeqCst, SeqCst);
    }

    /// For the supervisor. Runs `measure`, which gives no less than all of the job's anonymous memory.
    ///
    /// A parent that forks one worker after another, and never is without any, adds to its family's record each time.
    /// Only a measurement shows that the older pages have gone.
    pub fn bound_families(&self, measure: impl FnOnce() -> usize) {
        let record = |family| &self.account(family).family_pages;
        let before: Vec<_> = self.families().into_keys().map(|it| (it, record(it).load(SeqCst))).collect();
        let most = measure();
        for (family, pages) in before.into_iter().filter(|&(_, pages)| pages > most) {
            let _ = record(family).compare_exchange(pages, most, SeqCst, SeqCst);
        }
    }

    /// The accounts that have one room with account `own`. The supervisor has none.
    pub(super) fn rivals(&self, own: Option<usize>) -> impl Iterator<Item = (usize, &Account)> {
        self.accounts().filter(move |&(number, _)| self.are_rivals(own, number))
    }

    pub(super) fn are_rivals(&self, own: Option<usize>, other: usize) -> bool {
        own == Some(other) || !self.is_separate.load(SeqCst)
    }

    /// Sums those accounts.
    pub fn balance(&self, own: Option<usize>) -> Balance {
        self.unmoved(|| {
            let mut pages = 0;
            let mut overhead = 0;
            let mut balance = Balance::default();
            for (_, account) in self.rivals(own) {
                slow("reading an account");
                // Credit goes from here to the other fields, so this is read first.
                pages += account.held.load(SeqCst);
                pages += account.granted();
                overhead += account.unpaged.load(SeqCst) + account.kernel();
                balance.needs += account.need.load(SeqCst);
                balance.accounts += 1;
            }
            let families = self.families().into_iter().filter(|&(family, _)| self.are_rivals(own, family));
            pages += families.map(|(_, bytes)| bytes).sum::<usize>();
            balance.total = pages;
            if !self.is_separate.load(SeqCst) {
                balance.unmeasured = self.unmeasured();
                balance.total += overhead + balance.unmeasured;
            }
            // The room changes before what is unmeasured does, and so is read last.
            Balance { room: self.room(), ..balance }
        })
    }

    /// Read this before looking for credit, and give it to `await_refund`.
    pub fn refund_sequence(&self) -> u32 {
        self.refunds.sequence()
    }

    /// Sleeps until there may be more credit. The caller has posted its need.
    pub fn await_refund(&self, sequence: u32, patience: Duration) {
        self.refunds.wait(sequence, patience);
    }

    pub(super) fn count_sleeper(&self, change: isize) {
        self.sleepers.fetch_add(change as usize, SeqCst);
    }

    /// Wakes whoever waits for credit, or for an answer to a summons.
    pub fn announce_refund(&self) {
        if self.sleepers.load(SeqCst) > 0 {
            self.refunds.wake_all();
        }
    }
}
