//! What has been promised out of a budget, and so cannot be evicted to make room.

use crate::base::EXTENT;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::size::format_len;
use crate::base::tuning::{COPY_SHARE, LEAST_BUDGET_PAGES, LEAST_RESIDENT_PAGES, TABLE_SHARE, WORKING_UNITS};

#[derive(Clone, Debug)]
pub struct Commitments {
    block_size: usize,
    pinned: usize,
    minimums: usize,
    /// How many regions have pages of each power of two.
    page_sizes: [usize; EXTENT.ilog2() as usize + 1],
}

/// What is kept of `budget`, so that a unit can be copied when all the rest is in use.
pub fn copy_reserve(budget: usize) -> usize {
    (budget / COPY_SHARE).min(EXTENT)
}

/// What pages may fill of `budget` while the tables take `tables` bytes.
pub fn capacity(budget: usize, tables: usize) -> usize {
    budget - copy_reserve(budget) - tables.min(budget / TABLE_SHARE)
}

impl Commitments {
    pub fn none(block_size: usize) -> Self {
        Self { block_size, pinned: 0, minimums: 0, page_sizes: Default::default() }
    }

    pub fn add_region(&mut self, page_size: usize, minimum: usize) {
        self.minimums = self.minimums.saturating_add(minimum);
        self.page_sizes[page_size.ilog2() as usize] += 1;
    }

    pub fn remove_region(&mut self, page_size: usize, minimum: usize) {
        self.minimums -= minimum;
        self.page_sizes[page_size.ilog2() as usize] -= 1;
    }

    pub fn pin(&mut self, bytes: usize) {
        self.pinned += bytes;
    }

    pub fn unpin(&mut self, bytes: usize) {
        self.pinned -= bytes;
    }

    /// The most of `budget` that pages without a pin could have.
    pub(super) fn unpinned(&self, budget: usize) -> usize {
        // With most of the budget pinned, the part that never has pages is no longer negligible.
        budget.saturating_sub(self.pinned).min(2 * capacity(budget, usize::MAX).saturating_sub(self.pinned))
    }

    /// The bytes that eviction cannot be counted on to free.
    pub(super) fn unevictable(&self) -> usize {
        self.pinned + self.minimums + WORKING_UNITS * self.largest_page()
    }

    fn largest_page(&self) -> usize {
        self.page_sizes.iter().rposition(|&regions| regions > 0).map_or(self.block_size, |size| 1 << size)
    }

    /// Fails unless `budget` can bear these.
    pub fn check(&self, budget: usize) -> Result<()> {
        let page = self.largest_page();
        let room = capacity(budget, usize::MAX).saturating_sub(WORKING_UNITS * page);
        let least = (LEAST_BUDGET_PAGES * self.block_size).max(LEAST_RESIDENT_PAGES * page);
        let cause = if budget < least {
            format!("for pages of {}; give at least {}", format_len(page), format_len(least))
        } else if self.pinned > room {
            let [pinned, room] = [self.pinned, room].map(format_len);
            format!("to pin {pinned}, as it has room for {room}; pin less at a time or raise it")
        } else if self.minimums > room {
            let [minimums, room] = [self.minimums, room].map(format_len);
            format!("for resident minimums of {minimums}, as it has room for {room}; lower them or raise it")
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::Budget, format!("a budget of {} is too small {cause}", format_len(budget))))
    }
}
