//! What is charged to a budget, and when that calls for eviction.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::commitments::{Commitments, capacity};
use super::grant::Grant;
use crate::base::error::Result;
use crate::base::tuning::tier::PLAIN_SHARE;
use crate::base::tuning::{
    BYTES_PER_EXTENT, BYTES_PER_UNIT, FAULT_RESERVE_PAGES, TABLE_SHARE, UNMEASURED_SHARE, low_watermark,
};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEDGER;

/// Leaves room for sums and differences.
const LARGEST: usize = isize::MAX as usize / 4;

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

/// The answer to a request for memory.
pub struct Verdict {
    pub is_granted: bool,
    pub wants_evictor: bool,
}

pub struct Budget {
    grant: Box<dyn Grant>,
    /// It changes only under the lock.
    size: AtomicUsize,
    chosen_marks: Option<Watermarks>,
    /// The most that the low mark may be, unless it was chosen.
    low_mark_bound: AtomicUsize,
    block_size: usize,
    units: AtomicUsize,
    /// The allocator keeps what the tables have freed, so their largest size so far is what counts.
    most_units: AtomicUsize,
    /// How many extents may have a page table, and how many had when those were last charged to something else. Until
    /// they first are, none is charged here.
    extents: AtomicUsize,
    measured_extents: AtomicUsize,
    /// What the compressed tier takes.
    aside: AtomicUsize,
    /// What is charged for memory that the kernel serves, and that cannot be evicted until it has been adopted.
    prepaid: AtomicUsize,
    ledger: Mutex<Ledger, LEDGER>,
}

struct Ledger {
    commitments: Commitments,
    used: usize,
    /// The part of `used` that is for frames which have not been taken yet.
    promised: usize,
    /// The part that will be free once its writes finish.
    leaving: usize,
    /// The largest request refused since there was last room for it.
    shortage: usize,
    faults_waiting: bool,
}

impl Budget {
    pub fn new(
        grant: Box<dyn Grant>,
        size: usize,
        chosen_marks: Option<Watermarks>,
        block_size: usize,
    ) -> Self {
        let commitments = Commitments::none(block_size);
        let ledger =
            Ledger { commitments, used: 0, promised: 0, leaving: 0, shortage: 0, faults_waiting: false };
        let size = size.min(LARGEST);
        let units = 0.into();
        let most_units = 0.into();
        grant.request(size);
        Self {
            grant,
            size: size.into(),
            chosen_marks,
            low_mark_bound: LARGEST.into(),
            block_size,
            units,
            most_units,
            extents: 0.into(),
            measured_extents: usize::MAX.into(),
            aside: 0.into(),
            prepaid: 0.into(),
            ledger: Mutex::new(ledger),
        }
    }

    pub fn size(&self) -> usize {
        self.size.load(Relaxed)
    }

    /// Asks the grant for a new size. Fails if that could not bear the commitments.
    pub fn request(&self, size: usize) -> Result<()> {
        let mut ledger = self.ledger.lock();
        let size = size.min(LARGEST);
        ledger.commitments.check(size)?;
        self.grant.request(size);
        self.follow_grant(&mut ledger);
        Ok(())
    }

    /// Takes the size that the grant now gives.
    pub fn renew(&self) {
        self.follow_grant(&mut self.ledger.lock());
    }

    fn follow_grant(&self, ledger: &mut Ledger) {
        let mut size = self.grant.renew().min(LARGEST);
        // The present size bears the commitments, so this ends.
        while ledger.commitments.check(size).is_err() {
            size = (size + size / 8 + self.block_size).min(self.size());
        }
        if self.size.swap(size, Relaxed) != size {
            ledger.shortage = 0;
        }
    }

    /// Makes `change` to the commitments if the budget can bear it, or only finds out unless `keep` is set.
    pub fn commit(&self, keep: bool, change: impl FnOnce(&mut Commitments)) -> Result<()> {
        let mut ledger = self.ledger.lock();
        let mut changed = ledger.commitments.clone();
        change(&mut changed);
        changed.check(self.size())?;
        if keep {
            ledger.commitments = changed;
        }
        Ok(())
    }

