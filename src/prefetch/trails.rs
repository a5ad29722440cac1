//! Recognises streams. Each miss that belongs to none begins a *trail*, or continues the one whose last load it is beside.
//!
//! A trail becomes a stream once a read ahead of it is likely to be used. Where its misses take I/O that is soon, since a
//! larger read takes no longer. A load without I/O costs by the page, so a wrong guess is as dear as a miss. There the
//! trail only doubles what it loads, each time that it has shown the last load to be of use, until it has come far.

use std::collections::VecDeque;
use std::ops::Range;

use crate::base::small_map::SmallMap;
use crate::base::tuning::{
    CHANCE_PAGES, DENSE_STRIDE, FEW_ENTRIES, HIT_TRAILS, LARGEST_AROUND, STRIDE_HISTORY, THICK_MISSES,
    TRAIL_BEFORE_STREAM, WHOLE_AFTER,
};
use crate::base::{EXTENT, extent_of};

/// How a new stream moves.
pub struct Pattern {
    pub is_backward: bool,
    /// `None` if it is dense.
    pub stride: Option<isize>,
    /// How far it has come.
    pub run: isize,
}

impl Pattern {
    /// A dense one that has come far enough to move in whole extents.
    pub fn long(is_backward: bool) -> Self {
        Self { is_backward, stride: None, run: EXTENT as isize }
    }

    /// One whose last misses were `step` apart.
    fn even(step: isize, is_dense: bool) -> Self {
        Self { is_backward: step < 0, stride: (!is_dense).then_some(step.abs()), run: 2 * step.abs() }
    }
}

#[derive(Clone, Copy)]
struct Trail {
    /// Its last load.
    start: isize,
    len: isize,
    /// How far the miss for that lay from the load before, or zero.
    leap: isize,
    /// How far it has come since a miss last took I/O. Negative if it goes backward.
    travelled: isize,
    /// The count of trails when it last moved, and how many more may begin before it is forgotten.
    moved_at: u64,
    memory: usize,
}

impl Trail {
    /// From the nearest page of its last load to the page at `offset`.
    fn leap_to(&self, offset: isize, page: isize) -> isize {
        offset - offset.clamp(self.start, self.start + self.len - page)
    }

    /// Whether at least half of all from its last load to the page at `offset` has been loaded or missed.
    fn leads_to(&self, offset: isize, page: isize) -> bool {
        let is_same_miss = self.len == page && self.start == offset;
        !is_same_miss && self.leap_to(offset, page).abs() <= self.len
    }
}

/// One region's.
pub struct Trails {
    page: isize,
    /// By the start of their last loads.
    all: SmallMap<isize, Trail>,
    begun: u64,
    /// Those that are forgotten are removed once there are this many in all.
    sweep_at: usize,
    /// The latest stray misses that took I/O, newest first. A long stride shows only in these.
    latest: VecDeque<isize>,
    /// How many such misses there have been, in all and when a long stream last moved.
    strays: u64,
    strays_when_streaming: u64,
}

impl Trails {
    pub fn new(page_size: usize) -> Self {
        Self {
            page: page_size as isize,
            all: SmallMap::default(),
            begun: 0,
            sweep_at: FEW_ENTRIES,
            latest: VecDeque::new(),
            strays: 0,
            strays_when_streaming: 0,
        }
    }

    pub fn strays(&self) -> u64 {
        self.strays
    }

    /// A long stream has moved.
    pub fn note_streaming(&mut self) {
        self.strays_when_streaming = self.strays;
    }

    /// Takes in a miss that needs no I/O, as `absent` pages would not. Returns the aligned block to load, or `None` if
    /// it starts a stream.
    pub fn note_hit(&mut self, offset: usize, absent: usize) -> Option<Range<usize>> {
        let at = offset as isize;
        // The fewer pages are absent, the likelier two misses are to be neighbours by chance.
        let memory = (absent / (2 * CHANCE_PAGES)).clamp(*HIT_TRAILS.start(), *HIT_TRAILS.end());
        let last = self.beside(at, memory, |trail| trail.leads_to(at, self.page));
        if last.is_some_and(|last| has_come_far(&last)) {
            return None;
        }
        let len = last.map_or(0, |last| (2 * last.len as usize).min(LARGEST_AROUND));
        let len = len.max(self.page as usize).next_power_of_two();
        let block = offset / len * len..offset / len * len + len;
        let travelled = last.map_or(0, |last| last.travelled + block.start as isize - last.start);
        self.advance(last, at, &block, travelled, memory);
        Some(block)
    }

