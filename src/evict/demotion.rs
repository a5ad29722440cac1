//! Has large units make way for small ones.
//!
//! A policy counts units. To free an extent's worth it would take hundreds of pages, however new, and one
//! hot page makes all of an extent look referenced to it.

use super::resident::ResidentSet;
use super::shield::Shield;
use crate::base::small_map::SmallMap;
use crate::base::tuning::{DEMOTION_CANDIDATES, DEMOTION_FINE, MOST_DEMOTIONS_DUE};
use crate::base::{EXTENT, extent_of};

#[derive(Default)]
pub struct Demotion {
    /// The bytes of units in use that may leave. Stray misses earn it, and a mistake puts it in debt.
    credit: isize,
    /// By extent: how often a unit has left while in use, and whether it has yet to come back.
    records: SmallMap<usize, (u8, bool)>,
}

impl Demotion {
    /// A miss earns twice its bytes, since eviction comes in bursts that run ahead of it.
    pub fn note_miss(&mut self, bytes: usize) {
        self.credit = (self.credit + 2 * bytes as isize).min((MOST_DEMOTIONS_DUE * EXTENT) as isize);
    }

    /// The extent at `start` has proved dense.
    pub fn note_promotion(&mut self, start: usize) {
        if self.records.get_mut(&start).is_some_and(|(_, is_out)| std::mem::take(is_out)) {
            self.credit -= (DEMOTION_FINE * EXTENT) as isize;
        }
    }

    /// A larger unit to evict in place of the one at `proposed`.
    pub fn instead_of<F>(&mut self, set: &ResidentSet<F>, shield: &Shield, proposed: usize) -> Option<usize> {
        let page = Some(set.unit(proposed)).filter(|unit| unit.bytes() < EXTENT)?;
        let is_candidate = |&start: &usize| {
            set.unit(start).bytes() > page.bytes() && shield.allows(set, start) && !shield.awaits(set, start)
        };
        // One that has been idle since before the page came costs nothing.
        let idle = set.oldest().filter(|(_, start)| is_candidate(start)).and_then(|(stamp, start)| {
            let unit = set.unit(start);
            let is_idle = !unit.is_mapped() || unit.usage.heat == 0 && !unit.usage.is_streamed;
            (is_idle && stamp < page.usage.placed_at()).then_some(start)
        });
        idle.or_else(|| {
            let mut oldest = set.large().take(DEMOTION_CANDIDATES);
            let start = oldest
                .find(|start| self.can_afford(set, *start, page.usage.placed_at()) && is_candidate(start))?;
            let (count, is_out) = self.records.or_default(extent_of(start).start);
            (*count, *is_out) = (*count + 1, true);
            self.credit -= set.unit(start).bytes() as isize;
            Some(start)
        })
    }

    /// A unit that has not been seen in use must at least be older than the `page` that it stands in for. One in
    /// use comes back whole only if it proves dense, and is then left alone for longer.
    fn can_afford<F>(&self, set: &ResidentSet<F>, start: usize, page: u64) -> bool {
        let unit = set.unit(start);
        let count = self.records.get(&extent_of(start).start).map_or(0, |it| it.0);
        let is_due = unit.usage.heat >= 1 << count || count == 0 && unit.usage.placed_at() < page;
        is_due && self.credit >= unit.bytes() as isize
    }
}
