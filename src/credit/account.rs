//! What one address space is charged, and how the others reach it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};

use crate::base::tuning::{CREDIT_PATIENCE, URGENT_POLL};
use crate::sys::sched::{now, sleep};
use crate::sys::shared_futex::Futex;

/// The low bits of an account's state. The others count its uses, so that none is closed for an earlier owner's death.
const STAGE: u64 = 3;
const FREE: u64 = 0;
const CLAIMED: u64 = 1;
const OPEN: u64 = 2;
const CLOSED: u64 = 3;

/// The lowest bit of the door. The others count who is sending a signal.
const DOOR_OPEN: u32 = 1;
const KNOCK: u32 = 2;

/// What the owner can do for others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It has no pager and no thread of ours. Only a signal gets its attention.
    Gated,
    /// It waits for the credit to start a pager.
    Starting,
    /// Its pager gives credit back when it is rung.
    Paging,
    /// Its memory is left to the kernel, and only the supervisor measures it.
    Unbounded,
}

/// What the owner can be asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Summons {
    /// Give back the credit for the pages that it has not touched.
    Audit = 1,
    /// Start a pager.
    Page = 2,
    /// Page what it shares with its family too.
    Shed = 4,
    /// Let another process at its memory.
    Visit = 8,
}

/// Sizes are in bytes. Once it is open only its owner changes them, and may be killed between any two changes.
#[repr(C, align(64))]
pub struct Account {
    state: AtomicU64,
    /// Credit that has been taken, and is about to be put to some use.
    pub(super) held: AtomicUsize,
    /// For the pages that can be paged: those behind open gates, or else the pager's budget.
    pub(super) granted: AtomicUsize,
    /// What it has of the pages that its family shares.
    pub(super) shared: AtomicUsize,
    /// In the account of a family's founder: no less than those pages, each counted once.
    pub(super) family_pages: AtomicUsize,
    /// The owner's other anonymous memory, and what the kernel keeps for it.
    pub(super) unpaged: AtomicUsize,
    pub(super) kernel: AtomicUsize,
    /// What it is waiting for.
    pub(super) need: AtomicUsize,
    /// The founder's number. A family is a program and its forks, for as long as they run no other.
    pub(super) family: AtomicUsize,
    /// The most that an audit could give back.
    pub untouched: AtomicUsize,
    /// The part of `granted` that a pager cannot do without.
    pub floor: AtomicUsize,
    /// When it was opened.
    pub opened_at: AtomicU64,
    /// Since when others have waited for it in vain, or zero.
    asked_at: AtomicU64,
    /// The owner's id, in the PID namespace that has this inode. Zero stands for one that is not known.
    pub process: AtomicU32,
    #[allow(missing_docs)]
    pub namespace: AtomicU64,
    /// A thread of its pager's, which shows whether that has been stopped.
    pub attendant: AtomicU32,
    /// The owner keeps a byte of the control block's file locked. Otherwise only its id shows that it lives.
    pub has_lock: AtomicBool,
    /// The last signal could not be sent, so the supervisor is to try.
    pub is_unheard: AtomicBool,
    role: AtomicU8,
    summonses: AtomicU8,
    door: AtomicU32,
    /// Wakes the pager's thread that follows the credit.
    pub bell: Futex,
    /// Wakes the pager's thread that answers summonses.
    pub summons_bell: Futex,
}

impl Account {
    /// What [`Self::close`] takes, if it is open.
    pub fn ticket(&self) -> Option<u64> {
        Some(self.state.load(SeqCst)).filter(|state| state & STAGE == OPEN)
    }

    pub(super) fn is_free(&self) -> bool {
        self.state.load(SeqCst) & STAGE == FREE
    }

    fn advance(&self, state: u64, stage: u64) -> bool {
        state & STAGE == stage && self.state.compare_exchange(state, state + 1, SeqCst, SeqCst).is_ok()
    }

