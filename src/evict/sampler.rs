//! The hand that learns which units are in use.
//!
//! Linux shows no accessed bit, so presence is the bit. The hand takes mapped units to standby, oldest
//! first, and a fault that brings one back is a reference for the policy.

use super::resident::ResidentSet;
use super::shield::Shield;
use crate::base::EXTENT;
use crate::base::tuning::{
    LONG_IDLE, LONGEST_EXTENT_REST, MOST_EXAMINED, MOST_HEAT, STANDBY_SHARE, sampling_credit,
};
use crate::table::Claim;

pub struct Sampler {
    /// Sampling that may still be done. Evictions earn it; samples and their faults spend it.
    credit: isize,
    extent_cost: isize,
}

impl Sampler {
    pub fn new(has_huge_pages: bool) -> Self {
        Self {
            credit: 0,
            extent_cost: if has_huge_pages {
                sampling_credit::HUGE_SAMPLE
            } else {
                sampling_credit::EXTENT_SAMPLE
            },
        }
    }

    /// Of sampling a unit of `bytes`.
    fn cost(&self, bytes: usize) -> isize {
        if bytes == EXTENT {
            self.extent_cost
        } else {
            (sampling_credit::EXTENT_SAMPLE * bytes as isize / EXTENT as isize).max(1)
        }
    }

    pub fn note_eviction(&mut self, bytes: usize) {
        self.earn(sampling_credit::EVICTION * self.cost(bytes).min(sampling_credit::HUGE_SAMPLE));
    }

    pub fn earn(&mut self, amount: isize) {
        self.credit = (self.credit + amount).min(sampling_credit::MOST);
    }

    /// The unit at `start` has come back from standby, so it is sampled half as often.
    pub fn note_return<F>(&mut self, set: &mut ResidentSet<F>, start: usize) {
        let usage = set.usage_mut(start);
        usage.heat = (usage.heat + 1).min(MOST_HEAT);
        usage.rest = (1 << usage.heat) - 1;
        self.credit -= sampling_credit::RETURN;
    }

    /// Claims mapped units to go on standby.
    pub fn take<F>(&mut self, set: &mut ResidentSet<F>, shield: &Shield) -> Vec<Claim<F>> {
        let has_long_idle = set.standby().keys().next().is_some_and(|&since| set.now() - since > LONG_IDLE);
        let most = set.unit_bytes() / if has_long_idle { 1 } else { STANDBY_SHARE };
        let mut standby = set.totals().standby;
        let mut samples = Vec::new();
        for _ in 0..set.mapped().len().min(MOST_EXAMINED) {
            let (_, &start) = set.mapped().first_key_value().expect("each step takes at most one");
            // What comes after read-ahead is younger still.
            if self.credit <= 0 || standby >= most || shield.awaits(set, start) {
                break;
            }
            let bytes = set.unit(start).bytes();
            let is_allowed = shield.allows(set, start);
            let now = set.now();
            let usage = set.usage_mut(start);
            if bytes == EXTENT && !usage.was_wanted_within(LONGEST_EXTENT_REST, now) {
                usage.rest = 0;
            }
            if is_allowed && usage.rest == 0 {
                usage.is_streamed = false;
                standby += bytes;
                self.credit -= self.cost(bytes);
                samples.extend(set.claim(start));
                continue;
            }
            if usage.rest > 0 {
                usage.rest -= 1;
                set.touch(start);
            }
            set.renew(start);
        }
        samples
    }
}
