//! What the tier's callers and its own thread share.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::buffer::Buffer;
use super::gauge::Gauge;
use super::sizing::Sizing;
use super::table::Table;
use crate::base::tuning::tier::{MOST_SPILLED, SPILLED_SHARE};
use crate::budget::Budget;
use crate::store::Store;
use crate::sys::lock::{Monitor, MutexGuard};
use crate::sys::lock_order::TIER;

pub struct Shared {
    pub store: Arc<dyn Store>,
    /// False if the store has room for nothing.
    pub can_spill: bool,
    pub block_size: usize,
    pub gauge: Arc<Gauge>,
    /// Set before the first block comes.
    pub budget: OnceLock<Arc<Budget>>,
    /// `None` while a fork has it.
    pub state: Monitor<Option<Box<State>>, TIER>,
    /// The bytes that the table takes. Set under `state`'s lock, and read without it.
    pub ram: AtomicUsize,
    /// The bytes that are charged for the table and the spiller's buffer. Set under `state`'s lock.
    charged: AtomicUsize,
    /// Set under `state`'s lock, and read without it.
    pub entries_in_ram: AtomicUsize,
    /// Whether blocks have lately been worth taking. Set under `state`'s lock, and read without it.
    pub pays: AtomicBool,
    /// Bytes so far. Any thread adds to it.
    pub decompressed: AtomicU64,
    /// Bytes so far. The spiller adds to it.
    pub spilled: AtomicU64,
}

/// What the tier's lock guards.
pub struct State {
    pub table: Table,
    pub sizing: Sizing,
    /// The length of the spiller's buffer while it is writing, with the lock released.
    pub spilling: Option<usize>,
    /// A fork is waiting for the spiller to pause.
    pub is_forking: bool,
    pub is_stopped: bool,
    /// Why the last spill failed.
    pub failure: Option<io::Error>,
}

impl State {
    pub fn new(table: Table, sizing: Sizing) -> Self {
        Self { table, sizing, spilling: None, is_forking: false, is_stopped: false, failure: None }
    }

    pub fn should_spill(&self) -> bool {
        self.table.ram() > self.sizing.target() && self.table.entries_in_ram() > 0
    }
}

impl Shared {
    pub fn new(store: Arc<dyn Store>, can_spill: bool, block_size: usize) -> Self {
        let state = State::new(Table::new(block_size), Sizing::new(block_size));
        Self {
            store,
            can_spill,
            block_size,
            gauge: Arc::new(Gauge::new()),
            budget: OnceLock::new(),
            state: Monitor::new(Some(Box::new(state))),
            ram: AtomicUsize::new(0),
            charged: AtomicUsize::new(0),
            entries_in_ram: AtomicUsize::new(0),
            pays: AtomicBool::new(true),
            decompressed: AtomicU64::new(0),
            spilled: AtomicU64::new(0),
        }
    }

    pub fn lock(&self) -> Locked<'_> {
        self.lock_when(Duration::MAX, |_| true)
    }

    /// Locks once `ready` is true, or after `patience`. A fork is waited for however long it takes.
    pub fn lock_when(&self, patience: Duration, ready: impl Fn(&State) -> bool) -> Locked<'_> {
        let mut guard = self.state.lock_when(patience, |state| state.as_deref().is_some_and(&ready));
        if guard.is_none() {
            drop(guard);
            guard = self.state.lock_when(Duration::MAX, Option::is_some);
        }
        Locked { shared: self, guard }
    }

    /// As `lock`, with the limits brought up to date.
    pub fn lock_to_grow(&self) -> Locked<'_> {
        let room = self.budget.get().map_or(0, |budget| budget.room_with_tier());
        let mut state = self.lock();
        state.sizing.set_room(room);
        state
    }

    /// Takes `bytes` more of the budget away from plain pages, or gives them back.
    pub fn charge(&self, bytes: isize) {
        if bytes != 0
            && let Some(budget) = self.budget.get()
        {
            budget.set_aside(bytes);
        }
    }

    /// As `charge`, if the budget has that much free.
    pub fn try_charge(&self, bytes: usize) -> bool {
        self.budget.get().is_none_or(|budget| budget.try_set_aside(bytes))
    }
}

/// Unlocking settles the charge and calls the spiller, so no path can forget to.
pub struct Locked<'a> {
    shared: &'a Shared,
    guard: MutexGuard<'a, Option<Box<State>>, TIER>,
}

impl Locked<'_> {
    /// The length of the buffer for the next spill, which has room for any one entry.
    pub fn spill_len(&self) -> usize {
        let wanted = (self.table.ram() / SPILLED_SHARE).min(self.sizing.band() / 2).min(MOST_SPILLED);
        wanted.max(1).next_multiple_of(self.shared.block_size)
    }

    /// Spills begin just when there is no memory, so the buffer for one is paid for as the tier grows.
    fn due(&self) -> usize {
        let may_spill = self.shared.can_spill && self.table.entries_in_ram() > 0;
        let buffer = may_spill.then(|| self.spill_len()).max(self.spilling);
        self.table.ram() + buffer.map_or(0, |len| Buffer::ram(len, self.shared.block_size))
    }

    /// Takes what `change` adds to the charge off `headroom`.
    pub fn grow<T>(&mut self, headroom: &mut usize, change: impl FnOnce(&mut State) -> T) -> T {
        let before = self.due();
        let result = change(self);
        *headroom = headroom.saturating_sub(self.due().saturating_sub(before));
        result
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.guard.as_ref().expect("it was there when it was locked")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.guard.as_mut().expect("it was there when it was locked")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let shared = self.shared;
        let due = self.due();
        let charged = shared.charged.swap(due, Relaxed);
        shared.charge(due as isize - charged as isize);
        shared.ram.store(self.table.ram(), Relaxed);
        shared.entries_in_ram.store(self.table.entries_in_ram(), Relaxed);
        shared.pays.store(self.sizing.pays(false), Relaxed);
        if shared.can_spill && self.spilling.is_none() && self.failure.is_none() && self.should_spill() {
            shared.state.notify();
        }
    }
}
