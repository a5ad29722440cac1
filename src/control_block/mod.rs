//! The memory that `pagetide run --memory` shares with the processes that it supervises.
//!
//! Each pager takes a slot, and locks that slot's byte of the file for as long as it lives. So the supervisor
//! sees it end however it does, and needs no process id. Accounts have such bytes too. Nothing in the memory is a lock, as any process may be killed.
//!
//! Whichever user a process of the job becomes can write to the control block. So it says nothing of where pages go.

mod directions;
mod notices;
mod visits;

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

use bytemuck::{Pod, Zeroable};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};

pub use self::directions::{Directions, PROGRAM_VARIABLE, VARIABLE};
pub use self::notices::Notices;
pub use self::visits::{Birth, Visit, Visits};
use crate::base::tuning::SUPERVISION_LAPSE;
use crate::control::Demand;
use crate::credit::{Bank, RESERVE};
use crate::sys::memory::{self, READ_WRITE};
use crate::sys::sched::now;

const SLOTS: usize = 4096;
/// These have their memory from the start, so that they can be taken once the job has filled the file system.
const ALLOCATED_SLOTS: usize = 64;
const ALLOCATED_ACCOUNTS: usize = 512;
const DEMAND_WORDS: usize = 224;

/// What a pager says of itself. Sizes are in bytes, and counts run from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Figures {
    /// The program's name and the process's id, padded with zeros.
    pub name: [u8; 32],
    pub budget: usize,
    /// The part of the budget that is kept free or taken by tables.
    pub overhead: usize,
    pub resident: usize,
    pub working_set: usize,
    pub stored: usize,
    pub faults: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Nanoseconds during which a thread was waiting for a page.
    pub waited: u64,
    /// Bytes of pages in the compressed tier, the RAM that it takes, and the bytes loaded from it so far.
    pub tier: [u64; 3],
}

impl Figures {
    /// The least budget at which it would evict nothing more.
    pub fn kept(&self) -> usize {
        self.budget.min(self.resident.saturating_add(self.overhead))
    }
}

/// What one pager and the supervisor tell each other. All zeros is a free one.
#[repr(C)]
pub struct Slot {
    is_taken: AtomicBool,
    /// The number of its process's account.
    pub account: AtomicUsize,
    /// The budget that the supervisor would like it to have, or zero. It needs credit for that all the same.
    pub target: AtomicUsize,
    /// Its faults wait until this time, which is never far ahead, so that they go on without a supervisor.
    pub suspended_until: AtomicU64,
    figures: [AtomicU64; size_of::<Figures>() / 8],
    /// Zero once the supervisor has read the demand.
    demand_len: AtomicUsize,
    demand: [AtomicU64; DEMAND_WORDS],
}

fn store(cells: &[AtomicU64], words: &[u64]) {
    for (cell, &word) in cells.iter().zip(words) {
        cell.store(word, SeqCst);
    }
}

fn load(cells: &[AtomicU64]) -> Vec<u64> {
    cells.iter().map(|cell| cell.load(SeqCst)).collect()
}

impl Slot {
    /// Each figure is recent, though they need not be of one moment.
    pub fn figures(&self) -> Figures {
        bytemuck::cast_slice(&load(&self.figures))[0]
    }

    /// The first call shows the slot to the supervisor.
    pub fn publish(&self, figures: Figures) {
        store(&self.figures, bytemuck::cast_slice(&[figures]));
        self.is_taken.store(true, SeqCst);
    }

    /// Does nothing until the last one has been taken.
    pub fn post(&self, demand: &Demand) {
        if self.demand_len.load(SeqCst) == 0 {
            let words = demand.to_words(DEMAND_WORDS);
            store(&self.demand, &words);
            self.demand_len.store(words.len(), SeqCst);
        }
    }

    /// What the pager has told its own controller, if that is new.
    pub fn take_demand(&self) -> Option<Demand> {
        let demand = Demand::from_words(&load(self.demand.get(..self.demand_len.load(SeqCst))?))?;
        self.demand_len.store(0, SeqCst);
        Some(demand)
    }

    /// For the supervisor, once the pager has gone.
    pub fn vacate(&self) {
        self.demand_len.store(0, SeqCst);
        self.is_taken.store(false, SeqCst);
    }
}

/// What a job's processes share with its supervisor. All zeros is a new one.
#[repr(C)]
pub struct ControlBlock {
    /// The job's limit, in bytes.
    pub limit: AtomicUsize,
    /// When the supervisor last looked.
    pub looked_at: AtomicU64,
    /// When anyone last looked for accounts whose owners have died.
    pub swept_at: AtomicU64,
    /// A mapping of the file keeps a lock on it.
    pub keeps_locks: AtomicBool,
    /// Files in RAM count against the limit, as they do in a cgroup.
    pub counts_tmpfs: AtomicBool,
    /// One more than the user for whom io_uring is safe on paged memory. Zero if there is none.
    pub ring_user: AtomicUsize,
    /// If not zero, each process has the limit to itself, for its heap and its mappings of at least this size.
    pub threshold: AtomicUsize,
    /// Lines for the supervisor to print.
    pub notices: Notices,
    /// The memory that one process is using of another's.
    pub visits: Visits,
    /// No slot from this one on has been used, and such a slot may have no memory behind it.
    slots_reached: AtomicUsize,
    /// The credit. Like the slots, its accounts get their memory as they are first used.
    pub bank: Bank,
    slots: [Slot; SLOTS],
}

