//! Which addresses system calls are using, so that the pager leaves their pages as they are.
//!
//! A thread takes a hold, touches the pages, and makes its call. The pager takes an exclusion before it
//! unmaps or protects a page. It does not get one that overlaps a hold, and a hold waits for it to end.

use std::ops::Range;
use std::time::Duration;

use crate::base::{EXTENT, overlap};
use crate::sys::sched::Monitor;

/// Threads that work in different extents seldom share a lock.
const SHARDS: usize = 64;

#[derive(Default)]
struct Shard {
    held: Vec<Range<usize>>,
    excluded: Vec<Range<usize>>,
}

/// The holds and exclusions of one process.
pub struct Holds([Monitor<Shard>; SHARDS]);

/// Keeps new holds out of a range.
pub struct Exclusion<'a>(&'a Holds, Range<usize>);

impl Default for Holds {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Monitor::default()))
    }
}

fn remove(ranges: &mut Vec<Range<usize>>, range: &Range<usize>) {
    ranges.swap_remove(ranges.iter().rposition(|other| other == range).expect("it was added"));
}

fn meets(ranges: &[Range<usize>], range: &Range<usize>) -> bool {
    ranges.iter().any(|other| overlap(other, range))
}

impl Holds {
    fn shards(&self, range: &Range<usize>) -> impl Iterator<Item = &Monitor<Shard>> {
        let count = if range.is_empty() { 0 } else { SHARDS };
        (range.start / EXTENT..range.end.div_ceil(EXTENT)).take(count).map(|extent| &self.0[extent % SHARDS])
    }

    /// From now on, a page of `range` that is mapped stays so, and one that is writable too.
    pub fn hold(&self, range: &Range<usize>) {
        for shard in self.shards(range) {
            shard.lock_when(Duration::MAX, |shard| !meets(&shard.excluded, range)).held.push(range.clone());
        }
    }

    /// As `hold`, for the pager itself, which may be working for the thread that has an exclusion. It protects
    /// only the pages that are pinned afterwards.
    pub(crate) fn hold_at_once(&self, range: &Range<usize>) {
        self.shards(range).for_each(|shard| shard.lock().held.push(range.clone()));
    }

    /// Runs `end_pager` while no thread is in the middle of any of these methods, and then drops the exclusions that
    /// the pager's threads have left. Nobody else may have one.
    pub fn outlive(&self, end_pager: impl FnOnce()) {
        let mut shards = self.0.each_ref().map(Monitor::lock);
        end_pager();
        shards.iter_mut().for_each(|shard| shard.excluded.clear());
        drop(shards);
        self.0.iter().for_each(Monitor::notify);
    }

    /// Ends one hold of exactly this range.
    pub fn release(&self, range: &Range<usize>) {
        self.shards(range).for_each(|shard| remove(&mut shard.lock().held, range));
    }

    /// Every range that is held, in order.
    pub fn all(&self) -> Vec<Range<usize>> {
        let mut all: Vec<_> = self.0.iter().flat_map(|shard| shard.lock().held.clone()).collect();
        all.sort_unstable_by_key(|range| (range.start, range.end));
        all.dedup();
        all
    }

    /// Whether any of `range` is held.
    pub fn is_held(&self, range: &Range<usize>) -> bool {
        self.shards(range).any(|shard| meets(&shard.lock().held, range))
    }

    /// Keeps new holds away, whatever is held already.
    pub fn exclude(&self, range: Range<usize>) -> Exclusion<'_> {
        self.shards(&range).for_each(|shard| shard.lock().excluded.push(range.clone()));
        Exclusion(self, range)
    }

    pub(crate) fn exclude_unless_held(&self, range: Range<usize>) -> Option<Exclusion<'_>> {
        Some(self.exclude(range)).filter(|exclusion| !self.is_held(&exclusion.1))
    }
}

impl Drop for Exclusion<'_> {
    fn drop(&mut self) {
        for shard in self.0.shards(&self.1) {
            remove(&mut shard.lock().excluded, &self.1);
            shard.notify();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::sched::simulate;

    /// Whoever spares the held pages would take it for a range.
    #[test]
    fn an_empty_hold_is_none() {
        let check = || {
            let holds = Holds::default();
            holds.hold(&(4096..4096));
            holds.hold(&(8192..12288));
            assert_eq!(holds.all(), Vec::from_iter(Some(8192..12288)));
        };
        simulate(1, Duration::from_secs(1), check).unwrap();
    }
}
