//! The pager's own memory, which keeps units on standby and on their way in or out.
//!
//! A free frame is *warm* if it still has its pages, which saves the next load faulting and zeroing them,
//! and *vacant* if not. Warm frames are not charged, and live on what the budget has idle. That includes its
//! reserve for copying, or an evictor that has fallen behind would have to fault in every frame.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::address_space::AddressSpace;
use super::commitments::copy_reserve;
use super::ledger::Budget;
use crate::base::EXTENT;
use crate::base::mechanism::Mechanisms;
use crate::base::tuning::tier::longest_kept;
use crate::base::tuning::{LEAST_COOLED, MOST_WARM_EXTENTS, SPARE_ADDRESSES, most_warm_bytes};
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::{FRAME_COPYING, FRAME_POOL};
use crate::sys::process::die;
use crate::vm::Vm;

/// Frame sizes are powers of two, up to an extent.
const SIZES: usize = EXTENT.ilog2() as usize + 1;

/// Memory that only its owner can reach. It must go back to [`Frames`].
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

    pub fn range(&self) -> Range<usize> {
        self.address..self.address + self.size()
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
}

/// The free frames, by size.
#[derive(Default)]
struct Pool {
    warm: [Vec<Frame>; SIZES],
    warm_bytes: usize,
    /// How much of the reserve is lent, to copies and as [`Debt`].
    lent: usize,
    vacant: [Vec<usize>; SIZES],
}

impl Pool {
    fn take_warm(&mut self, len: usize) -> Option<Frame> {
        self.warm[len.ilog2() as usize].pop().inspect(|_| self.warm_bytes -= len)
    }

    fn put_warm(&mut self, frame: Frame) {
        self.warm_bytes += frame.size();
        self.warm[frame.len.ilog2() as usize].push(frame);
    }

    fn put_vacant(&mut self, frame: Frame) {
        self.vacant[frame.len.ilog2() as usize].push(frame.address);
    }
}

pub struct Frames {
    vm: Arc<dyn Vm>,
    budget: Arc<Budget>,
    pool: Mutex<Pool, FRAME_POOL>,
    /// Whoever holds this may use the part of the budget that is kept for copying a unit.
    copying: Mutex<(), FRAME_COPYING>,
    space: AddressSpace,
}

impl Frames {
    pub fn new(vm: Arc<dyn Vm>, budget: Arc<Budget>, mechanisms: Mechanisms) -> Self {
        let space = AddressSpace::new(vm.clone(), mechanisms);
        Self { vm, budget, pool: Mutex::default(), copying: Mutex::default(), space }
    }

    /// Makes sure of the addresses that frames will need for regions of `data` bytes in all.
    pub fn reserve_addresses(&self, data: usize) -> io::Result<()> {
        let budget = self.budget.size();
        self.space.reserve(budget.min(data.saturating_add(SPARE_ADDRESSES)), budget)
    }

    /// The frame that [`Budget::charge`] has granted. The rest of that charge may be used afterwards too.
    pub fn take(&self, len: usize) -> Frame {
        let mut pool = self.pool.lock();
        let warm = pool.take_warm(len);
        self.cool_to_fit(&mut pool, len);
        drop(pool);
        warm.unwrap_or_else(|| self.vacant(len))
    }

    /// A frame with no pages and no charge, for pages that are charged already to move into.
    pub fn vacant(&self, len: usize) -> Frame {
        let used = self.pool.lock().vacant[len.ilog2() as usize].pop();
        let address = match used {
            Some(address) if len == EXTENT => {
                // SAFETY: the frame is vacant and ours.
                unsafe { self.space.drop_page_table(address) }.map(|()| address)
            }
            Some(address) => Ok(address),
            None => self.space.cut(len, self.budget.size()),
        };
        let address = address.unwrap_or_else(|error| {
            let remedy = limit_behind(Attempt::Mapping, &error);
            die(format_args!("cannot map the pager's own pages: {error}; {remedy}"))
        });
        Frame { address, len: len as u32, blank: true }
    }

    /// Takes back a frame whose pages, and their charge, have moved to a region.
    pub fn vacate(&self, frame: Frame) {
        self.pool.lock().put_vacant(frame);
    }

