//! Whether stray misses come in small clusters, as they do on records of a few pages.

/// How much is loaded for a miss that is likely to start a cluster. A disk reads it about as fast as a page.
pub const CLUSTER: usize = 32 << 10;
/// What a miss just after the last adds to the score. Any other takes one off, so while loading clusters
/// hides the evidence for them, a single page is tried again after this many.
const NEAR_MISS: u8 = 8;
const CONVINCING: u8 = 3 * NEAR_MISS;

#[derive(Default)]
pub struct Clustering {
    score: u8,
}

impl Clustering {
    /// Takes in a stray miss, `distance` bytes after the one before.
    pub fn note(&mut self, distance: isize) {
        let is_near = (1..CLUSTER as isize).contains(&distance);
        self.score =
            if is_near { (self.score + NEAR_MISS).min(2 * CONVINCING) } else { self.score.saturating_sub(1) };
    }

    pub fn is_likely(&self) -> bool {
        self.score >= CONVINCING
    }
}
