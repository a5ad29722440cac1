//! The budget, and the pager's own memory.
//!
//! Every byte of RAM is charged here before it is used, whether it ends up mapped in a region or in
//! a frame. Moving pages between the two moves the charge with them.

mod pool;
mod space;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockWriteGuard};

use swapfile::Doorbell;

use self::pool::{Pool, free_pages};
use self::space::AddressSpace;
use super::lock;
use crate::mechanism::{Mechanism, Mechanisms};
use crate::sys::memory;
use crate::sys::process::die;
use crate::sys::uffd::Uffd;
use crate::table::EXTENT;

/// Frame sizes are powers of two, up to an extent.
const SIZES: usize = EXTENT.ilog2() as usize + 1;
const MOST_WARM_EXTENTS: usize = 32;
const MOST_WARM_SMALL_BYTES: usize = 1 << 20;
/// Extents that the evictor keeps ready for a growing stream.
const PREPARED_EXTENTS: usize = 4;
/// Freeing pages interrupts the other cores, so small frames go this many bytes at a time.
const LEAST_COOLED: usize = 256 << 10;
/// What the table and the policy keep for each resident unit, with some to spare.
const BYTES_PER_UNIT: usize = 224;

/// Memory that only its holder can reach. It must go back to [`Frames`].
#[derive(Debug)]
#[must_use]
pub struct Frame {
    address: usize,
    len: u32,
    /// Nothing has been put in it yet, so it reads as zeros.
    blank: bool,
}

impl Frame {
    pub fn address(&self) -> usize {
        self.address
    }

    pub fn size(&self) -> usize {
        self.len as usize
    }

    /// Whether it was all zeros when [`Frames`] handed it out.
    pub fn is_blank(&self) -> bool {
        self.blank
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the range is mapped for as long as the engine lives, and no other frame overlaps it.
        unsafe { std::slice::from_raw_parts(self.address as *const u8, self.size()) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        unsafe { std::slice::from_raw_parts_mut(self.address as *mut u8, self.size()) }
    }

    fn range(&self) -> Range<usize> {
        self.address..self.address + self.size()
    }
}

/// Who is asking for memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Read-ahead, which leaves the last few pages to faults.
    Speculative,
    /// A new fault, which does not overtake those that wait.
    Fault,
    /// The fault that has waited longest.
    Oldest,
    /// A fault while nothing can be evicted, which is let past the budget.
    Overdraft,
}

/// The free bytes below which the evictor starts, and at which it stops.
#[derive(Clone, Copy, Debug)]
pub struct Watermarks {
    pub low: usize,
    pub high: usize,
}

pub struct Frames {
    pool: Mutex<Pool>,
    /// Whoever holds this may use the spare part of the budget while copying a unit.
    spare: Mutex<()>,
    units: AtomicUsize,
    most_units: AtomicUsize,
    space: RwLock<AddressSpace>,
    mechanisms: Mechanisms,
    block_size: usize,
    evictor: Arc<Doorbell>,
}

impl Frames {
    pub fn new(
        budget: usize,
        marks: Option<Watermarks>,
        block_size: usize,
        uffd: Arc<Uffd>,
        mechanisms: Mechanisms,
        evictor: Arc<Doorbell>,
    ) -> Self {
        let pool = Pool {
            budget,
            chosen_marks: marks,
            charged: 0,
            leaving: 0,
            shortage: 0,
            faults_waiting: false,
            warm: Default::default(),
            warm_bytes: 0,
            growing: false,
            vacant: Default::default(),
        };
        let (spare, units, most_units) = Default::default();
        let space = RwLock::new(AddressSpace::new(uffd, mechanisms.contains(Mechanism::HugePages)));
        Self { pool: Mutex::new(pool), spare, units, most_units, space, mechanisms, block_size, evictor }
    }

    pub fn budget(&self) -> usize {
        lock(&self.pool).budget
    }

    pub fn marks(&self) -> Watermarks {
        lock(&self.pool).marks()
    }

    pub fn set_budget(&self, budget: usize) {
        let mut pool = lock(&self.pool);
        pool.budget = budget;
        pool.shortage = 0;
        let capacity = self.capacity(&pool);
        pool.cool(capacity);
        self.evictor.ring();
    }

    /// The part of `budget` that is always left for pages, however many units the tables hold.
    pub fn least_capacity(budget: usize) -> usize {
        budget - spare(budget) - budget / 16
    }

    /// What pages may fill before the evictor takes some away.
    pub fn steady_capacity(&self) -> usize {
        let pool = lock(&self.pool);
        self.capacity(&pool).saturating_sub(pool.marks().high)
    }

    fn capacity(&self, pool: &Pool) -> usize {
        // The allocator keeps what the tables have freed, so their largest size so far is what counts.
        pool.budget
            - spare(pool.budget)
            - (self.most_units.load(Relaxed) * BYTES_PER_UNIT).min(pool.budget / 16)
    }

