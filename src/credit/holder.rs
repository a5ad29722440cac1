//! What a process does with its own account.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::account::{Account, Role};
use super::bank::{Balance, Bank, RESERVE, withdraw};
use super::relief::{Peers, Relief};
use crate::sys::sched::now;

/// One account, for its owner.
#[derive(Clone, Copy)]
pub struct Credit {
    bank: &'static Bank,
    number: usize,
}

/// What credit is wanted for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// Nothing has to wait for it, so it leaves what others are waiting for.
    Optional,
    /// A thread waits for it.
    Needed,
    /// It is for starting a pager, and may come from the reserve.
    Pager,
}

/// Credit that has been taken. It is refunded as this is dropped, so whatever it is for must be charged before.
#[must_use]
pub struct Hold {
    credit: Credit,
    bytes: usize,
}

/// Shows the others that credit is being waited for, until it is dropped.
#[must_use]
pub struct Need {
    credit: Credit,
    bytes: usize,
}

/// What a forked child's account begins with, in bytes.
#[derive(Clone, Copy, Default)]
#[allow(missing_docs)]
pub struct Endowment {
    pub granted: usize,
    pub shared: usize,
    pub unpaged: usize,
    pub kernel: usize,
}

impl Credit {
    /// For the owner of an account that is open.
    pub fn new(bank: &'static Bank, number: usize) -> Self {
        Self { bank, number }
    }

