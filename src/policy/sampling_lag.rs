//! How long a page in use can go without a reported reference.

/// The ticks after which the estimate may rise again: about one turnover of the frames.
const MEMORY: u32 = 4;

/// The shortest recent gap between two reports of one page. It is zero when every reference is
/// reported, and one round of the sampling hand in the live pager.
#[derive(Default)]
pub(super) struct SamplingLag {
    estimate: Option<u32>,
    shortest_lately: Option<u32>,
    ticks: u32,
}

impl SamplingLag {
    /// `None` until a gap has been seen.
    pub fn estimate(&self) -> Option<u32> {
        self.estimate
    }

    pub fn observe(&mut self, gap: u32) {
        for shortest in [&mut self.estimate, &mut self.shortest_lately] {
            *shortest = Some(shortest.map_or(gap, |shortest| shortest.min(gap)));
        }
    }

    pub fn tick(&mut self) {
        self.ticks = (self.ticks + 1) % MEMORY;
        if self.ticks == 0 {
            self.estimate = self.shortest_lately.take().or(self.estimate);
        }
    }
}