    /// A table that had `before` units now has `after`.
    pub fn count_units(&self, before: usize, after: usize) {
        let change = after.wrapping_sub(before);
        self.most_units.fetch_max(self.units.fetch_add(change, Relaxed).wrapping_add(change), Relaxed);
    }

    fn free(&self, pool: &Pool) -> isize {
        self.capacity(pool) as isize - (pool.charged - pool.warm_bytes) as isize
    }

    #[cfg(feature = "internals")]
    pub fn in_use(&self) -> usize {
        let pool = lock(&self.pool);
        pool.charged - pool.warm_bytes
    }

    pub fn is_over_budget(&self) -> bool {
        self.free(&lock(&self.pool)) < 0
    }

    /// Whether the evictor is at work, or soon will be.
    pub fn is_tight(&self) -> bool {
        let pool = lock(&self.pool);
        self.free(&pool) < 2 * pool.marks().high as isize
    }

    /// How many bytes to evict. Nothing until the low mark is crossed, unless `started` already.
    pub fn deficit(&self, started: bool) -> usize {
        let mut pool = lock(&self.pool);
        let (free, marks) = (self.free(&pool), pool.marks());
        if free >= pool.shortage as isize {
            pool.shortage = 0;
        }
        let free = free + pool.coming();
        let due = started || free < marks.low.max(pool.shortage) as isize;
        if due { usize::try_from(marks.high.max(pool.shortage) as isize - free).unwrap_or(0) } else { 0 }
    }

    pub fn add_leaving(&self, bytes: isize) {
        let mut pool = lock(&self.pool);
        pool.leaving = pool.leaving.wrapping_add_signed(bytes);
    }

    pub fn set_faults_waiting(&self, waiting: bool) {
        lock(&self.pool).faults_waiting = waiting;
    }

    /// Charges for a frame of `len` bytes and `extra` bytes more, if the budget allows.
    pub fn grant(&self, len: usize, extra: usize, urgency: Urgency) -> Option<Frame> {
        let mut pool = lock(&self.pool);
        let need = len + extra + if urgency == Urgency::Speculative { 4 * self.block_size } else { 0 };
        let free = self.free(&pool);
        let in_turn = urgency == Urgency::Oldest || !pool.faults_waiting;
        if urgency != Urgency::Overdraft && (free < need as isize || !in_turn) {
            pool.shortage = pool.shortage.max(need);
            let help_is_coming = free + pool.leaving as isize >= need as isize;
            drop(pool);
            if !help_is_coming {
                self.evictor.ring();
            }
            return None;
        }
        let warm = pool.take_warm(len);
        self.charge(&mut pool, extra + if warm.is_some() { 0 } else { len });
        let is_low = self.free(&pool) + pool.coming() < pool.marks().low as isize;
        drop(pool);
        if is_low {
            self.evictor.ring();
        }
        Some(warm.unwrap_or_else(|| self.vacant(len)))
    }

    fn charge(&self, pool: &mut Pool, bytes: usize) {
        pool.charged += bytes;
        pool.cool(self.capacity(pool));
    }

    /// Says that a stream will want more extents.
    pub fn expect_growth(&self) {
        let mut pool = lock(&self.pool);
        pool.growing = self.may_prepare(&pool);
        if pool.growing {
            drop(pool);
            self.evictor.ring();
        }
    }

    fn may_prepare(&self, pool: &Pool) -> bool {
        pool.warm[SIZES - 1].len() < PREPARED_EXTENTS
            && pool.charged + 2 * pool.marks().high + EXTENT <= self.capacity(pool)
    }

    /// Gives an extent its pages for a growing stream, if one is wanted. The first touch of fresh memory
    /// can be slower than the disk, above all in a virtual machine, so the reader gets this help.
    pub fn prepare(&self) -> bool {
        let mut pool = lock(&self.pool);
        pool.growing = pool.growing && self.may_prepare(&pool);
        if !pool.growing {
            return false;
        }
        pool.charged += EXTENT;
        drop(pool);
        let mut frame = self.vacant(EXTENT);
        frame
            .bytes_mut()
            .iter_mut()
            .step_by(self.block_size)
            .for_each(|byte| *std::hint::black_box(byte) = 0);
        let mut pool = lock(&self.pool);
        pool.put_warm(frame);
        // The budget may have shrunk meanwhile.
        self.charge(&mut pool, 0);
        true
    }

    /// Ends the charge for pages that a region no longer has.
    pub fn refund(&self, bytes: usize) {
        lock(&self.pool).charged -= bytes;
    }

    fn space(&self) -> RwLockWriteGuard<'_, AddressSpace> {
        self.space.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Runs a move into a frame while no frame is being mapped. The kernel would have that wait for the
    /// move, and the watchdog wait for that.
    pub fn without_remapping<T>(&self, move_pages: impl FnOnce() -> T) -> T {
        let _space = self.space.read();
        move_pages()
    }

