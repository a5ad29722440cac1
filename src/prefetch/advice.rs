//! Which advice applies where.

use std::ops::Range;

use crate::base::settings::Advice;
use crate::base::small_map::SmallMap;

/// Each entry applies from its offset until the next.
#[derive(Default)]
pub struct AdviceMap(SmallMap<usize, Advice>);

impl AdviceMap {
    pub fn at(&self, offset: usize) -> Advice {
        self.0.range(..=offset).next_back().map_or(Advice::Normal, |(_, &advice)| advice)
    }

    pub fn set(&mut self, range: Range<usize>, advice: Advice) {
        let after = self.at(range.end);
        while let Some((&inside, _)) = self.0.range(range.start..=range.end).next() {
            self.0.remove(&inside);
        }
        for (offset, advice) in [(range.start, advice), (range.end, after)] {
            if self.at(offset) != advice {
                self.0.insert(offset, advice);
            }
        }
    }
}