    #[allow(missing_docs)]
    pub fn bank(self) -> &'static Bank {
        self.bank
    }

    /// The account's.
    pub fn number(self) -> usize {
        self.number
    }

    #[allow(missing_docs)]
    pub fn account(self) -> &'static Account {
        self.bank.account(self.number)
    }

    /// The number of its founder's account.
    pub fn family(self) -> usize {
        self.account().family.load(SeqCst)
    }

    /// Of the accounts that it has its room with.
    pub fn balance(self) -> Balance {
        self.bank.balance(Some(self.number))
    }

    /// Those of them that have a pager.
    pub fn pagers(self) -> impl Iterator<Item = &'static Account> {
        self.bank.rivals(Some(self.number)).map(|(_, it)| it).filter(|account| account.role() == Role::Paging)
    }

    /// For asking them.
    pub fn relief(self, peers: &dyn Peers) -> Relief<'_> {
        Relief::new(self.bank, Some(self.number), peers)
    }

    /// `None` if there is not that much.
    pub fn try_hold(self, bytes: usize, priority: Priority) -> Option<Hold> {
        let available = || {
            let balance = self.balance();
            match priority {
                Priority::Optional => balance.surplus(),
                Priority::Needed => balance.free(),
                Priority::Pager => balance.free() + RESERVE as isize,
            }
        };
        // The first look keeps a request that is bound to fail from making others fail.
        if available() < bytes as isize {
            return None;
        }
        Some(self.overdraw(bytes)).filter(|_| available() >= 0)
    }

    /// Takes `bytes` that nobody can give, if the ceiling allows. The caller waits otherwise, and asks again with the
    /// same `refused_at`, which is `None` at first.
    pub fn try_overdraw(self, bytes: usize, refused_at: &mut Option<u64>) -> Option<Hold> {
        let ceiling = &self.bank.ceiling;
        let allows = |more| ceiling.allows(self.balance().total + more, RESERVE, self.number);
        // The first look keeps a request that is bound to fail from waking all who wait.
        let hold = allows(bytes).then(|| self.overdraw(bytes)).filter(|_| allows(0));
        if hold.is_none() {
            ceiling.note_refusal(*refused_at.get_or_insert_with(now));
        }
        hold
    }

    /// Takes `bytes` whether there are that many or not.
    pub fn overdraw(self, bytes: usize) -> Hold {
        self.account().held.fetch_add(bytes, SeqCst);
        Hold { credit: self, bytes }
    }

    /// Whoever can do without leaves this much from now on, and pagers give it up.
    pub fn post_need(self, bytes: usize) -> Need {
        self.bank.count_sleeper(1);
        self.account().need.fetch_add(bytes, SeqCst);
        Need { credit: self, bytes }
    }

    fn set(self, field: &AtomicUsize, bytes: usize) {
        if field.swap(bytes, SeqCst) > bytes {
            self.bank.announce_refund();
        }
    }

    /// Any increase must be covered by a hold.
    pub fn set_granted(self, bytes: usize) {
        self.set(&self.account().granted, bytes);
    }

    /// For pages that it no longer has. [`Self::share`] is the way up.
    pub fn lower_shared(self, bytes: usize) {
        self.set(&self.account().shared, bytes.min(self.account().shared()));
    }

    /// Its other anonymous memory.
    pub fn unpaged(self) -> usize {
        self.account().unpaged.load(SeqCst)
    }

    /// Records what it has beside the pages that can be paged.
    pub fn set_overhead(self, unpaged: usize, kernel: usize) {
        self.set(&self.account().unpaged, unpaged);
        self.set(&self.account().kernel, kernel);
    }

    /// Adds to that, until it is next measured.
    pub fn add_overhead(self, unpaged: usize, kernel: usize) {
        self.account().unpaged.fetch_add(unpaged, SeqCst);
        self.account().kernel.fetch_add(kernel, SeqCst);
        self.account().untouched.fetch_add(unpaged + kernel, SeqCst);
    }

    /// Charges the family for `bytes` that are about to be shared with a fork, of which it then has `shared` in all.
    /// The caller lowers what it is granted afterwards.
    pub fn share(self, bytes: usize, shared: usize) {
        let family = self.family();
        self.bank.bound_family(family, || self.bank.sharing(family).1);
        // Another member's `bound_family` that sees the second change must see the first.
        self.account().shared.store(shared, SeqCst);
        self.bank.account(family).family_pages.fetch_add(bytes, SeqCst);
        self.bank.note_move();
    }

    /// Whether it has pages of its family's, and nobody else has any.
    pub fn is_last_sharer(self) -> bool {
        self.account().shared() > 0 && self.bank.sharing(self.family()).0 == 1
    }

    /// For the last sharer, which is `granted` that much in all from now on.
    pub fn unshare(self, granted: usize) {
        self.set_granted(granted);
        self.bank.note_move();
        self.lower_shared(0);
    }

    /// For a parent, with the account of the child that it is about to fork. It has a hold for all but what is shared.
    pub fn endow(self, endowment: Endowment) {
        let account = self.account();
        account.granted.store(endowment.granted, SeqCst);
        account.shared.store(endowment.shared, SeqCst);
        self.set_overhead(endowment.unpaged, endowment.kernel);
        // A child that has its room to itself founds a family.
        if self.family() == self.number {
            account.family_pages.store(endowment.shared, SeqCst);
        }
        self.bank.note_move();
    }

    /// Charges the job for memory that may outlive the process, until the supervisor has measured it.
    pub fn disown(self, bytes: usize) {
        self.bank.add_unmeasured(bytes);
        self.bank.note_move();
    }

    /// For a process whose other threads have been ended, wherever they were.
    pub fn forget_requests(self) {
        self.set(&self.account().need, 0);
        self.set(&self.account().held, 0);
    }

    /// For a process that has `bytes`, and takes no more credit from now on.
    pub fn become_unbounded(self, bytes: usize) {
        self.account().set_role(Role::Unbounded);
        self.disown(bytes);
        self.set_granted(0);
        self.lower_shared(0);
        self.set_overhead(0, 0);
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        withdraw(&self.credit.account().held, self.bytes);
        self.credit.bank.announce_refund();
    }
}

impl Drop for Need {
    fn drop(&mut self) {
        withdraw(&self.credit.account().need, self.bytes);
        self.credit.bank.count_sleeper(-1);
    }
}