    /// Makes sure of the addresses that frames will need for regions of `data` bytes in all.
    pub fn reserve_addresses(&self, data: usize) -> io::Result<()> {
        let budget = self.budget();
        self.space().reserve(budget.min(data.saturating_add(PREPARED_EXTENTS * EXTENT)), budget)
    }

    /// A frame with no pages and no charge, for pages that are charged already to move into.
    pub fn vacant(&self, len: usize) -> Frame {
        let mut pool = lock(&self.pool);
        let (used, budget) = (pool.vacant[len.ilog2() as usize].pop(), pool.budget);
        drop(pool);
        let address = match used {
            Some(address) if len == EXTENT => self.drop_page_table(address).map(|()| address),
            Some(address) => Ok(address),
            None => self.space().cut(len, budget),
        };
        let address = address.unwrap_or_else(|error| {
            let remedy = "raise `ulimit -v` or vm.max_map_count, or lower the budget";
            die(format_args!("cannot get address space for the pager's own pages: {error}; {remedy}"))
        });
        Frame { address, len: len as u32, blank: true }
    }

    /// A page table left by small pages would keep huge ones out of a vacant extent for ever.
    fn drop_page_table(&self, address: usize) -> io::Result<()> {
        if !self.mechanisms.contains(Mechanism::HugePages) {
            return Ok(());
        }
        // SAFETY: the frame is vacant and ours.
        unsafe {
            if self.mechanisms.contains(Mechanism::PageTableReclaim) {
                memory::release(address, EXTENT)
            } else {
                self.space().renew(address)
            }
        }
    }

    /// Takes back a frame whose pages, and their charge, have moved to a region.
    pub fn vacate(&self, frame: Frame) {
        lock(&self.pool).put_vacant(frame);
    }

    /// Takes back charged frames, and keeps the pages of some for the next loads.
    pub fn recycle(&self, frames: impl IntoIterator<Item = Frame>) {
        let mut pool = lock(&self.pool);
        let mut cold = Vec::new();
        for frame in frames {
            let most =
                if frame.size() == EXTENT { MOST_WARM_EXTENTS } else { MOST_WARM_SMALL_BYTES / frame.size() };
            let size = frame.len.ilog2() as usize;
            if pool.warm[size].len() < most.max(2) && pool.charged <= self.capacity(&pool) {
                pool.put_warm(Frame { blank: false, ..frame });
            } else {
                let company = if cold.is_empty() { LEAST_COOLED / frame.size() } else { 0 };
                cold.extend((1..company).map_while(|_| pool.take_warm(frame.size())));
                cold.push(frame);
            }
        }
        drop(pool);
        self.release(cold);
    }

    /// Takes back charged frames and returns their pages to the system.
    pub fn release(&self, frames: Vec<Frame>) {
        if frames.is_empty() {
            return;
        }
        free_pages(frames.iter().map(Frame::range).collect());
        let mut pool = lock(&self.pool);
        for frame in frames {
            pool.charged -= frame.size();
            pool.put_vacant(frame);
        }
    }

    /// Returns the pages of all warm frames to the system.
    pub fn release_warm(&self) {
        lock(&self.pool).cool(0);
    }

    /// Lets `copy` duplicate a frame's bytes into a region, which then has the frame's charge.
    pub fn copy_out(&self, frame: Frame, copy: impl FnOnce(&[u8])) {
        let mut pool = lock(&self.pool);
        if pool.charged + frame.size() <= self.capacity(&pool) {
            pool.charged += frame.size();
            drop(pool);
            copy(frame.bytes());
            return self.recycle([frame]);
        }
        drop(pool);
        let _spare = lock(&self.spare);
        copy(frame.bytes());
        free_pages(vec![frame.range()]);
        self.vacate(frame);
    }

    /// Lets `copy` fill a frame from a region and free the pages there. The frame has their charge.
    /// If `copy` fails, the region keeps both.
    pub fn copy_in<E>(&self, len: usize, copy: impl FnOnce(&mut Frame) -> Result<(), E>) -> Result<Frame, E> {
        let warm = lock(&self.pool).take_warm(len);
        let is_charged = warm.is_some();
        let mut frame = Frame { blank: false, ..warm.unwrap_or_else(|| self.vacant(len)) };
        let _spare = (!is_charged).then(|| lock(&self.spare));
        let copied = copy(&mut frame);
        if is_charged {
            self.refund(len);
        }
        match copied {
            Ok(()) => Ok(frame),
            Err(error) => {
                free_pages(vec![frame.range()]);
                self.vacate(frame);
                Err(error)
            }
        }
    }
}

/// The part of the budget that is kept for copying one unit when all the rest is in use.
fn spare(budget: usize) -> usize {
    (budget / 8).min(EXTENT)
}
