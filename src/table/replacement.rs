//! The hands that go round a region: one samples references, one cleans, and one takes victims.
//!
//! Linux shows no accessed bit, so presence is the bit. The sampling hand takes mapped units to
//! standby, oldest first, and a fault that brings one back is a reference for the policy.

use std::ops::Range;

use super::{Change, Claim, EXTENT, Place, Table, Unit};

/// A unit that keeps coming back is sampled once in 2 to the power of this many rounds.
const MOST_HEAT: u8 = 5;
/// A whole extent is cheap to sample for its size, so it is never passed over for longer than this.
const LONGEST_EXTENT_REST: u64 = 200_000_000;
/// For this long, read-ahead that a moving stream has not reached is evicted only as a last resort.
pub(super) const STREAM_GRACE: u64 = 1_000_000_000;
/// Once a batch has passed over this many units, streams are asking for more than there is.
const MOST_BENCHED: usize = 256;
/// A unit on standby for this long shows that sampling more would find more unused memory.
const LONG_IDLE: u64 = 1_000_000_000;
/// Otherwise, the resident set divided by this is as much as goes on standby.
const STANDBY_SHARE: usize = 3;
const TICKS_PER_TURNOVER: usize = 4;

#[derive(Default)]
pub(super) struct Hands {
    /// The stamp of the last standby unit that the cleaner looked at.
    cleaned_to: u64,
    evictions_since_tick: usize,
    /// Small pages that missed since a whole extent last made way for some, in bytes.
    small_misses: usize,
    /// All the bytes that have missed singly. It wraps.
    missed: usize,
    /// Sampling that may still be done. Evictions earn it; samples and their faults spend it.
    credit: isize,
    moving_streams: Vec<Range<usize>>,
}

/// A time in units of about a millisecond, which wraps.
fn coarse(nanoseconds: u64) -> u32 {
    (nanoseconds >> 20) as u32
}

impl<F> Unit<F> {
    pub(super) fn is_awaited_by_stream(&self, now: u64) -> bool {
        self.streamed && self.was_wanted_within(STREAM_GRACE, now)
    }

    fn was_wanted_within(&self, time: u64, now: u64) -> bool {
        coarse(now).wrapping_sub(self.wanted_at) < coarse(time)
    }
}

impl<F> Table<F> {
    /// Tells the policy how many units, of the sizes now resident, would fill `limit` bytes.
    pub fn set_capacity(&mut self, limit: usize) {
        let mean = self.totals.resident.checked_div(self.units.len()).unwrap_or(0).max(self.page_size);
        self.policy.resize((limit / mean).max(self.units.len()).max(1));
    }

    /// Tells the hands where streams are still moving. What stopped ones left can fill a small budget.
    pub fn set_moving_streams(&mut self, ranges: impl Iterator<Item = Range<usize>>) {
        self.hands.moving_streams.clear();
        self.hands.moving_streams.extend(ranges);
    }

    fn is_on_a_streams_way(&self, start: usize) -> bool {
        let unit = &self.units[&start];
        let overlaps = |range: &Range<usize>| range.start < start + unit.bytes() && start < range.end;
        unit.is_awaited_by_stream(self.now) && self.hands.moving_streams.iter().any(overlaps)
    }

    /// A fault has found the unit at `start`.
    pub(super) fn note_reference(&mut self, start: usize) {
        let id = self.id(start);
        let unit = self.units.get_mut(&start).expect("the fault found it");
        self.ahead_used += usize::from(std::mem::take(&mut unit.ahead)) * unit.bytes();
        // A stream's first touch and a store after a load are part of the reference that missed.
        if unit.streamed || unit.is_mapped() || unit.stamp == 0 {
            return;
        }
        (unit.spent, unit.displaced, unit.wanted_at) = (false, false, coarse(self.now));
        unit.guessed = false;
        unit.heat = (unit.heat + 1).min(MOST_HEAT);
        unit.rest = (1 << unit.heat) - 1;
        self.hands.credit -= 8;
        self.returns += 1;
        self.front.note_return(start);
        if unit.listed {
            self.policy.touch(id);
        }
    }

    /// Marks a unit that has just been admitted as part of a stream.
    pub fn mark_streamed(&mut self, claim: &Claim<F>, ahead: bool) {
        let unit = self.units.get_mut(&claim.offset).expect("a claimed unit stays in the table");
        (unit.streamed, unit.ahead, unit.wanted_at) = (true, ahead, coarse(self.now));
    }

    /// Notes that a single page missed while memory was short.
    pub fn note_small_miss(&mut self) {
        self.hands.small_misses = (self.hands.small_misses + self.page_size).min(4 * EXTENT);
    }

    /// Counts the miss of a single page. Returns its extent's part of the last `period` bytes that missed,
    /// or of fewer.
    pub fn tally_miss(&mut self, offset: usize, period: usize) -> usize {
        self.hands.missed = self.hands.missed.wrapping_add(self.page_size);
        let (missed, page_size) = (self.hands.missed, self.page_size);
        let (since, tally) = &mut self.extent_mut(offset).misses;
        if missed.wrapping_sub(*since) >= period {
            (*since, *tally) = (missed, 0);
        }
        *tally += page_size;
        *tally
    }

