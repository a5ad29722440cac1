//! How much an area may hold, and what has been promised out of the budget.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::area::State;
use super::frames::{Frames, Urgency};
use super::{Area, Engine, lock};
use crate::error::{Error, ErrorKind, Result};
use crate::size::format_size;
use crate::table::EXTENT;

/// The smallest budget, in pages.
const LEAST_BUDGET_PAGES: usize = 64;
/// The smallest resident maximum, in pages.
pub const LEAST_RESIDENT_PAGES: usize = 16;
/// Units that must fit beside the pins. One instruction can need four pages, and a load two more.
const WORKING_UNITS: usize = 8;

/// What cannot be evicted to make room.
#[derive(Clone, Debug, Default)]
pub struct Commitments {
    pinned: usize,
    minimums: usize,
    /// How many areas have pages of each power of two.
    page_sizes: [usize; EXTENT.ilog2() as usize + 1],
}

/// How an area stands for memory. It takes pager-wide locks to find out, so a fault does that once.
#[derive(Clone, Copy)]
pub struct Leeway {
    /// See [`Area::room`].
    pub room: usize,
    /// Loading anything means evicting something.
    pub tight: bool,
}

impl Commitments {
    fn largest_page(&self, block_size: usize) -> usize {
        self.page_sizes.iter().rposition(|&areas| areas > 0).map_or(block_size, |size| 1 << size)
    }

    /// The most that pins and minimums may each take of `budget`.
    fn room(&self, budget: usize, block_size: usize) -> usize {
        Frames::least_capacity(budget).saturating_sub(WORKING_UNITS * self.largest_page(block_size))
    }

    pub fn check(&self, budget: usize, block_size: usize) -> Result<()> {
        let (page, room) = (self.largest_page(block_size), self.room(budget, block_size));
        let least = (LEAST_BUDGET_PAGES * block_size).max(LEAST_RESIDENT_PAGES * page);
        let cause = if budget < least {
            format!("for pages of {}; give at least {}", size(page), size(least))
        } else if self.pinned > room {
            format!(
                "to pin {}, as it has room for {}; pin less at a time or raise it",
                size(self.pinned),
                size(room)
            )
        } else if self.minimums > room {
            let minimums = size(self.minimums);
            format!(
                "for resident minimums of {minimums}, as it has room for {}; lower them or raise it",
                size(room)
            )
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Budget, format!("a budget of {} is too small {cause}", size(budget))))
    }
}

pub fn size(bytes: usize) -> String {
    format_size(bytes as u64)
}

impl Engine {
    pub fn budget(&self) -> usize {
        self.frames.budget()
    }

    /// Sets aside the address space that frames need to page `data` bytes.
    pub fn reserve_frames(&self, data: usize) -> std::io::Result<()> {
        self.frames.reserve_addresses(data)
    }