    /// Takes in any other miss that belongs to no stream. It has `loaded` the range from its page on, and is remembered
    /// until `memory` more trails have begun.
    pub fn note_stray(&mut self, loaded: Range<usize>, memory: usize) {
        let at = loaded.start as isize;
        let last = self.beside(at, memory, |trail| self.is_dense_leap(trail, at));
        self.advance(last, at, &loaded, 0, memory);
        self.latest.push_front(at);
        self.latest.truncate(memory.min(2 * STRIDE_HISTORY));
        self.strays += 1;
    }

    /// The stream that a miss at `offset` starts. `is_in_use_whole` says whether an offset is in an extent that is
    /// mapped as one.
    pub fn take_pattern(
        &mut self,
        offset: usize,
        is_in_use_whole: impl Fn(usize) -> bool,
    ) -> Option<Pattern> {
        let at = offset as isize;
        let is_long = |trail: &Trail| has_come_far(trail) && trail.leads_to(at, self.page);
        let is_even = |trail: &Trail| {
            self.is_dense_leap(trail, at)
                && trail.leap == trail.leap_to(at, self.page)
                && !self.is_thick(at, trail.leap.signum() * THICK_MISSES * self.page)
        };
        let trail = self.beside(at, usize::MAX, |trail| is_long(trail) || is_even(trail));
        let dense = trail.map(|trail| match is_long(&trail) {
            true => Pattern::long(trail.travelled < 0),
            false => Pattern::even(at - trail.start, true),
        });
        if let Some(trail) = trail {
            self.all.remove(&trail.start);
        }
        self.resumed(offset, is_in_use_whole).or(dense).or_else(|| self.strided(at))
    }

    /// A stream leaves no trail while it crosses resident extents, and shows again at their edge.
    fn resumed(&self, offset: usize, is_in_use_whole: impl Fn(usize) -> bool) -> Option<Pattern> {
        let extent = extent_of(offset);
        if self.strays - self.strays_when_streaming > STRIDE_HISTORY as u64 {
            return None;
        }
        let is_forward = offset == extent.start && offset > 0 && is_in_use_whole(offset - 1);
        let is_backward = offset + self.page as usize == extent.end && is_in_use_whole(extent.end);
        (is_forward || is_backward).then(|| Pattern::long(!is_forward))
    }

    /// Three random misses are evenly spaced too often, so a long stride takes four, and recent ones.
    fn strided(&self, at: isize) -> Option<Pattern> {
        let has_missed = |offset| self.latest.contains(&offset);
        let mut steps = self.latest.iter().take(STRIDE_HISTORY).map(|old| at - old);
        let step = steps.find(|&step| step != 0 && has_missed(at - 2 * step) && has_missed(at - 3 * step))?;
        let ahead = step.signum() * (3 * step.abs()).max(WHOLE_AFTER);
        (!self.is_thick(at, ahead)).then(|| Pattern::even(step, false))
    }

    /// Reading everything is faster than skipping a gap this small.
    fn is_dense_leap(&self, trail: &Trail, at: isize) -> bool {
        (1..=DENSE_STRIDE * self.page).contains(&trail.leap_to(at, self.page).abs())
    }

    /// Where misses lie thick, some line up by chance. A stream has none in the bytes `ahead` of it.
    fn is_thick(&self, at: isize, ahead: isize) -> bool {
        let range = if ahead > 0 { at + 1..at + 1 + ahead } else { at + ahead..at };
        self.all.range(range).filter(|(_, trail)| self.remembers(trail, usize::MAX)).nth(2).is_some()
    }