    /// Takes back charged frames, and keeps the pages of some for the next loads.
    pub fn recycle(&self, frames: impl IntoIterator<Item = Frame>) {
        let mut pool = self.pool.lock();
        let fits = pool.warm_bytes as isize <= self.warm_limit(&pool, 0);
        let mut warmed = 0;
        let mut cold = Vec::new();
        for frame in frames {
            let size = frame.size();
            let most = if size == EXTENT { MOST_WARM_EXTENTS } else { (most_warm_bytes(size) / size).max(2) };
            if fits && pool.warm[size.ilog2() as usize].len() < most {
                pool.put_warm(Frame { blank: false, ..frame });
                warmed += size;
                continue;
            }
            if cold.is_empty() {
                cold.extend((1..LEAST_COOLED / size).map_while(|_| pool.take_warm(size)));
                self.budget.charge_idle(cold.len() * size);
            }
            cold.push(frame);
        }
        self.budget.refund(warmed);
        drop(pool);
        self.release(cold);
    }

    /// Takes back charged frames and returns their pages to the system.
    pub fn release(&self, frames: Vec<Frame>) {
        if frames.is_empty() {
            return;
        }
        self.free_pages(&frames);
        let bytes = frames.iter().map(Frame::size).sum();
        let mut pool = self.pool.lock();
        frames.into_iter().for_each(|frame| pool.put_vacant(frame));
        self.budget.refund(bytes);
    }

    fn free_pages(&self, frames: &[Frame]) {
        // SAFETY: callers own these frames and are done with their contents.
        unsafe { self.vm.release(frames.iter().map(Frame::range).collect()) };
    }

    /// Frees warm frames, largest first, until they take at most `limit`.
    fn cool(&self, pool: &mut Pool, limit: isize) {
        let mut cold = Vec::new();
        let mut bytes = 0;
        while (pool.warm_bytes as isize > limit || (1..LEAST_COOLED).contains(&bytes))
            && let Some(frame) = (0..SIZES).rev().find_map(|size| pool.take_warm(1 << size))
        {
            bytes += frame.size();
            cold.push(frame);
        }
        if bytes > 0 {
            self.free_pages(&cold);
            cold.into_iter().for_each(|frame| pool.put_vacant(frame));
        }
    }

    /// See `warm_limit` for `taken`.
    fn cool_to_fit(&self, pool: &mut Pool, taken: usize) {
        let limit = self.warm_limit(pool, taken);
        self.cool(pool, limit);
    }

    pub fn warm_bytes(&self) -> usize {
        self.pool.lock().warm_bytes
    }

    /// Whether `fit_budget` has anything to do.
    pub fn exceed_budget(&self) -> bool {
        let pool = self.pool.lock();
        pool.warm_bytes > 0 && pool.warm_bytes as isize > self.warm_limit(&pool, 0)
    }

    /// Frees the warm frames that a smaller budget has no room for.
    pub fn fit_budget(&self) {
        self.cool_to_fit(&mut self.pool.lock(), 0);
    }

    /// Returns the pages of all warm frames to the system.
    pub fn release_warm(&self) {
        self.cool(&mut self.pool.lock(), 0);
    }

    /// Lets `copy` duplicate a frame's bytes into a region, which then has the frame's charge.
    pub fn copy_out(&self, frame: Frame, copy: impl FnOnce(&[u8])) {
        let pool = self.pool.lock();
        let beyond_reserve = pool.warm_bytes.saturating_sub(self.spare_reserve(&pool));
        let is_charged = self.budget.charge_beside(frame.size(), beyond_reserve);
        drop(pool);
        if is_charged {
            copy(frame.bytes());
            return self.recycle([frame]);
        }
        let _copying = self.copying.lock();
        let _loan = self.lend_from(&mut self.pool.lock(), frame.size());
        copy(frame.bytes());
        self.empty(frame);
    }

    /// The most bytes that one call of `copy_in` may ask for, unless they are one unit.
    pub fn most_copied(&self) -> usize {
        copy_reserve(self.budget.size())
    }

