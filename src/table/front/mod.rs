//! Follows a program that works its way up a region in bursts, as divide and conquer does.
//!
//! Such a program streams a part in, and then leaves the disk idle while it finishes that part from the
//! low end up. In such a lull the lowest extents are put on standby, and the lowest to come back is the
//! *front*. If that keeps rising, what lies behind it is exchanged for what lies ahead.

#[cfg(test)]
mod tests;

use std::ops::Range;

use super::{Claim, EXTENT, Table, extent_of};

/// How often to look for the front, in nanoseconds.
pub const FRONT_TICK: u64 = 10_000_000;
/// The most extents that are exchanged in a tick.
pub const MOST_EXCHANGED: usize = 8;
/// Each probe beyond the front costs the program a fault.
const PROBES_AHEAD: usize = 3;
const MOST_PROBES: usize = 16;
/// More rises than a stream makes between two of its markers.
const CONVINCING_RISES: usize = 5;
/// Bytes a nanosecond. An extent is finished once it has been idle for longer than a pass over all that is
/// resident would take at this speed.
const PASS_SPEED: u64 = 4;
/// Each regret doubles that time, up to this many times.
const MOST_REGRETS: u8 = 6;
/// The most extents that one search looks at.
const MOST_VISITED: usize = 4096;

#[derive(Default)]
pub(super) struct Front {
    lull: Lull,
    /// The highest that the front has been since a stream last wrote, and when either happened.
    highest: Option<usize>,
    advanced_at: u64,
    /// What has been evicted for being behind the front.
    finished: Range<usize>,
    regrets: u8,
}

#[derive(Default)]
struct Lull {
    began: u64,
    front: Option<usize>,
    /// Less the falls.
    rises: usize,
    /// The lowest unit to have come back from standby since the last tick.
    lowest_return: Option<usize>,
    /// How many extents the last tick was to probe beyond the front.
    reach: usize,
    /// The extents that the last exchange made room for, and the end of all that were so chosen.
    due: Vec<usize>,
    chosen_to: usize,
}

/// The starts of extents to load, and the extents to evict so that the next ones will fit.
pub type Exchange<F> = (Vec<usize>, Vec<Claim<F>>);

impl Front {
    pub fn note_return(&mut self, start: usize) {
        self.lull.lowest_return = Some(self.lull.lowest_return.map_or(start, |lowest| lowest.min(start)));
    }

    /// Moves the front to where the program has been seen since the last tick, if it has.
    fn locate(&mut self, now: u64) -> Option<usize> {
        let lull = &mut self.lull;
        let found = lull.lowest_return.take()?;
        if let Some(before) = lull.front.replace(found) {
            lull.rises = lull.rises.saturating_add_signed(found.cmp(&before) as isize);
        }
        if Some(found) > self.highest {
            (self.highest, self.advanced_at) = (Some(found), now);
        }
        Some(found)
    }

    fn note_finished(&mut self, start: usize, resident: usize) {
        let from = if self.finished.is_empty() { start } else { self.finished.start.min(start) };
        self.finished = from..start + EXTENT;
        if self.finished.len() > 2 * resident {
            self.regrets = 0;
        }
    }
}

impl<F> Table<F> {
    /// A stream is rewriting the region, so a lull with a front may follow.
    pub fn expect_front(&mut self) {
        (self.front.highest, self.front.advanced_at) = (None, self.now);
    }

    /// The program has missed at `offset`, or moved a stream there.
    pub fn end_lull(&mut self, offset: usize) {
        let front = &mut self.front;
        front.lull = Lull { began: self.now, ..Lull::default() };
        // What is further behind would have had to leave anyway.
        if front.finished.contains(&offset) && front.finished.end - offset <= self.totals.resident {
            (front.finished, front.regrets) = (0..0, (front.regrets + 1).min(MOST_REGRETS));
        }
    }

    /// Looks for the front, once a tick. Claims extents to go on standby, or returns `None` if there is no
    /// front to follow. While `streaming`, what streams have read ahead is left alone.
    pub fn probe_front(&mut self, spared: &[usize], streaming: bool) -> Option<Vec<Claim<F>>> {
        if self.now - self.front.advanced_at > 2 * self.patience() + 8 * FRONT_TICK {
            return None;
        }
        if self.now - self.front.lull.began < FRONT_TICK {
            return Some(Vec::new());
        }
        let may_probe = |&start: &usize| {
            let unit = &self.units[&start];
            let is_read_ahead = streaming && unit.is_awaited_by_stream(self.now);
            unit.is_mapped() && !is_read_ahead && self.is_evictable(start, spared)
        };
        let mut lowest: Vec<_> = self.whole_units().filter(may_probe).take(MOST_PROBES).collect();
        let found = self.front.locate(self.now);
        let reach = &mut self.front.lull.reach;
        *reach = if found.is_some() { PROBES_AHEAD } else { 2 * (*reach).clamp(PROBES_AHEAD, MOST_PROBES) };
        lowest.truncate(lowest.partition_point(|&start| Some(start) < found) + *reach);
        Some(lowest.into_iter().filter_map(|start| self.probe(start)).collect())
    }

    /// Claims the extents that the front is done with, one for each ahead of it that is absent and
    /// `worth_loading`. Those come from the next call, by when there is room for them.
    pub fn exchange_at_front(
        &mut self,
        spared: &[usize],
        worth_loading: impl Fn(&Self, usize) -> bool,
    ) -> Exchange<F> {
        let (lull, patience) = (&self.front.lull, self.patience());
        let is_convincing = lull.rises >= CONVINCING_RISES && self.now - lull.began >= patience;
        let front = lull.front.filter(|_| is_convincing).unwrap_or(0);
        let is_done = |start: &usize| {
            let unit = &self.units[start];
            *start < front && !unit.is_mapped() && self.now - unit.stamp >= patience
        };
        let is_wanted = |start: &usize| {
            self.units.get(start).is_none_or(|unit| unit.bytes() < EXTENT) && worth_loading(self, *start)
        };
        let done = self.whole_units().filter(|&start| self.is_evictable(start, spared)).take_while(is_done);
        let ahead = (extent_of(front).end.max(lull.chosen_to)..).step_by(EXTENT).take(MOST_VISITED);
        let (done, wanted): (Vec<_>, Vec<_>) = done.zip(ahead.filter(is_wanted)).take(MOST_EXCHANGED).unzip();

        done.iter().for_each(|&start| self.front.note_finished(start, self.totals.resident));
        let lull = &mut self.front.lull;
        lull.chosen_to = wanted.last().map_or(lull.chosen_to, |last| last + EXTENT);
        let due = std::mem::replace(&mut lull.due, wanted);
        (due, done.into_iter().filter_map(|start| self.claim(start)).collect())
    }

    /// How long an extent behind the front must have been idle.
    fn patience(&self) -> u64 {
        (self.totals.resident as u64 / PASS_SPEED).max(2 * FRONT_TICK) << self.front.regrets
    }

    /// The starts of the units that are whole extents, lowest first.
    fn whole_units(&self) -> impl Iterator<Item = usize> {
        let first_from = |offset: usize| self.units.range(offset..).next();
        std::iter::successors(first_from(0), move |&(&start, _)| first_from(extent_of(start).end))
            .take(MOST_VISITED)
            .filter_map(|(&start, unit)| (unit.bytes() == EXTENT).then_some(start))
    }

    fn probe(&mut self, start: usize) -> Option<Claim<F>> {
        // The return of a streamed unit would not count as one.
        self.units.get_mut(&start)?.streamed = false;
        self.prepay_return();
        self.claim(start)
    }
}