    fn remembers(&self, trail: &Trail, memory: usize) -> bool {
        self.begun - trail.moved_at < trail.memory.min(memory) as u64
    }

    /// The newer of the two trails on either side of `at`, among the latest `memory`, that `is_wanted`.
    fn beside(&self, at: isize, memory: usize, is_wanted: impl Fn(&Trail) -> bool) -> Option<Trail> {
        let below = self.all.range(..=at).next_back();
        let above = self.all.range(at + 1..).next();
        let both = above.into_iter().chain(below).map(|(_, &trail)| trail);
        both.filter(|trail| self.remembers(trail, memory) && is_wanted(trail)).max_by_key(|it| it.moved_at)
    }

    /// Moves the `last` trail, or a new one, to what a miss `at` that offset has `loaded`.
    fn advance(
        &mut self,
        last: Option<Trail>,
        at: isize,
        loaded: &Range<usize>,
        travelled: isize,
        memory: usize,
    ) {
        match last {
            Some(last) => _ = self.all.remove(&last.start),
            None => self.begun += 1,
        }
        let start = loaded.start as isize;
        let len = loaded.len() as isize;
        // Such a trail would hide this one from the next miss.
        while let Some((&covered, _)) = self.all.range(start..start + len).next() {
            self.all.remove(&covered);
        }
        let leap = last.map_or(0, |last| last.leap_to(at, self.page));
        self.all.insert(start, Trail { start, len, leap, travelled, moved_at: self.begun, memory });
        if self.all.len() >= self.sweep_at {
            let begun = self.begun;
            self.all.retain(|_, trail| begun - trail.moved_at < trail.memory as u64);
            self.sweep_at = FEW_ENTRIES.max(self.all.len() + self.all.len() / 2);
        }
    }
}

fn has_come_far(trail: &Trail) -> bool {
    trail.travelled.unsigned_abs() >= TRAIL_BEFORE_STREAM
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: usize = 4096;
    const ABSENT: usize = 20_000;

    #[test]
    fn random_hits_load_hardly_more_than_their_pages_and_leave_few_trails() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut trails = Trails::new(PAGE);
        let loaded: usize =
            (0..ABSENT).map(|_| trails.note_hit(random.usize(..ABSENT) * PAGE, ABSENT).unwrap().len()).sum();
        assert!(loaded < ABSENT * PAGE / 100 * 102, "{loaded}");
        assert!(trails.all.len() < 2 * HIT_TRAILS.end(), "{}", trails.all.len());
    }

    #[test]
    fn a_hit_that_is_tried_again_is_no_evidence() {
        let mut trails = Trails::new(PAGE);
        assert_eq!([(); 3].map(|()| trails.note_hit(0, ABSENT).unwrap().len()), [PAGE; 3]);
    }

    #[test]
    fn walks_in_either_direction_take_few_hits_and_become_streams_at_once() {
        for is_backward in [false, true] {
            let mut trails = Trails::new(PAGE);
            let mut offsets = [4096, 8192, 12_288].map(|page| page * PAGE);
            let mut hits = 0;
            let end = 'walk: loop {
                for offset in &mut offsets {
                    let Some(block) = trails.note_hit(*offset, ABSENT) else { break 'walk *offset };
                    *offset = if is_backward { block.start - PAGE } else { block.end };
                    hits += 1;
                }
            };
            let fewest = offsets.len() * TRAIL_BEFORE_STREAM / LARGEST_AROUND;
            assert!((fewest..2 * fewest).contains(&hits), "{hits}");
            let pattern = trails.take_pattern(end, |_| false).unwrap();
            assert_eq!((pattern.is_backward, pattern.stride), (is_backward, None));
            assert!(pattern.run >= WHOLE_AFTER);
        }
    }

    #[test]
    fn a_walk_that_comes_to_need_reads_is_not_recognised_anew() {
        let mut trails = Trails::new(PAGE);
        let end = (0..4).fold(0, |offset, _| trails.note_hit(offset, ABSENT).unwrap().end);
        assert!(trails.take_pattern(end, |_| false).is_some_and(|it| !it.is_backward));
    }
}