fn byte_lock(byte: usize) -> libc::flock {
    let l_type = libc::F_WRLCK as i16;
    let l_whence = libc::SEEK_SET as i16;
    libc::flock { l_type, l_whence, l_start: byte as i64, l_len: 1, l_pid: 0 }
}

fn lock_byte(file: &File, byte: usize) -> bool {
    fcntl(file, FcntlArg::F_OFD_SETLK(&byte_lock(byte))).is_ok()
}

/// Whether it is, or may be, by way of another descriptor than `file`.
fn is_byte_locked(file: &File, byte: usize) -> bool {
    let mut probe = byte_lock(byte);
    fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_err() || i32::from(probe.l_type) != libc::F_UNLCK
}

/// Gives part of the file its memory. A touch that found none would be a `SIGBUS`.
fn allocate(file: &File, start: usize, len: usize) -> io::Result<()> {
    match fallocate(file, FallocateFlags::empty(), start as i64, len as i64) {
        // Such a file system cannot promise space.
        Err(Errno::EOPNOTSUPP) => Ok(()),
        result => Ok(result?),
    }
}

fn allocate_slots(file: &File, end: usize) -> io::Result<()> {
    allocate(file, offset_of!(ControlBlock, slots), end * size_of::<Slot>())
}

/// For all that comes before account `end`.
fn allocate_accounts(file: &File, end: usize) -> io::Result<()> {
    allocate(file, 0, offset_of!(ControlBlock, bank) + Bank::len_with(end))
}

impl ControlBlock {
    /// Maps a control block's file for good.
    pub fn map(file: &File) -> io::Result<&'static Self> {
        if file.metadata()?.len() != size_of::<Self>() as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Self::map_shared(0, file.as_raw_fd())
    }

    fn map_shared(flags: i32, fd: i32) -> io::Result<&'static Self> {
        let flags = flags | libc::MAP_SHARED;
        // SAFETY: nothing is replaced, and every process that maps the memory writes to it only atomically.
        unsafe { Ok(&*(memory::map(0, size_of::<Self>(), READ_WRITE, flags, fd)? as *const Self)) }
    }

    /// Makes a new control block in an empty file.
    pub fn create(file: &File) -> io::Result<&'static Self> {
        file.set_len(size_of::<Self>() as u64)?;
        allocate_slots(file, ALLOCATED_SLOTS)?;
        allocate_accounts(file, ALLOCATED_ACCOUNTS)?;
        Self::map(file)
    }

    /// A control block that no supervisor looks at, for a process that cannot reach the job's.
    pub fn unsupervised(directions: &Directions) -> io::Result<&'static Self> {
        let control_block = Self::map_shared(libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1)?;
        control_block.set_terms(directions.limit, directions.threshold);
        Ok(control_block)
    }

    /// Sets the limit, before anything has been measured, and the `threshold`.
    pub fn set_terms(&self, limit: usize, threshold: usize) {
        self.limit.store(limit, SeqCst);
        self.threshold.store(threshold, SeqCst);
        self.bank.is_separate.store(threshold != 0, SeqCst);
        self.bank.set_room(limit + RESERVE, 0);
    }

    /// Whether a supervisor has looked lately, so that its targets are current.
    pub fn is_supervised(&self) -> bool {
        now().abs_diff(self.looked_at.load(SeqCst)) < SUPERVISION_LAPSE
    }

    /// Whether the processes have one limit between them.
    pub fn is_divided(&self) -> bool {
        self.threshold.load(SeqCst) == 0
    }

    /// Whether an account has memory behind it, or can be given some through `file`.
    pub fn provide_account(&self, file: Option<&File>, number: usize) -> bool {
        number < self.bank.reached().max(ALLOCATED_ACCOUNTS)
            || file.is_some_and(|file| allocate_accounts(file, number + 1).is_ok())
    }

    /// Shows that an account's owner lives, for as long as `file`, which we have opened ourselves, stays open.
    pub fn lock_account(file: &File, number: usize) -> bool {
        lock_byte(file, SLOTS + number)
    }

    /// `file` must not be what keeps it so.
    pub fn is_account_locked(file: &File, number: usize) -> bool {
        is_byte_locked(file, SLOTS + number)
    }

    /// A slot for the owner of `account`. It stays ours while `file`, which we have opened ourselves, stays open.
    pub fn take_slot(&self, file: &File, account: usize) -> io::Result<&Slot> {
        for (index, slot) in self.slots.iter().enumerate() {
            if index >= self.slots_reached.load(SeqCst).max(ALLOCATED_SLOTS) {
                allocate_slots(file, index + 1)?;
            }
            let is_free = || !slot.is_taken.load(SeqCst);
            if is_free() && lock_byte(file, index) && is_free() {
                self.slots_reached.fetch_max(index + 1, SeqCst);
                slot.account.store(account, SeqCst);
                slot.target.store(0, SeqCst);
                slot.suspended_until.store(0, SeqCst);
                return Ok(slot);
            }
        }
        Err(io::Error::other("no slot in it is free"))
    }

    /// The slots that are taken, by number, and whether each one's pager is still there.
    pub fn taken(&self, file: &File) -> Vec<(usize, &Slot, bool)> {
        let slots = self.slots.iter().enumerate().take(self.slots_reached.load(SeqCst));
        slots
            .filter(|(_, slot)| slot.is_taken.load(SeqCst))
            .map(|(index, slot)| (index, slot, is_byte_locked(file, index)))
            .collect()
    }
}
