//! Decides whether what a stream has passed is evicted first, or left to the policy.

use std::ops::Range;

use super::replacement::STREAM_GRACE;
use super::spent::Spent;
use super::{Claim, EXTENT, Table};

/// This many units idle for longer than a stream took to come round show a change of working set.
const STALE_UNITS: usize = 8;

#[derive(Default)]
pub(super) struct Passing {
    pub spent: Spent,
    /// When a stream last passed anything.
    last_pass: u64,
    /// How many more streamed extents go to the policy instead of being evicted first.
    extents_to_keep: usize,
}

impl<F> Table<F> {
    /// Stream number `stream` has gone past `range`. The last `spent_limit` bytes that streams have
    /// passed are evicted first, which shields the rest of the region from a scan and keeps part
    /// of a loop resident.
    pub fn pass(&mut self, stream: u32, writes: bool, range: Range<usize>, spent_limit: usize) {
        self.expire_reserve();
        let starts: Vec<_> =
            self.units_in(range).filter(|(_, unit)| unit.streamed).map(|(start, _)| start).collect();
        for start in starts {
            let keep = spent_limit == 0 || self.deserves_to_stay(stream, writes, start);
            if writes && spent_limit > 0 && self.units[&start].bytes() == EXTENT {
                self.note_output(stream, start);
            }
            let unit = self.units.get_mut(&start).expect("it was just found");
            self.ahead_used += usize::from(std::mem::take(&mut unit.ahead)) * unit.bytes();
            (unit.streamed, unit.spent) = (false, !keep);
            if !keep {
                self.passing.spent.push(start, unit.bytes());
            }
        }
        while let Some(start) = self.passing.spent.overflow(spent_limit) {
            self.units.entry(start).and_modify(|unit| unit.spent = false);
        }
        self.passing.last_pass = self.now;
    }

    /// Once the streams have stopped, what they left in reserve may well be in use.
    pub(super) fn expire_reserve(&mut self) {
        while self.now - self.passing.last_pass > STREAM_GRACE
            && let Some(start) = self.passing.spent.pop_reserve()
        {
            self.units.entry(start).and_modify(|unit| unit.spent = false);
        }
    }

    /// Streamed data stays if it was last streamed more recently than a fair amount of what is
    /// resident was used. Evicting it first was then a mistake, so what follows it stays too.
    fn deserves_to_stay(&mut self, stream: u32, writes: bool, offset: usize) -> bool {
        let last_passed = match self.extent_at(offset).and_then(|extent| extent.pass) {
            Some((last, _, stays)) if last == stream => return stays,
            pass => pass.map_or(0, |(_, passed, _)| passed),
        };
        let staler = self.standby_order.range(..last_passed).take(4 * STALE_UNITS);
        // Stale output is displaced instead.
        let staler = staler.map(|(_, start)| &self.units[start]);
        let staler = staler.filter(|unit| !(unit.ahead || writes && unit.output)).count();
        if staler >= STALE_UNITS.min(self.units.len() / 8).max(1) {
            self.regret();
        }
        let (now, stays) = (self.now, self.passing.extents_to_keep > 0);
        self.passing.extents_to_keep -= usize::from(stays);
        self.extent_mut(offset).pass = Some((stream, now, stays));
        stays
    }

    fn regret(&mut self) {
        self.passing.extents_to_keep =
            (self.passing.extents_to_keep + 8).min(self.totals.resident / EXTENT + 1);
    }

    /// A stream is about to reach `range`, so what is resident there must not leave now.
    pub fn expect(&mut self, range: Range<usize>) {
        let starts: Vec<_> = self.units_in(range).map(|(start, _)| start).collect();
        for start in starts {
            let (id, unit) = (self.id(start), self.units.get_mut(&start).expect("it was just found"));
            let was_spent = std::mem::take(&mut unit.spent) && !unit.output;
            unit.displaced = false;
            if unit.listed && !unit.streamed {
                self.policy.touch(id);
            }
            if was_spent {
                self.regret();
            }
        }
    }

    pub(super) fn spent_victim(&mut self) -> Option<Claim<F>> {
        loop {
            let start = self.passing.spent.pop()?;
            let is_spent = self.units.get_mut(&start).is_some_and(|unit| std::mem::take(&mut unit.spent));
            if is_spent && self.is_evictable(start, &[]) {
                return self.claim(start);
            }
        }
    }
}
