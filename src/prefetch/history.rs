//! The latest stray misses, and whether a new one continues a pattern among them.

use std::collections::VecDeque;

use crate::base::small_map::SmallMap;
use crate::base::tuning::{DENSE_STRIDE, STRIDE_HISTORY, THICK_MISSES, WHOLE_AFTER};

/// Evenly spaced misses.
pub struct Pattern {
    /// Negative if they go backward.
    pub step: isize,
    pub is_dense: bool,
}

#[derive(Default)]
pub struct History {
    /// The bytes that each miss loaded, by offset.
    loads: SmallMap<isize, isize>,
    /// Newest first.
    order: VecDeque<isize>,
}

impl History {
    /// Keeps the last `memory` misses.
    pub fn note(&mut self, offset: usize, len: usize, memory: usize) {
        self.loads.insert(offset as isize, len as isize);
        self.order.push_front(offset as isize);
        for old in self.order.drain(memory.min(self.order.len())..) {
            self.loads.remove(&old);
        }
    }

    /// The pattern that a miss at `offset` completes.
    pub fn pattern(&self, offset: usize, page: isize) -> Option<Pattern> {
        let at = offset as isize;
        // Where misses load clusters, what is even is the gaps between those.
        let mut below = self.loads.range(..at).rev().map(|(&start, len)| (start, start + len));
        let forward = below.next().zip(below.next()).and_then(|((start, end), (_, earlier_end))| {
            (at - end == start - earlier_end && (0..DENSE_STRIDE * page).contains(&(at - end)))
                .then_some(at - start)
        });
        let is_even = |step: &isize| [1, 2].iter().all(|back| self.loads.contains_key(&(at - back * step)));
        let backward = || {
            let (next, _) = self.loads.range(at + 1..=at + DENSE_STRIDE * page).next()?;
            Some(at - next).filter(is_even)
        };
        let dense = forward.or_else(backward);
        // Three random misses are evenly spaced too often, so a long stride takes four, and recent ones.
        let missed = |offset| self.order.iter().take(2 * STRIDE_HISTORY).any(|&old| old == offset);
        let mut strides = self.order.iter().take(STRIDE_HISTORY).map(|old| at - old);
        let step = dense
            .or_else(|| strides.find(|&step| step != 0 && missed(at - 2 * step) && missed(at - 3 * step)))?;
        // Where misses lie thick, some line up by chance. A stream has none ahead of it.
        let reach = if dense.is_some() { THICK_MISSES * page } else { (3 * step.abs()).max(WHOLE_AFTER) };
        let ahead = if step > 0 { at + 1..at + 1 + reach } else { at - reach..at };
        self.loads.range(ahead).nth(2).is_none().then_some(Pattern { step, is_dense: dense.is_some() })
    }
}