    /// Empties a free one, and opens it. False if someone else has.
    pub(super) fn open(&self, family: usize, describe: impl FnOnce(&Self)) -> bool {
        if !self.advance(self.state.load(SeqCst), FREE) {
            return false;
        }
        let charges =
            [&self.held, &self.granted, &self.shared, &self.family_pages, &self.unpaged, &self.kernel];
        for size in charges.into_iter().chain([&self.need, &self.untouched, &self.floor]) {
            size.store(0, SeqCst);
        }
        self.family.store(family, SeqCst);
        self.opened_at.store(now(), SeqCst);
        self.asked_at.store(0, SeqCst);
        self.is_unheard.store(false, SeqCst);
        self.summonses.store(0, SeqCst);
        self.door.fetch_and(!DOOR_OPEN, SeqCst);
        self.set_role(Role::Gated);
        describe(self);
        self.advance(self.state.load(SeqCst), CLAIMED)
    }

    /// For one whose address space has been freed since `ticket` was read. Returns whether this call has closed it.
    pub fn close(&self, ticket: u64) -> bool {
        self.advance(ticket, OPEN)
    }

    /// What [`Self::free`] takes, if it is closed.
    pub(super) fn closed_ticket(&self) -> Option<u64> {
        Some(self.state.load(SeqCst)).filter(|state| state & STAGE == CLOSED)
    }

    pub(super) fn free(&self, ticket: u64) {
        self.advance(ticket, CLOSED);
    }

    #[allow(missing_docs)]
    pub fn role(&self) -> Role {
        [Role::Gated, Role::Starting, Role::Paging, Role::Unbounded][usize::from(self.role.load(SeqCst) & 3)]
    }

    #[allow(missing_docs)]
    pub fn set_role(&self, role: Role) {
        self.role.store(role as u8, SeqCst);
    }

    /// The credit for pages that can be paged.
    pub fn granted(&self) -> usize {
        self.granted.load(SeqCst)
    }

    /// What it has of the pages that its family shares.
    pub fn shared(&self) -> usize {
        self.shared.load(SeqCst)
    }

    /// What it is charged for the kernel's own memory.
    pub fn kernel(&self) -> usize {
        self.kernel.load(SeqCst)
    }

    /// What its pager could give back. Zero if it has none.
    pub fn spare(&self) -> usize {
        if self.role() == Role::Paging { self.granted().saturating_sub(self.floor.load(SeqCst)) } else { 0 }
    }

    /// Returns whether that was not pending already.
    pub(super) fn post(&self, summons: Summons) -> bool {
        self.summonses.fetch_or(summons as u8, SeqCst) & summons as u8 == 0
    }

    /// Whether any is pending.
    #[inline]
    pub fn is_summoned(&self) -> bool {
        self.summonses.load(SeqCst) != 0
    }

    /// For the owner. Returns whether it was pending.
    pub fn take_summons(&self, summons: Summons) -> bool {
        self.summonses.fetch_and(!(summons as u8), SeqCst) & summons as u8 != 0
    }

    pub(super) fn note_asked(&self) {
        let _ = self.asked_at.compare_exchange(0, now().max(1), SeqCst, SeqCst);
    }

    /// For the owner, which has done something for those that wait, or finds that nobody does.
    pub fn note_answered(&self) {
        self.asked_at.store(0, SeqCst);
    }

    /// Whether it has been waited for so long that nobody should any more.
    pub(super) fn is_deaf(&self) -> bool {
        let asked_at = self.asked_at.load(SeqCst);
        asked_at != 0 && now().saturating_sub(asked_at) > CREDIT_PATIENCE
    }

    /// For the owner: the layer has its signals, so others may nudge it.
    pub fn open_door(&self) {
        self.door.fetch_or(DOOR_OPEN, SeqCst);
    }

    /// For the owner, before it runs without the layer, where a nudge would kill it. Returns once every nudge is
    /// pending or has come, unless a sender has been killed or stopped halfway.
    pub fn close_door(&self) {
        self.door.fetch_and(!DOOR_OPEN, SeqCst);
        let deadline = now() + CREDIT_PATIENCE;
        while self.door.load(SeqCst) >= KNOCK && now() < deadline {
            sleep(URGENT_POLL);
        }
        // The next owners must not wait for that sender too.
        self.door.store(0, SeqCst);
    }

    /// Calls `nudge` if the door is open, and keeps the owner in the layer meanwhile.
    pub fn knock(&self, nudge: impl FnOnce()) {
        if self
            .door
            .fetch_update(SeqCst, SeqCst, |door| (door & DOOR_OPEN != 0).then_some(door + KNOCK))
            .is_ok()
        {
            nudge();
            let _ = self.door.fetch_update(SeqCst, SeqCst, |door| door.checked_sub(KNOCK));
        }
    }
}
