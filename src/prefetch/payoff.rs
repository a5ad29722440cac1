//! The one measure that every guess answers to: how much of what it brought in was used.
//!
//! A stream shows that by how far it gets. A mapped page shows nothing, so the other guesses are measured by
//! *trials*: now and then the guess is skipped, to see whether the program faults for what it would have loaded.

use std::ops::Range;

use crate::base::tuning::{MOST_TRIALS, PAYING_SHARE};

/// The share that was used, weighted toward the latest guesses. It starts at nothing.
#[derive(Clone, Copy, Default)]
pub struct Payoff(f32);

impl Payoff {
    pub const FULL: Self = Self(1.0);

    /// Takes in a guess of which the share `used` was, as one among the last `memory` or so.
    pub fn note(&mut self, used: f32, memory: u8) {
        self.0 += (used - self.0) / f32::from(memory);
    }

    pub fn pays(self) -> bool {
        self.0 >= PAYING_SHARE
    }
}

/// A guess that was skipped.
pub struct Trial {
    /// What it would have loaded.
    pub range: Range<usize>,
    /// It succeeds once the program has needed this many more bytes of that.
    pub missing: usize,
    /// It fails at this time, on its owner's clock.
    pub deadline: u64,
}

/// The trials that are still open.
#[derive(Default)]
pub struct Trials(Vec<Trial>);

impl Trials {
    pub fn has_room(&self) -> bool {
        self.0.len() < MOST_TRIALS
    }

    pub fn open(&mut self, trial: Trial) {
        if self.has_room() {
            self.0.push(trial);
        }
    }

    pub fn covers(&self, offset: usize) -> bool {
        self.0.iter().any(|trial| trial.range.contains(&offset))
    }

    /// The program needs `bytes` at `offset`. Gives `judge` the length of each trial that ends, and the share used.
    pub fn note_use(&mut self, offset: usize, bytes: usize, now: u64, mut judge: impl FnMut(usize, f32)) {
        self.0.retain_mut(|trial| {
            if trial.range.contains(&offset) {
                trial.missing = trial.missing.saturating_sub(bytes);
            }
            let is_open = trial.missing > 0 && now < trial.deadline;
            if !is_open {
                judge(trial.range.len(), f32::from(trial.missing == 0));
            }
            is_open
        });
    }
}
