//! Evicts what streams have just passed before the policy is asked. That shields the rest of a region from
//! a scan, and keeps the start of a loop resident.

use std::collections::VecDeque;
use std::ops::Range;

use super::resident::ResidentSet;
use crate::base::small_map::SmallMap;
use crate::base::tuning::{
    BEHIND_RESERVE, BEHIND_SHARE, KEPT_PER_MISTAKE, STALE_UNITS, STREAM_GRACE, WIDEST_WINDOW,
};
use crate::base::{EXTENT, extent_of};
use crate::table::Claim;

/// A stream that has gone past something.
#[derive(Clone, Copy)]
pub struct Pass {
    pub stream: u32,
    /// It is unlikely to come back soon.
    pub is_final: bool,
    /// The most unpinned memory that its region could have.
    pub room: usize,
}

#[derive(Default)]
pub struct DropBehind {
    /// Leaves oldest first, as programs look back a little.
    recent: Line,
    /// What overflows `recent`. Leaves newest first: evictions come in bursts, which would otherwise wear
    /// away the rest of the region.
    reserve: Line,
    last_pass: u64,
    /// By extent: the last stream to pass, when it did, and whether its units went to the policy.
    passes: SmallMap<usize, (u32, u64, bool)>,
    /// How many more streamed extents go to the policy instead.
    extents_to_keep: usize,
}

/// Offsets and sizes of units. Some may have gone, or been used since.
#[derive(Default)]
struct Line {
    units: VecDeque<(usize, usize)>,
    bytes: usize,
}

impl Line {
    fn push(&mut self, unit: (usize, usize)) {
        self.bytes += unit.1;
        self.units.push_back(unit);
    }

    fn pop_oldest_beyond(&mut self, limit: usize) -> Option<(usize, usize)> {
        if self.bytes <= limit {
            return None;
        }
        let unit = self.units.pop_front()?;
        self.bytes -= unit.1;
        Some(unit)
    }

    fn pop_newest(&mut self) -> Option<(usize, usize)> {
        let unit = self.units.pop_back()?;
        self.bytes -= unit.1;
        Some(unit)
    }
}

/// Leaves a unit to the policy. Returns whether it was there to leave first.
fn unmark<F>(set: &mut ResidentSet<F>, start: usize) -> bool {
    set.get(start).is_some() && std::mem::take(&mut set.usage_mut(start).is_behind)
}

impl DropBehind {
    pub fn is_empty(&self) -> bool {
        self.recent.bytes + self.reserve.bytes == 0
    }

    pub fn note_pass<F>(&mut self, set: &mut ResidentSet<F>, pass: Pass, range: Range<usize>) {
        self.expire_reserve(set);
        let limit = if pass.is_final { (pass.room / BEHIND_SHARE).min(WIDEST_WINDOW) } else { 0 };
        for start in set.starts_in(range, |unit| unit.usage.is_streamed) {
            let is_behind = limit > 0 && !self.deserves_to_stay(set, pass.stream, start);
            set.note_used(start);
            let usage = set.usage_mut(start);
            (usage.is_streamed, usage.is_behind) = (false, is_behind);
            if is_behind {
                self.recent.push((start, set.unit(start).bytes()));
            }
        }
        while let Some(unit) = self.recent.pop_oldest_beyond(limit) {
            self.reserve.push(unit);
        }
        while let Some((start, _)) = self.reserve.pop_oldest_beyond(BEHIND_RESERVE * limit) {
            unmark(set, start);
        }
        self.last_pass = set.now();
    }

    /// Once the streams have stopped, what they left in reserve may well be in use.
    fn expire_reserve<F>(&mut self, set: &mut ResidentSet<F>) {
        while set.now() - self.last_pass > STREAM_GRACE
            && let Some((start, _)) = self.reserve.pop_newest()
        {
            unmark(set, start);
        }
    }

    /// Streamed data stays if it was last streamed more recently than a fair amount of what is resident
    /// was used. Evicting it first was then a mistake, so what follows it stays too.
    fn deserves_to_stay<F>(&mut self, set: &ResidentSet<F>, stream: u32, offset: usize) -> bool {
        let extent = extent_of(offset).start;
        let last_passed = match self.passes.get(&extent) {
            Some(&(last, _, stays)) if last == stream => return stays,
            pass => pass.map_or(0, |&(_, passed, _)| passed),
        };
        let staler = set.standby().range(..last_passed).take(4 * STALE_UNITS);
        let staler = staler.filter(|&(_, &start)| !set.unit(start).usage.is_ahead()).count();
        if staler >= STALE_UNITS.min(set.unit_count() / 8).max(1) {
            self.note_mistake(set);
        }
        let stays = self.extents_to_keep > 0;
        self.extents_to_keep -= usize::from(stays);
        self.passes.insert(extent, (stream, set.now(), stays));
        stays
    }

    fn note_mistake<F>(&mut self, set: &ResidentSet<F>) {
        self.extents_to_keep =
            (self.extents_to_keep + KEPT_PER_MISTAKE).min(set.totals().resident / EXTENT + 1);
    }

    /// A stream is about to reach the unit at `start`.
    pub fn expect<F>(&mut self, set: &mut ResidentSet<F>, start: usize) {
        if unmark(set, start) {
            self.note_mistake(set);
        }
    }

    pub fn victim<F>(&mut self, set: &mut ResidentSet<F>) -> Option<Claim<F>> {
        self.expire_reserve(set);
        loop {
            let (start, _) = self.recent.pop_oldest_beyond(0).or_else(|| self.reserve.pop_newest())?;
            if unmark(set, start) && set.is_evictable(start, &[]) {
                return set.claim(start);
            }
        }
    }
}