    /// Changes the budget and waits until it holds, unless pages cannot be written out.
    pub fn set_budget(&self, budget: usize) -> Result<()> {
        let budget = budget.min(isize::MAX as usize / 4);
        {
            let commitments = lock(&self.commitments);
            commitments.check(budget, self.block_size)?;
            self.frames.set_budget(budget);
        }
        self.regulation.request_tick(self);
        while self.frames.is_over_budget() {
            if let Some(error) = self.trouble.current() {
                return Err(error);
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    /// Makes `change` to the commitments if the budget can bear it.
    fn commit(&self, change: impl FnOnce(&mut Commitments), keep: bool) -> Result<()> {
        let mut commitments = lock(&self.commitments);
        let mut changed = commitments.clone();
        change(&mut changed);
        changed.check(self.frames.budget(), self.block_size)?;
        if keep {
            *commitments = changed;
        }
        Ok(())
    }
}

impl Area {
    pub(super) fn commit(&self) -> Result<()> {
        let add = |all: &mut Commitments| {
            all.minimums = all.minimums.saturating_add(self.min_resident);
            all.page_sizes[self.page_size.ilog2() as usize] += 1;
        };
        self.engine.commit(add, true)
    }

    pub(super) fn uncommit(&self) {
        let mut all = lock(&self.engine.commitments);
        all.minimums -= self.min_resident;
        all.page_sizes[self.page_size.ilog2() as usize] -= 1;
    }

    /// Checks that `bytes` more can be pinned, and counts them as pinned if `keep` is set.
    pub(super) fn commit_pin(&self, state: &State, bytes: usize, keep: bool) -> Result<()> {
        let total = state.table.totals().pinned + bytes;
        if self.is_capped() && total + WORKING_UNITS * self.page_size > self.max_resident {
            let (max, total) = (size(self.max_resident), size(total));
            let remedy = "pin less at a time or raise it";
            let message = format!("a resident maximum of {max} is too small to pin {total}; {remedy}");
            return Err(Error::new(ErrorKind::Budget, message));
        }
        self.engine.commit(|all| all.pinned += bytes, keep)
    }

    pub(super) fn uncommit_pin(&self, bytes: usize) {
        lock(&self.engine.commitments).pinned -= bytes;
    }

    fn is_capped(&self) -> bool {
        self.max_resident < self.span()
    }

    /// What the area may hold even if the budget has more. `None` if that is all of it.
    pub(super) fn limit(&self, state: &State) -> Option<usize> {
        let least = state.table.totals().pinned + LEAST_RESIDENT_PAGES * self.page_size;
        let allowance = state.regulated.hard.then(|| self.gauges.allowance.load(Relaxed).max(least));
        Some(self.max_resident.min(allowance.unwrap_or(usize::MAX))).filter(|&limit| limit < self.span())
    }

    /// The most unpinned memory that the area could have.
    pub(super) fn room(&self, state: &State) -> usize {
        let (budget, pinned) = (self.engine.frames.budget(), lock(&self.engine.commitments).pinned);
        // With most of the budget pinned, the part that never holds pages is no longer negligible.
        let shared =
            budget.saturating_sub(pinned).min(2 * Frames::least_capacity(budget).saturating_sub(pinned));
        self.limit(state)
            .map_or(shared, |limit| shared.min(limit.saturating_sub(state.table.totals().pinned)))
    }

    pub(super) fn leeway(&self, state: &State) -> Leeway {
        Leeway { room: self.room(state), tight: state.crowded || self.engine.frames.is_tight() }
    }

    pub(super) fn allows_whole(&self, room: usize) -> bool {
        self.merges && room >= WORKING_UNITS * EXTENT
    }

    /// Whether the area's own limit lets `bytes` more in. Calls the evictor when the limit is near.
    pub(super) fn admits(&self, state: &mut State, bytes: usize, urgency: Urgency) -> bool {
        let Some(limit) = self.limit(state) else { return true };
        let need = bytes + if urgency == Urgency::Speculative { 2 * self.page_size } else { 0 };
        let resident = state.table.totals().resident;
        let fits = resident + need <= limit;
        if !fits {
            state.shortage = state.shortage.max(need);
        }
        if !fits || resident - state.leaving + bytes + self.headroom(limit) / 2 > limit {
            self.call_evictor(state);
        }
        fits || urgency == Urgency::Overdraft
    }

    pub(super) fn call_evictor(&self, state: &mut State) {
        if !std::mem::replace(&mut state.crowded, true) {
            self.engine.crowded.push(self.this.clone());
            self.engine.evictor.ring();
        }
    }

    /// The high watermark under the area's own limit. The low one is half of it.
    pub(super) fn headroom(&self, limit: usize) -> usize {
        self.engine.frames.marks().high.min(limit / 8)
    }

    /// How many bytes to evict to keep the area under its own limit.
    pub(super) fn deficit(&self, state: &State) -> usize {
        let staying = state.table.totals().resident - state.leaving;
        self.limit(state)
            .map_or(0, |limit| (staying + self.headroom(limit).max(state.shortage)).saturating_sub(limit))
    }
}
