//! Whether a page that is loaded for reading is about to be written to. Mapping it writable then saves a
//! second fault.

use crate::base::tuning::{TRIAL_EVERY, WRITES_EXPECTED};

#[derive(Default)]
pub struct WriteGuess {
    /// Rises as pages loaded for reading are then written to, and falls as they are not.
    score: u8,
    read_misses: u64,
}

impl WriteGuess {
    pub fn note_write_fault(&mut self) {
        self.score = (self.score + 2).min(2 * WRITES_EXPECTED);
    }

    /// Takes in a miss for reading, which may be that of a stream that writes.
    pub fn expects_write(&mut self, stream_writes: bool) -> bool {
        self.read_misses += 1;
        let is_trial = self.read_misses.is_multiple_of(TRIAL_EVERY);
        let expects = stream_writes || self.score >= WRITES_EXPECTED && !is_trial;
        self.score = self.score.saturating_sub(u8::from(!expects));
        expects
    }
}
