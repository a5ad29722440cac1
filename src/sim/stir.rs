//! What the simulated kernel does to pages of its own accord.

use std::ops::Range;

use super::kernel::{PAGE, Quirks, SimKernel, Tables};
use crate::base::{MILLISECOND, extent_of};
use crate::sys::sched::{chance, now, random};

/// Swap and KSM are turned on this long into a run, and set to work as long again after that. The engine
/// looks before it acts, and has no defence against what begins in between.
const DELAY: u64 = 10 * MILLISECOND;

pub struct Stir {
    kernel: SimKernel,
    began: u64,
}

impl Stir {
    pub fn new(kernel: SimKernel) -> Self {
        Self { kernel, began: now() }
    }

    /// Meddles once with a region's `addresses`.
    pub fn once(&self, addresses: Range<usize>) {
        let quirks = self.kernel.quirks;
        let mut tables = self.kernel.tables();
        if now() > self.began + DELAY {
            tables.has_swap = quirks.swaps;
            if quirks.merges && !std::mem::replace(&mut tables.merges_everything, true) {
                tables.extents.values_mut().for_each(|extent| extent.is_mergeable = true);
            }
        }
        let first = addresses.start + random(|random| random.usize(..addresses.len() / PAGE)) * PAGE;
        if tables.extent(first).is_huge {
            return stir_huge_page(quirks, &mut tables, extent_of(first));
        }
        if quirks.splits_and_joins && tables.extent(first).allows_huge {
            join(&mut tables, extent_of(first));
        }
        if now() > self.began + 2 * DELAY && !tables.extent(first).is_huge {
            let end = extent_of(first).end.min(first + 8 * PAGE);
            (first..end).step_by(PAGE).for_each(|address| stir_page(quirks, &mut tables, address));
        }
    }
}

fn stir_huge_page(quirks: Quirks, tables: &mut Tables, extent: Range<usize>) {
    if tables.is_pinned(extent.clone()) || now() < tables.extent(extent.start).migrates_until {
        return;
    }
    if quirks.migrates && !tables.extent(extent.start).is_about_to_move && !chance(8) {
        tables.extent(extent.start).migrates_until = now() + 2 * MILLISECOND;
    } else if (quirks.splits_and_joins || quirks.swaps) && chance(32) {
        tables.extent(extent.start).is_huge = false;
        for address in extent.step_by(PAGE).filter(|_| quirks.splits_and_joins) {
            if tables.pages.get_mut(&address).is_some_and(|page| std::mem::take(&mut page.is_protected)) {
                tables.note("protection dropped by splitting");
            }
        }
    }
}

/// Protection keeps pages from being joined.
fn join(tables: &mut Tables, extent: Range<usize>) {
    let is_plain = |address| {
        let page = tables.pages.get(&address);
        page.is_some_and(|page| !(page.is_protected || page.is_swapped || page.is_shared) && page.pins == 0)
    };
    if extent.clone().step_by(PAGE).all(is_plain) {
        tables.extent(extent.start).is_huge = true;
        tables.note("joined");
    }
}

fn stir_page(quirks: Quirks, tables: &mut Tables, address: usize) {
    let is_mergeable = tables.extent(address).is_mergeable;
    let Some(page) = tables.pages.get_mut(&address).filter(|page| page.pins == 0) else { return };
    page.is_protected &= !quirks.forgets_protection;
    if quirks.swaps && chance(2) {
        page.is_swapped = true;
        page.is_shared |= chance(8);
    } else if is_mergeable && !page.is_swapped && chance(2) {
        page.is_shared = true;
        if std::mem::take(&mut page.is_protected) {
            tables.note("protection dropped by merging");
        }
    }
}