    pub fn uncommit(&self, change: impl FnOnce(&mut Commitments)) {
        change(&mut self.ledger.lock().commitments);
    }

    pub fn marks(&self) -> Watermarks {
        let size = self.size();
        let low = low_watermark(size).min(self.low_mark_bound.load(Relaxed));
        let Watermarks { low, high } = self.chosen_marks.unwrap_or(Watermarks { low, high: 2 * low });
        Watermarks { low: low.min(size / 2), high: high.min(size / 2) }
    }

    /// Keeps less free than a budget of this size usually does, for a pager that loads slowly.
    pub fn bound_low_mark(&self, bytes: usize) {
        self.low_mark_bound.store(bytes, Relaxed);
    }

    /// A table that had `before` units now has `after`.
    pub fn count_units(&self, before: usize, after: usize) {
        let change = after.wrapping_sub(before);
        self.most_units.fetch_max(self.units.fetch_add(change, Relaxed).wrapping_add(change), Relaxed);
    }

    /// As `count_units`.
    pub fn count_extents(&self, before: usize, after: usize) {
        self.extents.fetch_add(after.wrapping_sub(before), Relaxed);
    }

    pub fn extents(&self) -> usize {
        self.extents.load(Relaxed)
    }

    /// The page tables of that many are paid for otherwise. Each further one takes room from pages, since a page here and
    /// there takes twice its size.
    pub fn note_measured(&self, extents: usize) {
        self.measured_extents.store(extents, Relaxed);
    }

    /// The bytes that the compressed tier and the pages that can be evicted have between them.
    pub fn room_with_tier(&self) -> usize {
        let unevictable = self.ledger.lock().commitments.unevictable() + self.prepaid();
        self.capacity_with_tier().saturating_sub(self.marks().high + unevictable)
    }

    /// Takes `bytes` more away from pages for the compressed tier, or gives them back.
    pub fn set_aside(&self, bytes: isize) {
        self.aside.fetch_add(bytes as usize, Relaxed);
    }

    /// As `set_aside`, if that much is free.
    pub fn try_set_aside(&self, bytes: usize) -> bool {
        let ledger = self.ledger.lock();
        let fits = self.free(&ledger) >= bytes as isize;
        self.set_aside(if fits { bytes as isize } else { 0 });
        fits
    }

    fn capacity(&self) -> usize {
        self.capacity_with_tier().saturating_sub(self.aside.load(Relaxed))
    }

    fn capacity_with_tier(&self) -> usize {
        let size = self.size();
        let unmeasured =
            self.extents().saturating_sub(self.measured_extents.load(Relaxed)) * BYTES_PER_EXTENT;
        capacity(size, self.most_units.load(Relaxed) * BYTES_PER_UNIT)
            - unmeasured.min(size / UNMEASURED_SHARE)
    }

    /// What pages may fill before the evictor takes some away.
    pub fn steady_capacity(&self) -> usize {
        self.capacity().saturating_sub(self.marks().high)
    }

    fn free(&self, ledger: &Ledger) -> isize {
        self.capacity_with_tier() as isize - (ledger.used + self.aside.load(Relaxed)) as isize
    }

    /// What counts as free already of the bytes being written. Counting half lets the writes in flight
    /// reach twice the high mark, which keeps the disk busy. Marks that the program chose are exact.
    fn coming(&self, ledger: &Ledger) -> isize {
        ledger.leaving as isize / if self.chosen_marks.is_some() { 1 } else { 2 }
    }

    pub fn used(&self) -> usize {
        self.ledger.lock().used
    }

    /// What is charged, and what the tables and the compressed tier take of the budget.
    pub fn footprint(&self) -> usize {
        let tables = (self.most_units.load(Relaxed) * BYTES_PER_UNIT).min(self.size() / TABLE_SHARE);
        self.used() + self.aside.load(Relaxed) + tables
    }

    /// See [`Grant::is_suspended`].
    pub fn is_suspended(&self) -> bool {
        self.grant.is_suspended()
    }

    pub fn is_exceeded(&self) -> bool {
        self.balance() < 0
    }