    /// Notes a store that the soft-dirty bits showed.
    pub fn mark_written(&mut self, start: usize) {
        if let Some(claim) = self.claim(start) {
            // The bit is also set by mapping a page, so the comparison still has the last word.
            self.settle(Claim { change: Change::Expected, ..claim });
        }
    }

    /// The bytes of read-ahead that were used and wasted since the last call.
    pub fn take_read_ahead(&mut self) -> (usize, usize) {
        (std::mem::take(&mut self.ahead_used), std::mem::take(&mut self.ahead_wasted))
    }

    /// How many units came back from standby since the last call, and the byte-seconds spent there.
    pub fn take_returns(&mut self) -> (usize, f64) {
        (std::mem::take(&mut self.returns), std::mem::take(&mut self.standby_byte_time) / 1e9)
    }

    /// How long ago the next victim was last known to be used, as a stamp: the lower, the sooner.
    pub fn oldest_stamp(&self) -> u64 {
        let oldest = self.standby_order.keys().next().or(self.mapped_order.keys().next());
        if self.passing.spent.is_empty() { oldest.copied().unwrap_or(u64::MAX) } else { 0 }
    }

    /// Claims about `bytes` to evict, in at most `count` units. Units that cover an offset in `spared`
    /// stay, and so does fresh read-ahead unless the need is `urgent`.
    pub fn take_victims(
        &mut self,
        bytes: usize,
        count: usize,
        spared: &[usize],
        urgent: bool,
    ) -> Vec<Claim<F>> {
        self.expire_reserve();
        let (mut victims, mut taken, mut benched) = (Vec::new(), 0, Vec::new());
        while taken < bytes && victims.len() < count {
            let next = self.displaced_victim(spared).or_else(|| self.spent_victim());
            let next = next.or_else(|| self.demoted_victim(spared));
            let Some(claim) = next.or_else(|| self.policy_victim(spared, urgent, &mut benched)) else {
                break;
            };
            taken += claim.len;
            self.hands.credit = (self.hands.credit + if claim.len == EXTENT { 32 } else { 2 }).min(1024);
            victims.push(claim);
        }
        benched.into_iter().for_each(|start| self.enlist(start));
        self.hands.evictions_since_tick += victims.len();
        if self.hands.evictions_since_tick * TICKS_PER_TURNOVER > self.units.len() {
            self.hands.evictions_since_tick = 0;
            self.policy.tick();
        }
        victims
    }

    pub(super) fn is_evictable(&self, start: usize, spared: &[usize]) -> bool {
        let unit = &self.units[&start];
        let range = start..start + unit.bytes();
        unit.is_idle()
            && unit.pins == 0
            && !self.is_held(&range)
            && !spared.iter().any(|at| range.contains(at))
    }

    /// One hot page makes a whole extent look referenced. So while single pages keep missing, whole
    /// extents take turns to leave, and come back whole only if they prove dense.
    fn demoted_victim(&mut self, spared: &[usize]) -> Option<Claim<F>> {
        let &start = self.mapped_order.values().next().filter(|_| self.hands.small_misses >= EXTENT)?;
        let unit = &self.units[&start];
        if unit.bytes() < EXTENT || unit.bytes() == self.page_size || unit.heat == 0 {
            return None;
        }
        let patience = 2u8.saturating_pow(self.extent_at(start)?.demotions.into()) - 1;
        if unit.heat <= patience || !self.is_evictable(start, spared) {
            return None;
        }
        self.hands.small_misses -= EXTENT;
        self.extent_mut(start).demotions += 1;
        self.claim(start)
    }

    fn policy_victim(
        &mut self,
        spared: &[usize],
        urgent: bool,
        benched: &mut Vec<usize>,
    ) -> Option<Claim<F>> {
        let mut doubted = None;
        loop {
            let id = self.policy.victim()?;
            let start = (id.number() as usize).wrapping_mul(self.page_size);
            let listed = self.units.get(&start).filter(|unit| unit.listed);
            let unit = listed.unwrap_or_else(|| panic!("the policy proposed {id:?}, which is not listed"));
            if let Some(staler) = self.staler_extent(unit, spared) {
                return self.claim(staler);
            }
            let awaited_by_stream =
                !urgent && benched.len() < MOST_BENCHED && self.is_on_a_streams_way(start);
            if awaited_by_stream || !self.is_evictable(start, spared) {
                // Being cleaned is no reason to start a new life at the back of the queue.
                let being_cleaned = unit.is_claimed() && unit.stamped_on_standby;
                self.units.entry(start).and_modify(|unit| unit.spent |= being_cleaned);
                self.unlist(start);
                benched.push(start);
                continue;
            }
            let unit = self.units.get_mut(&start).expect("it was just found");
            if unit.is_mapped() && unit.heat > 0 && doubted.replace(id) != Some(id) {
                unit.heat -= 1;
                self.policy.touch(id);
                continue;
            }
            unit.listed = false;
            self.policy.evicted(id);
            return self.claim(start);
        }
    }

