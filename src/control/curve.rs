//! A region's recent refaults by the size that would have prevented them: the part of its miss
//! curve that lies beyond what it holds.

use super::meter::{Reading, Refaults, round_up};
use crate::base::small_map::SmallMap;
use crate::base::tuning::control::{
    COVERED, ENOUGH_REFAULTS, LONG_REFAULT_MEMORY, LONGEST_SILENCE, NEGLIGIBLE, REFAULT_MEMORY,
};

/// What growing would save, in faults a second for each frame, between bounds that allow for the
/// noise of sampling.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Gain {
    pub at_least: f64,
    pub at_most: f64,
    /// The size up to which frames are worth about that much.
    pub up_to: usize,
}

#[derive(Debug, Default)]
pub(super) struct Curve {
    /// Pages that came back in the last `seconds`, by size. Both fade together.
    refaults: SmallMap<usize, Refaults>,
    seconds: f64,
    /// Intervals since the last refault.
    silence: u32,
}

impl Curve {
    /// Adds the refaults of a region of this `length`.
    pub fn add(&mut self, reading: &Reading, length: usize) {
        for (&size, &refaults) in reading.refaults.iter() {
            *self.refaults.or_default(size.min(length)) += refaults;
            self.silence = 0;
        }
    }

    /// Ends an interval, whose refaults have been added.
    pub fn elapse(&mut self, seconds: f64) {
        self.seconds += seconds;
    }

    /// Starts an interval. A past without refaults is dropped, so as not to dilute the next ones.
    pub fn fade(&mut self, size: usize) {
        let all = self.beyond(size).last().map(|(_, all)| all);
        let Some(all) = all.filter(|_| self.silence < LONGEST_SILENCE) else {
            return *self = Self::default();
        };
        let memory = if all.pages.powi(2) < ENOUGH_REFAULTS * all.variance {
            LONG_REFAULT_MEMORY
        } else {
            REFAULT_MEMORY
        };
        self.silence += 1;
        self.seconds *= memory;
        self.refaults.retain(|_, refaults| {
            refaults.pages *= memory;
            refaults.variance *= memory * memory;
            refaults.pages > NEGLIGIBLE
        });
    }

    /// Refaults a second that a region of this size would still take.
    pub fn rate_beyond(&self, size: usize) -> f64 {
        self.beyond(size).last().map_or(0.0, |(_, all)| all.pages / self.seconds)
    }

    /// The size that would prevent nearly all the refaults of a region of this size.
    pub fn working_set(&self, size: usize) -> Option<usize> {
        let (_, all) = self.beyond(size).last()?;
        self.beyond(size).find(|(_, part)| part.pages >= COVERED * all.pages).map(|(size, _)| size)
    }

    /// The best return on growing from `size` to at most `limit`. Looking that far ahead finds the
    /// cliff of a loop, which the next few frames would not show.
    pub fn gain(&self, size: usize, limit: usize) -> Gain {
        let returns = || {
            self.beyond(size).take_while(|&(to, _)| to <= round_up(limit)).map(
                |(to, Refaults { pages, variance })| {
                    let per_frame = 1.0 / (self.seconds * (to - size) as f64);
                    (to, pages * per_frame, variance.sqrt() * per_frame)
                },
            )
        };
        let Some((_, best, noise)) = returns().max_by(|a, b| (a.1 - a.2).total_cmp(&(b.1 - b.2))) else {
            return Gain::default();
        };
        let up_to =
            returns().filter(|&(_, value, _)| value >= 0.75 * best).last().map_or(size, |(to, ..)| to);
        Gain { at_least: (best - noise).max(0.0), at_most: best + noise, up_to }
    }

    /// Each larger size, with the refaults that growing to it would have prevented.
    fn beyond(&self, size: usize) -> impl Iterator<Item = (usize, Refaults)> {
        self.refaults.range(size + 1..).scan(Refaults::default(), |sum, (&to, &refaults)| {
            *sum += refaults;
            Some((to, *sum))
        })
    }
}