    /// The most that pages without a pin could have, and whether the evictor is at work or soon will be.
    pub fn outlook(&self) -> (usize, bool) {
        let ledger = self.ledger.lock();
        let size = self.size().saturating_sub(self.aside.load(Relaxed)).max(self.size() / PLAIN_SHARE);
        (ledger.commitments.unpinned(size), self.free(&ledger) < 2 * self.marks().high as isize)
    }

    /// How many bytes to evict. Nothing until the low mark is crossed, unless eviction has `started`.
    pub fn deficit(&self, started: bool) -> usize {
        let mut ledger = self.ledger.lock();
        let free = self.free(&ledger);
        let marks = self.marks();
        if free >= ledger.shortage as isize {
            ledger.shortage = 0;
        }
        let free = free + self.coming(&ledger);
        let due = started || free < marks.low.max(ledger.shortage) as isize;
        if due { usize::try_from(marks.high.max(ledger.shortage) as isize - free).unwrap_or(0) } else { 0 }
    }

    /// Charges for a frame of `frame` bytes, which the caller must then take, and for `extra` bytes more.
    pub fn charge(&self, frame: usize, extra: usize, urgency: Urgency) -> Verdict {
        let mut ledger = self.ledger.lock();
        let reserve = if urgency == Urgency::Speculative { FAULT_RESERVE_PAGES * self.block_size } else { 0 };
        let need = frame + extra + reserve;
        let free = self.free(&ledger);
        let overtakes = ledger.faults_waiting && urgency != Urgency::Oldest;
        if urgency != Urgency::Overdraft && (free < need as isize || overtakes) {
            ledger.shortage = ledger.shortage.max(need);
            return Verdict {
                is_granted: false,
                wants_evictor: free + (ledger.leaving as isize) < need as isize,
            };
        }
        ledger.used += frame + extra;
        ledger.promised += frame;
        let wants_evictor = self.free(&ledger) + self.coming(&ledger) < self.marks().low as isize;
        Verdict { is_granted: true, wants_evictor }
    }

    pub fn prepaid(&self) -> usize {
        self.prepaid.load(Relaxed)
    }

    /// Charges for `bytes` of a process's young memory in all, even beyond the budget. Returns whether that is more than
    /// before. One thread at a time may call this.
    pub fn prepay(&self, bytes: usize) -> bool {
        let before = self.prepaid.swap(bytes, Relaxed);
        if before != bytes {
            let mut ledger = self.ledger.lock();
            ledger.used = ledger.used + bytes - before;
        }
        bytes > before
    }

    /// Ends the charge for pages that have been freed.
    pub fn refund(&self, bytes: usize) {
        if bytes > 0 {
            self.ledger.lock().used -= bytes;
        }
    }

    pub fn add_leaving(&self, bytes: isize) {
        let mut ledger = self.ledger.lock();
        ledger.leaving = ledger.leaving.wrapping_add_signed(bytes);
    }

    pub fn set_faults_waiting(&self, waiting: bool) {
        self.ledger.lock().faults_waiting = waiting;
    }

    /// The RAM that nothing uses, which free frames may keep, once a frame of `taken` promised bytes has
    /// been taken.
    pub(super) fn idle(&self, taken: usize) -> isize {
        let mut ledger = self.ledger.lock();
        ledger.promised -= taken;
        self.free(&ledger) + ledger.promised as isize
    }

    /// Charges `bytes` if they are free, and `beside` more.
    pub(super) fn charge_beside(&self, bytes: usize, beside: usize) -> bool {
        let mut ledger = self.ledger.lock();
        let fits = self.free(&ledger) >= (bytes + beside) as isize;
        ledger.used += if fits { bytes } else { 0 };
        fits
    }

    /// Charges as much of `bytes` as is free, and returns that.
    pub(super) fn charge_up_to(&self, bytes: usize) -> usize {
        let mut ledger = self.ledger.lock();
        let charged = bytes.min(self.free(&ledger).max(0) as usize);
        ledger.used += charged;
        charged
    }

    /// What is free, or if that is negative, by how much the budget is exceeded.
    pub(super) fn balance(&self) -> isize {
        self.free(&self.ledger.lock())
    }

    /// Charges for RAM that a free frame had already.
    pub(super) fn charge_idle(&self, bytes: usize) {
        self.ledger.lock().used += bytes;
    }
}
