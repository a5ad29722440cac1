//! What the controller knows about one region, and what the region would pay or ask for frames.

use std::time::Duration;

use super::curve::{Curve, Gain};
use super::{Pff, Reading, Returns};
use crate::base::tuning::control::{LONGEST_DEFENCE, LONGEST_WAIT, PROBES, SHORTEST_DEFENCE};

/// One region as it is now.
#[derive(Clone, Debug, Default)]
pub struct Demand {
    /// Names the region from one tick to the next. Never reused.
    pub id: u64,
    /// The least allowance.
    pub min: usize,
    /// The greatest allowance.
    pub max: usize,
    /// The region's length.
    pub length: usize,
    /// Load control pauses lower priorities first.
    pub priority: i32,
    /// Frames that it has.
    pub resident: usize,
    /// Frames that it has and that were referenced lately, if that is known.
    pub referenced: Option<usize>,
    /// The region's settings.
    pub pff: Pff,
    /// From the region's meter.
    pub reading: Reading,
    /// What sampling has seen since the last tick.
    pub returns: Returns,
}

/// A wish for more frames.
#[derive(Clone, Copy, Debug)]
pub(super) struct Bid {
    pub frames: usize,
    /// Faults a second that each frame would save. Zero if that is not known.
    pub value: f64,
}

/// Frames that a region would give up.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub frames: usize,
    /// The most that it would give to any bid.
    limit: usize,
    /// Faults a second that the loss of each frame would cause.
    pub cost: f64,
    /// Whether the region is below its lower threshold.
    pub quiet: bool,
}

impl Offer {
    /// The frames that go to a bid of this value: more, the further it is above the cost.
    pub fn frames_at(&self, value: f64) -> usize {
        let factor = if self.cost > 0.0 { (value / self.cost).max(1.0) } else { 1.0 };
        ((self.frames as f64 * factor) as usize).min(self.limit)
    }

    /// Whether nothing speaks against taking the frames.
    pub fn is_free(&self) -> bool {
        self.quiet && self.cost == 0.0
    }
}

/// The value that recently gained frames were shown to have.
#[derive(Debug, Default)]
struct Defence {
    value: f64,
    /// In intervals.
    age: u32,
    length: u32,
    /// The most frames in use since. Well below this, the region has moved on.
    referenced: usize,
}

#[derive(Debug, Default)]
pub(super) struct Account {
    pub demand: Demand,
    pub allowance: usize,
    /// The bounds of the allowance.
    pub floor: usize,
    pub ceiling: usize,
    pub step: usize,
    pub fault_rate: f64,
    pub working_set: usize,
    /// Whether evicted pages come back faster than the upper threshold.
    pub refaulting: bool,
    /// Whether it faults fast on pages that do not come back.
    pub streaming: bool,
    /// Whether an interval ended at this tick.
    pub due: bool,
    pub paused_until: Option<Duration>,
    pub last_pause_end: Option<Duration>,
    interval_start: Duration,
    missed: u64,
    /// How far below its allowance evictions have lately taken it. They come in whole extents, and
    /// make room for buffers too.
    shortfall: usize,
    curve: Curve,
    gain: Gain,
    returns: Returns,
    defence: Defence,
    /// It gives frames up once an interval at most.
    may_give: bool,
    /// Times it has given frames up since it last gained any.
    given: u32,
    /// The last of those times in a row at which the frames were not known to be idle.
    probes: u32,
    /// Intervals left to wait for the last loss to be felt.
    waiting: u32,
}

impl Account {
    pub fn with_allowance(allowance: usize) -> Self {
        Self { allowance, ..Self::default() }
    }

    pub fn restart_interval(&mut self, now: Duration) {
        self.interval_start = now;
    }

    /// Intervals end on multiples of their length, so that regions share their ticks.
    pub fn interval_end(&self) -> Duration {
        let length = self.demand.pff.interval.as_nanos();
        let end = (self.interval_start.as_nanos() + length / 2).next_multiple_of(length);
        Duration::from_nanos(end.try_into().unwrap_or(u64::MAX))
    }

    /// Takes in `self.demand`. `reach` is the most that the other regions could leave to this one.
    pub fn observe(&mut self, now: Duration, reach: usize) {
        if self.due {
            self.curve.fade(self.frames());
            self.returns.fade();
            self.shortfall -= self.shortfall.div_ceil(16);
        }
        let Demand { resident, referenced, pff, .. } = self.demand;
        let reading = std::mem::take(&mut self.demand.reading);
        self.missed += reading.missed;
        self.returns.add(self.demand.returns);
        self.curve.add(&reading, self.demand.length);
        let below = reading.lowest.map_or(0, |lowest| self.allowance.saturating_sub(lowest + 1));
        self.shortfall = self.shortfall.max(below).min(self.allowance / 4);

        self.due = now >= self.interval_end();
        if !self.due {
            return;
        }
        let elapsed = now - std::mem::replace(&mut self.interval_start, now);
        self.may_give = true;
        self.waiting = self.waiting.saturating_sub(1);
        self.fault_rate = std::mem::take(&mut self.missed) as f64 / elapsed.as_secs_f64();
        self.curve.elapse(elapsed.as_secs_f64());
        if self.paused_until.is_some() {
            // Its silence says nothing about its needs.
            return;
        }
        self.gain = self.curve.gain(self.usable(), reach.min(self.ceiling));

        let refault_rate = self.curve.rate_beyond(self.frames());
        self.refaulting = refault_rate > pff.upper;
        self.streaming = self.fault_rate > pff.upper && refault_rate <= pff.lower;
        let wanted = self.curve.working_set(self.frames()).filter(|_| refault_rate > pff.lower);
        self.working_set = wanted.or(referenced).unwrap_or(resident).min(self.demand.length);

        self.defence.referenced = self.defence.referenced.max(referenced.unwrap_or(0));
        self.defence.age = self.defence.age.saturating_add(1);
        if referenced.is_some_and(|frames| frames < self.defence.referenced / 4 * 3) {
            self.defence = Defence::default();
        }
    }

