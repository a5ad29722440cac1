//! How much to load for a stray miss: more than a page while misses tend to run on, as in records of a few.

use super::payoff::{Payoff, Trial, Trials};
use crate::base::tuning::{LARGEST_CLUSTER, MOST_TRIALS, SMALL_GUESS_MEMORY, TRIAL_EVERY};

/// From the smallest page up.
const DOUBLINGS: usize = (LARGEST_CLUSTER / 4096).ilog2() as usize;

#[derive(Default)]
pub struct Clustering {
    /// Of the second page, the two after that, the next four, and so on.
    payoffs: [Payoff; DOUBLINGS],
    trials: Trials,
    misses: u64,
}

impl Clustering {
    pub fn note_use(&mut self, offset: usize, page: usize) {
        self.trials.note_use(offset, page, self.misses, |len, used| {
            self.payoffs[(len / page).ilog2() as usize].note(used, SMALL_GUESS_MEMORY);
        });
    }

    /// The bytes to load for a stray miss at `offset`, from where `absent` bytes are not in RAM.
    pub fn choose(&mut self, offset: usize, page: usize, absent: usize) -> usize {
        self.misses += 1;
        let mut doublings = self.payoffs.iter().take_while(|payoff| payoff.pays()).count();
        if doublings > 0 && self.misses.is_multiple_of(TRIAL_EVERY) {
            doublings = (self.misses / TRIAL_EVERY) as usize % doublings;
        }
        // The next larger cluster is not loaded, so its second half serves as a trial.
        let len = page << doublings;
        if len < absent.min(LARGEST_CLUSTER) {
            let deadline = self.misses + MOST_TRIALS as u64;
            self.trials.open(Trial { range: offset + len..offset + 2 * len, missing: 1, deadline });
        }
        len.min(absent)
    }
}
