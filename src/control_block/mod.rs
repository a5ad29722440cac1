//! The memory that `pagetide run --memory` shares with the processes that it supervises.
//!
//! Each pager takes a slot, and locks that slot's byte of the file for as long as it lives. So the supervisor
//! sees it end however it does, and needs no process id. Nothing in the memory is a lock, as any process may be killed.
//!
//! Whichever user a process of the job becomes can write to the control block. So it says nothing of where pages go.

mod directions;
mod futex;
mod notices;
mod visits;

use std::fs::File;
use std::io;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::SeqCst};

use bytemuck::{Pod, Zeroable};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, fallocate, fcntl};

pub use self::directions::{Directions, VARIABLE};
pub use self::futex::Futex;
pub use self::notices::Notices;
pub use self::visits::{Birth, Host, Visit, Visits};
use crate::budget::Throttle;
use crate::control::Demand;
use crate::sys::memory::READ_WRITE;

/// A process with less memory that could be paged is left alone, as a pager would save it little.
pub const LEAST_PAGED: usize = 6 << 20;
/// No pager is given less.
pub const LEAST_GRANT: usize = 2 << 20;

const SLOTS: usize = 4096;
/// These have their memory from the start, so that they can be taken once the job has filled the file system.
const ALLOCATED_SLOTS: usize = 64;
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
    /// All the RAM that the budget answers for.
    pub footprint: usize,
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
    /// The pager's budget.
    pub grant: AtomicUsize,
    /// Woken when the grant changes.
    pub futex: Futex,
    /// Who lets other processes into this one's memory.
    pub host: Host,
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
    /// How far the tree is below it.
    pub spare: AtomicUsize,
    /// The limit is near, so every process that could page is to start.
    pub is_tight: AtomicBool,
    /// Woken when `is_tight` is set.
    pub futex: Futex,
    /// Bounds what the pagers take between two measurements, for as long as forks share pages.
    pub throttle: Throttle,
    /// Changes several times a second while the supervisor runs.
    pub pulse: AtomicU32,
    /// One more than the user for whom io_uring is safe on paged memory. Zero if there is none.
    pub ring_user: AtomicUsize,
    /// If not zero, each process has the limit to itself, for its heap and its mappings of at least this size.
    pub threshold: AtomicUsize,
    is_unsupervised: AtomicBool,
    /// Lines for the supervisor to print.
    pub notices: Notices,
    /// The memory that one process is using of another's.
    pub visits: Visits,
    /// No slot from this one on has been used, and such a slot may have no memory behind it.
    slots_reached: AtomicUsize,
    slots: [Slot; SLOTS],
}

fn slot_lock(slot: usize) -> libc::flock {
    let l_type = libc::F_WRLCK as i16;
    let l_whence = libc::SEEK_SET as i16;
    libc::flock { l_type, l_whence, l_start: slot as i64, l_len: 1, l_pid: 0 }
}

/// Gives the file memory for all that comes before slot `end`. A touch that found none would be a `SIGBUS`.
fn allocate(file: &File, end: usize) -> io::Result<()> {
    let len = offset_of!(ControlBlock, slots) + end * size_of::<Slot>();
    match fallocate(file, FallocateFlags::empty(), 0, len as i64) {
        // Such a file system cannot promise space.
        Err(Errno::EOPNOTSUPP) => Ok(()),
        result => Ok(result?),
    }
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
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), size_of::<Self>(), READ_WRITE, flags, fd, 0);
            Ok(&*Errno::result(start)?.cast())
        }
    }

    /// Makes a new control block in an empty file.
    pub fn create(file: &File) -> io::Result<&'static Self> {
        file.set_len(size_of::<Self>() as u64)?;
        allocate(file, ALLOCATED_SLOTS)?;
        Self::map(file)
    }

    /// A control block that no supervisor looks at, for a process that cannot reach the job's.
    pub fn unsupervised(directions: &Directions) -> io::Result<&'static Self> {
        let control_block = Self::map_shared(libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1)?;
        control_block.is_unsupervised.store(true, SeqCst);
        control_block.limit.store(directions.limit, SeqCst);
        control_block.threshold.store(directions.threshold, SeqCst);
        Ok(control_block)
    }

    /// Whether it has ever had a supervisor.
    pub fn is_supervised(&self) -> bool {
        !self.is_unsupervised.load(SeqCst)
    }

    /// Whether the processes have one limit between them.
    pub fn is_divided(&self) -> bool {
        self.threshold.load(SeqCst) == 0
    }

    /// A slot that stays ours while `file`, which we have opened ourselves, stays open.
    pub fn take_slot(&self, file: &File) -> io::Result<&Slot> {
        for (index, slot) in self.slots.iter().enumerate() {
            if index >= self.slots_reached.load(SeqCst).max(ALLOCATED_SLOTS) {
                allocate(file, index + 1)?;
            }
            let is_free = || !slot.is_taken.load(SeqCst);
            if is_free() && fcntl(file, FcntlArg::F_OFD_SETLK(&slot_lock(index))).is_ok() && is_free() {
                self.slots_reached.fetch_max(index + 1, SeqCst);
                return Ok(slot);
            }
        }
        Err(io::Error::other("no slot in it is free"))
    }

    /// The hosts of all the pagers that there have been, unless their slots have been taken again.
    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.slots.iter().take(self.slots_reached.load(SeqCst)).map(|slot| &slot.host)
    }

    /// The slots that are taken, by number, and whether each one's pager is still there.
    pub fn taken(&self, file: &File) -> Vec<(usize, &Slot, bool)> {
        let is_locked = |index| {
            let mut probe = slot_lock(index);
            fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_err()
                || i32::from(probe.l_type) != libc::F_UNLCK
        };
        let slots = self.slots.iter().enumerate().take(self.slots_reached.load(SeqCst));
        slots
            .filter(|(_, slot)| slot.is_taken.load(SeqCst))
            .map(|(index, slot)| (index, slot, is_locked(index)))
            .collect()
    }
}