    /// About how many resident bytes have been used lately, or have yet to be sampled. `None` if
    /// nothing is on standby.
    pub fn recently_used(&self) -> Option<usize> {
        let recent = self.standby_order.range(self.now.saturating_sub(LONG_IDLE)..).count();
        let mean = self.totals.standby.checked_div(self.standby_order.len())?;
        Some(self.totals.resident - mean * (self.standby_order.len() - recent))
    }

    /// A policy counts units, so to free an extent's worth it would take hundreds of pages, however new.
    /// An extent that has been idle since before the proposed page came goes in their place.
    fn staler_extent(&self, proposed: &Unit<F>, spared: &[usize]) -> Option<usize> {
        let oldest = self.standby_order.iter().next().or(self.mapped_order.iter().next());
        let (&stamp, &start) = oldest.filter(|_| proposed.bytes() < EXTENT)?;
        let unit = &self.units[&start];
        let idle = !unit.is_mapped() || unit.heat == 0 && !unit.streamed;
        (unit.bytes() == EXTENT && idle && stamp < proposed.stamp && self.is_evictable(start, spared))
            .then_some(start)
    }

    /// Keeps the return of a unit that the sampling hand did not take from being held against it.
    pub(super) fn prepay_return(&mut self) {
        self.hands.credit = (self.hands.credit + 8).min(1024);
    }

    /// Lets this region be sampled a little because another one's pages are being evicted.
    pub fn earn_sampling(&mut self) {
        self.hands.credit = (self.hands.credit + 64).min(1024);
    }

    /// Claims mapped units to go on standby. Unmapping a whole extent costs `extent_cost` pages' worth.
    pub fn take_samples(&mut self, spared: &[usize], extent_cost: isize) -> Vec<Claim<F>> {
        let long_idle = self.standby_order.keys().next().is_some_and(|&since| self.now - since > LONG_IDLE);
        let most = if long_idle { self.totals.resident } else { self.totals.resident / STANDBY_SHARE };
        let mut samples = Vec::new();
        while self.hands.credit > 0
            && let Some(claim) = self.displaced_sample(spared)
        {
            self.hands.credit -= extent_cost / 4;
            samples.push(claim);
        }
        let mut standby = self.totals.standby + samples.len() * EXTENT;
        for _ in 0..self.mapped_order.len().min(256) {
            if self.hands.credit <= 0 || standby >= most {
                break;
            }
            let (_, &start) = self.mapped_order.first_key_value().expect("each turn takes at most one");
            let (id, evictable) = (self.id(start), self.is_evictable(start, spared));
            // The rest are younger still.
            if self.is_on_a_streams_way(start) {
                break;
            }
            let unit = self.units.get_mut(&start).expect("the order lists only units");
            if unit.bytes() == EXTENT && !unit.was_wanted_within(LONGEST_EXTENT_REST, self.now) {
                unit.rest = 0;
            }
            if evictable && unit.rest == 0 {
                unit.streamed = false;
                standby += unit.bytes();
                self.hands.credit -= if unit.bytes() == EXTENT { extent_cost } else { 1 };
                samples.extend(self.claim(start));
                continue;
            }
            if unit.rest > 0 {
                unit.rest -= 1;
                self.policy.touch(id);
            }
            self.mapped_order.remove(&unit.stamp);
            self.now += 1;
            unit.stamp = self.now;
            self.mapped_order.insert(unit.stamp, start);
        }
        samples
    }

    /// Claims up to about `bytes` of dirty units among those that have been on standby the longest.
    pub fn take_old_dirty(&mut self, bytes: usize, count: usize) -> Vec<Claim<F>> {
        let (Some(&oldest), Some(&newest)) =
            (self.standby_order.keys().next(), self.standby_order.keys().next_back())
        else {
            return Vec::new();
        };
        // Younger units may yet come back and be written to again.
        let old = oldest + (newest - oldest) / 4;
        let (mut starts, mut taken) = (Vec::new(), 0);
        for (&stamp, &start) in self.standby_order.range(self.hands.cleaned_to + 1..).take(4 * count) {
            if stamp > old || taken >= bytes || starts.len() == count {
                break;
            }
            self.hands.cleaned_to = stamp;
            let unit = &self.units[&start];
            if unit.change != Change::Unchanged && !unit.streamed && matches!(unit.place, Place::Standby(_)) {
                taken += unit.bytes();
                starts.push(start);
            }
        }
        starts.into_iter().filter_map(|start| self.claim(start)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn read_ahead_outlasts_a_newer_page_only_while_its_stream_moves() {
        for (stream, victim) in [(Some(0..4 * EXTENT), 9 * EXTENT), (None, EXTENT)] {
            let mut table = Table::<()>::new(4096, 4096, crate::policy::by_name("clock-dirty").unwrap());
            let ahead = table.admit(EXTENT..2 * EXTENT);
            table.mark_streamed(&ahead, true);
            table.settle(ahead);
            let page = table.admit(9 * EXTENT..9 * EXTENT + 4096);
            table.settle(page);
            table.set_moving_streams(stream.into_iter());
            assert_eq!(table.take_victims(4096, 1, &[], false)[0].offset(), victim);
        }
    }
}
