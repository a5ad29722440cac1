//! How much one region may have, whatever the budget has.

use super::ledger::Urgency;
use crate::base::EXTENT;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::size::format_len;
use crate::base::tuning::{FAULT_RESERVE_PAGES, LEAST_RESIDENT_PAGES, QUOTA_HEADROOM_SHARE, WORKING_UNITS};

/// A region at one moment, in bytes.
#[derive(Clone, Copy)]
pub struct Residency {
    pub len: usize,
    pub resident: usize,
    pub pinned: usize,
    /// The budget's.
    pub high_mark: usize,
}

pub struct Quota {
    page_size: usize,
    min: usize,
    max: usize,
    /// What the controller lets it keep when memory is short.
    allowance: usize,
    /// The allowance binds even when memory is free.
    is_hard: bool,
    /// Resident bytes that will be gone once their writes finish.
    leaving: usize,
    /// The largest load that has been refused.
    shortage: usize,
    /// The region is near its limit, and the evictor is to do something about that.
    is_pressed: bool,
}

impl Quota {
    pub fn new(page_size: usize, min: usize, max: usize) -> Result<Self> {
        if min > max {
            let [min, max] = [min, max].map(format_len);
            let message = format!("the resident minimum ({min}) is above the maximum ({max}); lower it");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        if max < LEAST_RESIDENT_PAGES * page_size {
            let [max, least] = [max, LEAST_RESIDENT_PAGES * page_size].map(format_len);
            let message = format!("a resident maximum of {max} is too small; give at least {least}");
            return Err(Error::new(ErrorKind::Budget, message));
        }
        Ok(Self {
            page_size,
            min,
            max,
            allowance: 0,
            is_hard: false,
            leaving: 0,
            shortage: 0,
            is_pressed: false,
        })
    }

    pub fn min(&self) -> usize {
        self.min
    }

    pub fn max(&self) -> usize {
        self.max
    }

    pub fn allowance(&self) -> usize {
        self.allowance
    }

    pub fn is_hard(&self) -> bool {
        self.is_hard
    }

    pub fn is_pressed(&self) -> bool {
        self.is_pressed
    }

    pub fn allow(&mut self, allowance: usize, is_hard: bool, residency: Residency) {
        (self.allowance, self.is_hard) = (allowance, is_hard);
        self.is_pressed |= self.is_exceeded(residency);
    }

    pub fn add_leaving(&mut self, bytes: isize) {
        self.leaving = self.leaving.wrapping_add_signed(bytes);
    }

    /// What the region may have. `None` if that is all of it.
    pub fn limit(&self, residency: Residency) -> Option<usize> {
        let least = residency.pinned + LEAST_RESIDENT_PAGES * self.page_size;
        let allowance = if self.is_hard { self.allowance.max(least) } else { usize::MAX };
        Some(self.max.min(allowance)).filter(|&limit| limit < residency.len)
    }

    pub fn is_exceeded(&self, residency: Residency) -> bool {
        self.limit(residency).is_some_and(|limit| residency.resident > limit)
    }

    /// The most that pages without a pin could have.
    pub fn room(&self, residency: Residency) -> usize {
        self.limit(residency).map_or(usize::MAX, |limit| limit.saturating_sub(residency.pinned))
    }

    /// The high watermark under the limit. The low one is half of it.
    fn headroom(limit: usize, residency: Residency) -> usize {
        residency.high_mark.min(limit / QUOTA_HEADROOM_SHARE)
    }

    /// The part of a hard allowance that the evictor keeps free, and that pages therefore cannot use.
    pub fn slack(&self, residency: Residency) -> usize {
        self.limit(residency).filter(|_| self.is_hard).map_or(0, |limit| Self::headroom(limit, residency))
    }

    /// Whether `bytes` more may come in.
    pub fn admits(&mut self, bytes: usize, urgency: Urgency, residency: Residency) -> bool {
        let Some(limit) = self.limit(residency) else { return true };
        // A load needs half as much here as in the budget, where its copy counts too.
        let reserve =
            if urgency == Urgency::Speculative { FAULT_RESERVE_PAGES / 2 * self.page_size } else { 0 };
        let fits = residency.resident + bytes + reserve <= limit;
        if !fits {
            self.shortage = self.shortage.max(bytes + reserve);
        }
        self.is_pressed |=
            !fits || self.staying(residency) + bytes + Self::headroom(limit, residency) / 2 > limit;
        fits || urgency == Urgency::Overdraft
    }

    pub fn check_pin(&self, bytes: usize, residency: Residency) -> Result<()> {
        let total = residency.pinned + bytes;
        if self.max < residency.len && total + WORKING_UNITS * self.page_size > self.max {
            let [max, total] = [self.max, total].map(format_len);
            let remedy = "pin less at a time or raise it";
            let message = format!("a resident maximum of {max} is too small to pin {total}; {remedy}");
            return Err(Error::new(ErrorKind::Budget, message));
        }
        Ok(())
    }

    /// How many bytes to evict to keep under the limit. The pressure is off once that is none.
    pub fn deficit(&mut self, residency: Residency) -> usize {
        let wanted = |limit| self.staying(residency) + Self::headroom(limit, residency).max(self.shortage);
        let deficit = self.limit(residency).map_or(0, |limit| wanted(limit).saturating_sub(limit));
        if deficit == 0 {
            (self.is_pressed, self.shortage) = (false, 0);
        }
        deficit
    }

    /// The evictor can do nothing for now, and nobody is waiting.
    pub fn relax(&mut self) {
        self.is_pressed = false;
    }

    fn staying(&self, residency: Residency) -> usize {
        residency.resident - self.leaving
    }

    /// How far the region is over its allowance, or under it.
    pub fn excess(&self, residency: Residency) -> isize {
        self.staying(residency) as isize - self.allowance as isize
    }

    /// What other regions may take from this one. A whole extent must not take it below its minimum.
    pub fn surplus(&self, may_have_extents: bool, residency: Residency) -> usize {
        let unit = if may_have_extents { EXTENT } else { self.page_size };
        let floor = if self.min > 0 { self.min + unit - 1 } else { 0 };
        self.staying(residency).saturating_sub(floor.max(residency.pinned))
    }
}