    /// Lets `copy` fill frames of these `lens` from a region, and free the pages there. It says how many it has filled,
    /// from the first on. Those are returned, and have their pages' charge. The region keeps the others' pages and charge.
    pub fn copy_in(&self, lens: &[usize], copy: impl FnOnce(&mut [Frame]) -> usize) -> Vec<Frame> {
        let _copying = self.copying.lock();
        let mut pool = self.pool.lock();
        let warm: Vec<_> = lens.iter().map(|&len| pool.take_warm(len)).collect();
        let _loan = self.lend_from(&mut pool, lens.iter().sum());
        drop(pool);
        let or_vacant = |(warm, &len): (Option<Frame>, _)| Frame {
            blank: false,
            ..warm.unwrap_or_else(|| self.vacant(len))
        };
        let mut frames: Vec<_> = warm.into_iter().zip(lens).map(or_vacant).collect();
        let filled = copy(&mut frames);
        frames.drain(filled..).for_each(|frame| self.empty(frame));
        frames
    }

    /// Lets the compressed tier take `bytes` of pages, of which `leaving` are in frames that are about to be freed.
    /// `compress` is told how much the tier may grow, and takes off that what it does. The debt must be repaid once
    /// those frames are freed.
    ///
    /// That can be long after, if a part of them goes to a slow store. So the debts together stay within the reserve,
    /// and leave some of it to copies. Those cannot wait for a debt, as the thread that copies may be the one to repay it.
    pub fn lend_to_tier<T>(
        &self,
        bytes: usize,
        leaving: usize,
        compress: impl FnOnce(&mut usize) -> T,
    ) -> (T, Debt) {
        let mut pool = self.pool.lock();
        // That is enough for a batch as large as the reserve.
        let most = longest_kept(copy_reserve(self.budget.size()));
        let lent = leaving.min(most.saturating_sub(pool.lent));
        let charged = self.budget.charge_up_to(bytes - lent);
        pool.lent += lent;
        self.cool_to_fit(&mut pool, 0);
        drop(pool);

        let mut headroom = lent + charged;
        let result = compress(&mut headroom);
        // The tier has charged for its growth by now, and the reserve need cover only what was not free.
        self.budget.refund(charged);
        let growth = lent + charged - headroom;
        let debt = growth.min(lent).min((-self.budget.balance()).max(0) as usize);
        self.repay(Debt(lent - debt));
        (result, Debt(debt))
    }

    pub fn repay(&self, Debt(bytes): Debt) {
        if bytes > 0 {
            self.pool.lock().lent -= bytes;
        }
    }

    /// Whether `lend_to_tier` would have little to lend, so that a batch had better wait for those before it.
    pub fn is_in_debt(&self) -> bool {
        let lent = self.pool.lock().lent;
        lent > copy_reserve(self.budget.size()) / 2 + self.budget.balance().max(0) as usize
    }

    /// Keeps warm frames out of `bytes` of the reserve, for a second copy of pages that is not charged.
    fn lend_from(&self, pool: &mut Pool, bytes: usize) -> Loan<'_> {
        pool.lent += bytes;
        self.cool_to_fit(pool, 0);
        Loan { frames: self, bytes }
    }

    /// Takes back a frame that has no charge.
    fn empty(&self, frame: Frame) {
        self.free_pages(std::slice::from_ref(&frame));
        self.vacate(frame);
    }

    fn spare_reserve(&self, pool: &Pool) -> usize {
        copy_reserve(self.budget.size()).saturating_sub(pool.lent)
    }

    /// What warm frames may take, once a frame of `taken` promised bytes has been taken.
    fn warm_limit(&self, pool: &Pool, taken: usize) -> isize {
        self.budget.idle(taken) + self.spare_reserve(pool) as isize
    }
}

/// See [`Frames::lend_to_tier`].
#[derive(Default)]
#[must_use]
pub struct Debt(usize);

/// A copy's part of the reserve. It must not be dropped under the pool's lock.
#[must_use]
struct Loan<'a> {
    frames: &'a Frames,
    bytes: usize,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.frames.repay(Debt(self.bytes));
    }
}
