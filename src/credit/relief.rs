//! Whom to ask for credit when there is none, from the cheapest way of getting some to the dearest.

use std::sync::atomic::Ordering::SeqCst;

use super::account::{Account, Role, Summons};
use super::bank::{Bank, RESERVE};
use crate::base::tuning::{LEAST_PAGED, LEAST_RELIEF};

/// The seam between the accounts and the processes behind them.
pub trait Peers: Send + Sync {
    /// Closes the accounts of address spaces that have been freed. Returns whether there were any.
    fn close_dead_accounts(&self) -> bool;

    /// Has an owner without a pager look at its summonses. False if it cannot be signalled from here.
    fn nudge(&self, account: &Account) -> bool;

    /// Whether the owner has been stopped by a signal.
    fn is_stopped(&self, account: &Account) -> bool;
}

/// One round of asking. Each method that asks returns whether there is anyone to wait for.
pub struct Relief<'a> {
    bank: &'a Bank,
    own: Option<usize>,
    peers: &'a dyn Peers,
}

impl<'a> Relief<'a> {
    /// For the owner of account `own`, or else for the supervisor.
    pub fn new(bank: &'a Bank, own: Option<usize>, peers: &'a dyn Peers) -> Self {
        Self { bank, own, peers }
    }

    /// Those in `role` that may yet answer.
    fn in_role(&self, role: Role) -> impl Iterator<Item = (usize, &'a Account)> {
        self.bank.rivals(self.own).filter(move |(_, account)| account.role() == role && !account.is_deaf())
    }

    fn gated(&self, is_wanted: impl Fn(&Account) -> bool) -> impl Iterator<Item = &'a Account> {
        let all = self.in_role(Role::Gated).map(|(_, account)| account);
        all.filter(move |account| is_wanted(account) && !self.peers.is_stopped(account))
    }

    /// Has the owner of `account` do something, whatever it is doing.
    pub fn summon(&self, account: &Account, summons: Summons) {
        if !account.post(summons) {
            return;
        }
        if account.role() == Role::Gated && !self.peers.nudge(account) {
            account.is_unheard.store(true, SeqCst);
        }
        // It may be waiting for credit itself, where no signal gets its attention.
        self.bank.announce_refund();
        account.summons_bell.wake_all();
    }

    fn ask(&self, account: &Account, summons: Summons) {
        account.note_asked();
        self.summon(account, summons);
    }

    /// Asks for the credit that processes have taken and not used.
    pub fn ask_for_audits(&self) -> bool {
        let hoarders = self.gated(|account| account.untouched.load(SeqCst) >= LEAST_RELIEF);
        hoarders.map(|account| self.ask(account, Summons::Audit)).count() > 0
    }

    /// Asks the pagers that can spare any, if one of them has a budget of at least `least`.
    pub fn ask_pagers(&self, least: usize) -> bool {
        let pagers = || self.in_role(Role::Paging).map(|(_, it)| it).filter(|account| account.spare() > 0);
        if !pagers().any(|account| account.granted() >= least) {
            return false;
        }
        for account in pagers() {
            account.note_asked();
            account.bell.wake_all();
        }
        true
    }

    /// Whether a process whose account comes before `number` is about to start a pager.
    pub fn is_starting_before(&self, number: usize) -> bool {
        let first = self.in_role(Role::Starting).next().filter(|&(first, _)| first < number);
        first.inspect(|(_, account)| account.note_asked()).is_some()
    }

    /// Asks the largest process without a pager to start one, if it has at least `least`.
    pub fn ask_to_page(&self, least: usize) -> bool {
        if self.is_starting_before(usize::MAX) {
            return true;
        }
        let large = self.gated(|account| account.granted() >= least.max(LEAST_PAGED));
        large.max_by_key(|it| it.granted()).inspect(|account| self.ask(account, Summons::Page)).is_some()
    }

    /// Asks the family that shares most to page that, if it is at least `least`, or if only one process is left of it.
    ///
    /// A page is freed only once all of them have evicted it, and each needs a pager for that. So it must be well
    /// worth as many pagers.
    pub fn ask_to_shed(&self, least: usize) -> bool {
        let is_worthwhile = |&(family, bytes): &(usize, usize)| {
            let sharers: Vec<_> = self.bank.sharers(family).map(|(_, account)| account).collect();
            let pagers = sharers.iter().filter(|account| account.role() != Role::Paging).count();
            self.bank.are_rivals(self.own, family)
                && (sharers.len() == 1 || bytes >= least)
                && bytes >= LEAST_PAGED.max(2 * pagers * RESERVE)
                && sharers.iter().all(|account| !account.is_deaf() && !self.peers.is_stopped(account))
        };
        let families = self.bank.families().into_iter().filter(is_worthwhile);
        let Some((family, _)) = families.max_by_key(|&(_, bytes)| bytes) else { return false };
        self.bank.sharers(family).for_each(|(_, account)| self.ask(account, Summons::Shed));
        true
    }

    /// As `ask_for_audits`, but true also if `wanted` bytes are free by now. An audit may have ended since the caller
    /// looked, and nobody is to page for credit that is there.
    pub fn can_do_without_paging(&self, wanted: usize) -> bool {
        self.ask_for_audits() || self.bank.balance(self.own).free() >= wanted as isize
    }

    /// Tries each way in turn, for a process that cannot help itself to the `wanted` bytes.
    pub fn ask_anyone(&self, wanted: usize) -> bool {
        self.can_do_without_paging(wanted) || self.ask_pagers(0) || self.ask_to_page(0) || self.ask_to_shed(0)
    }
}
