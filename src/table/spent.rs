//! The order in which to evict what streams have passed.

use std::collections::VecDeque;

/// What overflows the queue stays in reserve, up to this many queues' worth.
const RESERVE: usize = 4;

/// Offsets and sizes of units. Some may have gone, or be spent no longer.
#[derive(Default)]
pub(super) struct Spent {
    /// Leaves oldest first, as programs look back a little.
    queue: Line,
    /// Leaves newest first. Evictions come in bursts, which would otherwise empty the queue and wear
    /// away the rest of the region.
    reserve: Line,
}

#[derive(Default)]
struct Line {
    units: VecDeque<(usize, usize)>,
    bytes: usize,
}

impl Line {
    fn push(&mut self, unit: (usize, usize)) {
        self.bytes += unit.1;
        self.units.push_back(unit);
    }

    fn pop_oldest_beyond(&mut self, limit: usize) -> Option<(usize, usize)> {
        let unit = if self.bytes > limit { self.units.pop_front()? } else { return None };
        self.bytes -= unit.1;
        Some(unit)
    }
}

impl Spent {
    pub fn is_empty(&self) -> bool {
        self.queue.bytes + self.reserve.bytes == 0
    }

    pub fn push(&mut self, start: usize, len: usize) {
        self.queue.push((start, len));
    }

    /// Makes a unit the next to leave.
    pub fn push_next(&mut self, start: usize, len: usize) {
        self.queue.bytes += len;
        self.queue.units.push_front((start, len));
    }

    pub fn pop(&mut self) -> Option<usize> {
        self.queue.pop_oldest_beyond(0).map(|(start, _)| start).or_else(|| self.pop_reserve())
    }

    pub fn pop_reserve(&mut self) -> Option<usize> {
        let (start, len) = self.reserve.units.pop_back()?;
        self.reserve.bytes -= len;
        Some(start)
    }

    /// Takes out a unit for which a queue of `limit` bytes and its reserve have no place.
    pub fn overflow(&mut self, limit: usize) -> Option<usize> {
        while let Some(unit) = self.queue.pop_oldest_beyond(limit) {
            self.reserve.push(unit);
        }
        self.reserve.pop_oldest_beyond(RESERVE * limit).map(|(start, _)| start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_start_of_a_stream_is_the_last_to_leave() {
        let mut spent = Spent::default();
        (0..12).for_each(|start| spent.push(start, 1));
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| spent.overflow(2))), [0, 1]);
        assert_eq!(Vec::from_iter(std::iter::from_fn(|| spent.pop())), [10, 11, 9, 8, 7, 6, 5, 4, 3, 2]);
        assert!(spent.is_empty());
    }
}