    /// The frames that it can count on keeping.
    fn usable(&self) -> usize {
        self.allowance.saturating_sub(self.shortfall)
    }

    fn frames(&self) -> usize {
        self.usable().min(self.demand.resident)
    }

    /// Refaults come in bursts, so one interval without any does not make a region quiet.
    fn is_quiet(&self) -> bool {
        let Pff { lower, plain, .. } = self.demand.pff;
        self.fault_rate < lower && (plain || self.curve.rate_beyond(self.usable()) < lower)
    }

    /// Whether more ticks would change anything, if no page came or went.
    pub fn is_settled(&self) -> bool {
        let pff = self.demand.pff;
        let shrinking = pff.shrink_regardless && pff.lower > 0.0 && self.allowance > self.floor;
        self.missed == 0
            && self.fault_rate == 0.0
            && !self.refaulting
            && !shrinking
            && self.paused_until.is_none()
    }

    pub fn bid(&self) -> Option<Bid> {
        let Demand { resident, pff, .. } = self.demand;
        if !self.due || self.paused_until.is_some() || self.fault_rate <= pff.upper {
            return None;
        }
        let (target, value) = if pff.plain {
            (usize::MAX, 0.0)
        } else if self.gain.at_least > 0.0 {
            (self.gain.up_to + self.shortfall, self.gain.at_least)
        } else if self.refaulting {
            // A loop too long to fit can still keep a part of itself in frames that nobody uses.
            (self.working_set, 0.0)
        } else {
            return None;
        };
        // Frames that were granted and are not filled yet count against the step.
        let limit = self.allowance.min(resident + self.shortfall).saturating_add(self.step).min(self.ceiling);
        let frames = target.min(limit).saturating_sub(self.allowance);
        (frames > 0).then_some(Bid { frames, value })
    }

    pub fn offer(&self) -> Option<Offer> {
        if !self.may_give {
            return None;
        }
        let quiet = self.is_quiet();
        let (frames, cost) =
            if self.demand.pff.plain { (if quiet { self.step } else { 0 }, 0.0) } else { self.price(quiet) };
        let most = self.step.min(self.allowance - self.floor);
        let frames = frames.min(most);
        // Only refaults tell what frames cost beyond the first few.
        let limit = if quiet { frames } else { most };
        (frames > 0).then_some(Offer { frames, limit, cost, quiet })
    }

    /// The frames to offer next, and the faults a second that the loss of each would cause.
    fn price(&self, quiet: bool) -> (usize, f64) {
        let (idle, shrinks) = (self.idle_frames(), self.demand.pff.shrink_regardless);
        let all_in_use = idle == Some(0) && !self.streaming && !shrinks;
        let defence_length = if all_in_use { 2 * LONGEST_DEFENCE } else { self.defence.length };
        let defended = if self.defence.age < defence_length { self.defence.value } else { 0.0 };
        let probe = |count: u32| self.step.min(self.allowance).div_ceil(1 << PROBES.saturating_sub(count));
        let (frames, cost) = match idle {
            Some(idle @ 1..) if !self.refaulting => (idle, defended),
            // It has yet to feel the last loss.
            _ if quiet && self.waiting > 0 && self.demand.resident > self.allowance + probe(0) => {
                (0, defended)
            }
            _ if shrinks => (probe(self.probes), defended),
            _ => (probe(self.probes), self.returns.correct(defended)),
        };
        (frames, if quiet { cost } else { cost.max(self.gain.at_most) })
    }

    /// The part of the allowance that is not in use, if that is known.
    fn idle_frames(&self) -> Option<usize> {
        let Demand { resident, referenced, .. } = self.demand;
        let used = referenced.or((self.is_quiet() && resident < self.allowance).then_some(resident))?;
        Some(self.usable().saturating_sub(used + used / 32))
    }

    pub fn gained(&mut self, frames: usize, value: f64) {
        self.allowance += frames;
        (self.probes, self.waiting) = (0, 0);
        let length = match std::mem::take(&mut self.given) {
            0 => self.defence.length,
            1..=PROBES => self.defence.length * 2,
            _ => SHORTEST_DEFENCE,
        }
        .clamp(SHORTEST_DEFENCE, LONGEST_DEFENCE);
        let referenced = self.demand.referenced.unwrap_or(0);
        let value = if value > 0.0 { self.gain.at_least.midpoint(self.gain.at_most) } else { 0.0 };
        self.defence = Defence { value, age: 0, length, referenced };
    }

    pub fn gave(&mut self, frames: usize) {
        let were_idle = !self.refaulting && self.idle_frames().is_some_and(|idle| idle >= frames);
        self.probes = if were_idle { 0 } else { self.probes.saturating_add(1) };
        self.allowance -= frames;
        (self.may_give, self.waiting) = (false, LONGEST_WAIT);
        self.given = self.given.saturating_add(1);
    }
}
