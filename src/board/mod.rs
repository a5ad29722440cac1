//! The memory that `pagetide run --memory` shares with the processes that it supervises.
//!
//! Each pager takes a seat, and locks that seat's byte of the file for as long as it lives. So the supervisor
//! sees it end however it does, and needs no process id. Nothing here is a lock, as any process may be killed.
//!
//! Whichever user a process of the job becomes can write to it. So it says nothing of where pages go.

mod bell;
mod directions;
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

pub use self::bell::Bell;
pub use self::directions::{Directions, VARIABLE};
pub use self::notices::Notices;
pub use self::visits::{Birth, Host, Visit, Visits};
use crate::budget::Brake;
use crate::control::Demand;
use crate::sys::memory::READ_WRITE;

/// A process with less memory that could be paged is left alone, as a pager would save it little.
pub const LEAST_PAGED: usize = 6 << 20;
/// No pager is given less.
pub const LEAST_GRANT: usize = 2 << 20;

const SEATS: usize = 4096;
/// These have their memory from the start, so that they can be taken once the job has filled the file system.
const ALLOCATED_SEATS: usize = 64;
const DEMAND_WORDS: usize = 224;

/// What a pager says of itself. Sizes are in bytes, and counts run from its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
#[allow(missing_docs)]
pub struct Figures {
    /// The program's name and the process's id, padded with zeros.
    pub name: [u8; 32],
    pub budget: usize,
    /// The part of the budget that is kept free or holds tables.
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

/// One pager's place. All zeros is a free one.
#[repr(C)]
pub struct Seat {
    is_taken: AtomicBool,
    /// The pager's budget.
    pub grant: AtomicUsize,
    /// Rung when the grant changes.
    pub bell: Bell,
    /// Who lets other processes into this one's memory.
    pub host: Host,
    figures: [AtomicU64; size_of::<Figures>() / 8],
    /// Zero once the supervisor has read the demand.
    demand_len: AtomicUsize,
    demand: [AtomicU64; DEMAND_WORDS],
}

fn store(cells: &[AtomicU64], words: &[u64]) {
    cells.iter().zip(words).for_each(|(cell, &word)| cell.store(word, SeqCst));
}

fn load(cells: &[AtomicU64]) -> Vec<u64> {
    cells.iter().map(|cell| cell.load(SeqCst)).collect()
}

impl Seat {
    /// Each figure is recent, though they need not be of one moment.
    pub fn figures(&self) -> Figures {
        bytemuck::cast_slice(&load(&self.figures))[0]
    }

    /// The first call shows the seat to the supervisor.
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

/// All zeros is a new one.
#[repr(C)]
pub struct Board {
    /// In bytes.
    pub limit: AtomicUsize,
    /// How far the tree is below it.
    pub spare: AtomicUsize,
    /// The limit is near, so every process that could page is to start.
    pub is_tight: AtomicBool,
    /// Rung when that becomes so.
    pub bell: Bell,
    /// For as long as forks share pages.
    pub brake: Brake,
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
    /// No seat from this one on has been used, and such a seat may have no memory behind it.
    seats_reached: AtomicUsize,
    seats: [Seat; SEATS],
}

fn seat_lock(seat: usize) -> libc::flock {
    let (l_type, l_whence) = (libc::F_WRLCK as i16, libc::SEEK_SET as i16);
    libc::flock { l_type, l_whence, l_start: seat as i64, l_len: 1, l_pid: 0 }
}

/// Gives the file memory for all that comes before seat `end`. A touch that found none would be a `SIGBUS`.
fn allocate(file: &File, end: usize) -> io::Result<()> {
    let len = offset_of!(Board, seats) + end * size_of::<Seat>();
    match fallocate(file, FallocateFlags::empty(), 0, len as i64) {
        // Such a file system cannot promise space.
        Err(Errno::EOPNOTSUPP) => Ok(()),
        result => Ok(result?),
    }
}

impl Board {
    /// Maps a board's file for good.
    pub fn map(file: &File) -> io::Result<&'static Self> {
        if file.metadata()?.len() != size_of::<Self>() as u64 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        Self::map_shared(0, file.as_raw_fd())
    }

    fn map_shared(flags: i32, fd: i32) -> io::Result<&'static Self> {
        let flags = flags | libc::MAP_SHARED;
        // SAFETY: nothing is replaced, and only such boards write to the memory, atomically.
        unsafe {
            let start = libc::mmap(std::ptr::null_mut(), size_of::<Self>(), READ_WRITE, flags, fd, 0);
            Ok(&*Errno::result(start)?.cast())
        }
    }

    /// Makes a new board in an empty file.
    pub fn create(file: &File) -> io::Result<&'static Self> {
        file.set_len(size_of::<Self>() as u64)?;
        allocate(file, ALLOCATED_SEATS)?;
        Self::map(file)
    }

    /// A board that no supervisor looks at, for a process that cannot reach the job's.
    pub fn unsupervised(directions: &Directions) -> io::Result<&'static Self> {
        let board = Self::map_shared(libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1)?;
        board.is_unsupervised.store(true, SeqCst);
        board.limit.store(directions.limit, SeqCst);
        board.threshold.store(directions.threshold, SeqCst);
        Ok(board)
    }

    /// Whether it has ever had a supervisor.
    pub fn is_supervised(&self) -> bool {
        !self.is_unsupervised.load(SeqCst)
    }

    /// Whether the processes have one limit between them.
    pub fn is_divided(&self) -> bool {
        self.threshold.load(SeqCst) == 0
    }

    /// A seat that stays ours while `file`, which we have opened ourselves, stays open.
    pub fn sit(&self, file: &File) -> io::Result<&Seat> {
        for (index, seat) in self.seats.iter().enumerate() {
            if index >= self.seats_reached.load(SeqCst).max(ALLOCATED_SEATS) {
                allocate(file, index + 1)?;
            }
            let is_free = || !seat.is_taken.load(SeqCst);
            if is_free() && fcntl(file, FcntlArg::F_OFD_SETLK(&seat_lock(index))).is_ok() && is_free() {
                self.seats_reached.fetch_max(index + 1, SeqCst);
                return Ok(seat);
            }
        }
        Err(io::Error::other("no seat in it is free"))
    }

    /// Those of all the pagers that there have been, unless their seats have been taken again.
    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.seats.iter().take(self.seats_reached.load(SeqCst)).map(|seat| &seat.host)
    }

    /// The seats that are taken, by number, and whether each one's pager is still there.
    pub fn taken(&self, file: &File) -> Vec<(usize, &Seat, bool)> {
        let is_locked = |index| {
            let mut probe = seat_lock(index);
            fcntl(file, FcntlArg::F_OFD_GETLK(&mut probe)).is_err()
                || i32::from(probe.l_type) != libc::F_UNLCK
        };
        let seats = self.seats.iter().enumerate().take(self.seats_reached.load(SeqCst));
        seats
            .filter(|(_, seat)| seat.is_taken.load(SeqCst))
            .map(|(index, seat)| (index, seat, is_locked(index)))
            .collect()
    }
}
