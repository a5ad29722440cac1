//! One forward, backward or strided stream, and its window.
//!
//! A stream is read ahead of, so it would stop faulting and its progress would be unknown. Some of
//! what is read ahead is therefore left unmapped, as a marker: the cheap fault there moves the stream on.

use std::ops::Range;

use super::outlook::Outlook;
use super::payoff::Payoff;
use super::share::Share;
use super::speed::Speed;
use super::trails::Pattern;
use super::walk::Walk;
use crate::base::EXTENT;
use crate::base::tuning::{
    DENSE_STRIDE, EXTENT_GUESS_MEMORY, READS_AHEAD, STRAYS_BESIDE_STREAM, WHOLE_AFTER,
};

/// What a stream's progress calls for.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub stream: u32,
    /// What the stream has left behind.
    pub passed: Walk,
    /// What to read ahead.
    pub wanted: Walk,
    /// Every range of `wanted` whose number in the region is a multiple of this starts with a marker.
    pub marker_every: usize,
    /// The bytes that the stream has used since its last move.
    pub covered: usize,
    /// The size of the units that it reads ahead in.
    pub granule: usize,
    /// The stream has come too far to be one record or a coincidence.
    pub is_long: bool,
    /// It is long and dense. A strided one uses a little of each page, and tends to come back for the rest.
    pub is_done_with_passed: bool,
    /// The stream stores to what it passes.
    pub writes: bool,
}

/// A fault, and how things stand at it.
#[derive(Clone, Copy)]
pub struct Step {
    pub offset: usize,
    pub is_write: bool,
    pub time: u64,
    pub page: isize,
    pub outlook: Outlook,
    /// The region's count of stray misses.
    pub strays: u64,
    /// The region's streams have lately used what they read ahead.
    pub is_trusted: bool,
}

/// Places are distances in the stream's own direction, so a backward stream's are negative.
pub struct Stream {
    number: u32,
    backward: bool,
    /// `None` if the stream is dense.
    stride: Option<isize>,
    origin: isize,
    /// Where it was recognised.
    first: isize,
    passed: isize,
    position: isize,
    frontier: isize,
    granule: isize,
    /// Before this place, markers may lie at the edges of smaller granules.
    even_from: isize,
    writes: bool,
    /// The count of stray misses when it last moved.
    seen: u64,
    /// The share that it has used of what it has lately passed. A move to the edge of a granule shows use, and one that
    /// lands further in has skipped.
    payoff: Payoff,
    speed: Speed,
    share: Share,
}

/// Orders streams by their kind and place: whether strided, whether backward, the position, and the number.
pub type Key = (bool, bool, isize, u32);

/// Turns the start of `width` bytes into a place, or back.
fn mirror(start: isize, width: isize, backward: bool) -> isize {
    if backward { -(start + width) } else { start }
}

pub fn place(offset: usize, page: isize, backward: bool) -> isize {
    mirror(offset as isize, page, backward)
}

fn round_down(value: isize, unit: isize) -> isize {
    value - value.rem_euclid(unit)
}

impl Stream {
    /// A stream that has yet to advance by `step`.
    pub fn new(number: u32, pattern: Pattern, step: Step) -> Self {
        let Pattern { is_backward: backward, stride, run } = pattern;
        let at = place(step.offset, step.page, backward);
        Self {
            number,
            backward,
            stride,
            origin: at - run,
            first: at,
            passed: at,
            position: at,
            frontier: at + stride.unwrap_or(step.page),
            granule: step.page,
            even_from: at,
            writes: false,
            seen: step.strays,
            payoff: Payoff::FULL,
            speed: Speed::new(run, step.time),
            share: Share::new(step.outlook.streamed),
        }
    }

    pub fn key(&self) -> Key {
        (self.stride.is_some(), self.backward, self.position, self.number)
    }

    /// How many stray misses there have been since it moved, and how many bytes other streams have covered.
    pub fn idle_for(&self, step: Step) -> (u64, u64) {
        (step.strays - self.seen, self.share.idle_for(step.outlook.streamed))
    }

    /// The share of its read-ahead that it has used so far.
    pub fn used(&self) -> f32 {
        f32::from(self.pays()) * (self.position - self.first) as f32 / (self.frontier - self.first) as f32
    }

    /// False if it only seems dense, because a long stride or a sparse sweep meets each of its markers.
    pub fn pays(&self) -> bool {
        self.payoff.pays()
    }

    pub fn is_long(&self) -> bool {
        self.position - self.origin >= self.stride.map_or(WHOLE_AFTER, |stride| READS_AHEAD as isize * stride)
    }

    pub fn is_whole(&self) -> bool {
        self.granule == EXTENT as isize
    }

    fn reach(&self) -> isize {
        self.frontier - self.passed
    }

    /// The bytes that it has read ahead or is not yet done with.
    pub fn window_bytes(&self, page: isize) -> usize {
        self.stride.map_or(self.reach(), |stride| self.reach() / stride * page) as usize
    }

    /// Where those lie.
    pub fn window(&self) -> Range<usize> {
        let start = mirror(self.passed, self.reach(), self.backward);
        start.max(0) as usize..(start + self.reach()).max(0) as usize
    }

    pub fn has_stopped(&self, now: u64) -> bool {
        self.speed.has_stopped(self.reach(), now)
    }

    /// Whether it is still short of the end of `range`.
    pub fn awaits(&self, range: &Range<usize>) -> bool {
        let width = range.len() as isize;
        self.position < mirror(range.start as isize, width, self.backward) + width
    }

    /// How many pages or strides it would move.
    pub fn steps_to(&self, step: Step) -> isize {
        (place(step.offset, step.page, self.backward) - self.position) / self.stride.unwrap_or(step.page)
    }

    pub fn expects(&self, Step { offset, page, strays, time, .. }: Step) -> bool {
        let at = place(offset, page, self.backward);
        match self.stride {
            Some(stride) => {
                (self.position..=self.frontier).contains(&at) && (at - self.position) % stride == 0
            }
            None => {
                // A fault far into a granule shows no use, and a wide window gets some by chance. So it counts only while
                // nothing else could have made it.
                let is_alone = strays - self.seen < STRAYS_BESIDE_STREAM && !self.has_stopped(time);
                let leeway = if is_alone { self.granule } else { DENSE_STRIDE * page };
                (self.position..self.frontier + DENSE_STRIDE * page).contains(&at)
                    && at.rem_euclid(self.granule) < leeway
            }
        }
    }

    pub fn advance(&mut self, step: Step) -> Progress {
        let Step { page, outlook, is_trusted, .. } = step;
        let before = std::mem::replace(&mut self.position, place(step.offset, page, self.backward));
        let moved = self.position - before;
        let run = self.position - self.origin;
        let covered = self.stride.map_or(moved, |stride| moved / stride * page) as usize;
        if self.stride.is_none() && self.position >= self.even_from {
            let skipped = moved.min(self.position.rem_euclid(self.granule));
            self.payoff.note((skipped <= DENSE_STRIDE * page).into(), EXTENT_GUESS_MEMORY);
        }
        self.writes |= step.is_write;
        self.seen = step.strays;
        let rivals = self.share.rivals_after(covered, outlook.streamed, outlook.room);
        let most = outlook.window(rivals, self.speed.lead_after(moved, step.time)) as isize;
        // All of the window is wasted when the stream ends.
        let earned = if is_trusted { 2 * run } else { run / 4 };
        let (passed, wanted, marker_every) = match self.stride {
            Some(stride) => self.advance_strided(stride, page, (earned / stride).min(most / page).max(1)),
            None => {
                let is_whole = is_trusted && run >= WHOLE_AFTER || earned >= EXTENT as isize;
                // Among many rivals one granule lasts long enough, and larger ones mean fewer faults.
                let granule = if is_whole && most >= EXTENT as isize {
                    most
                } else {
                    (earned / 2).min(if rivals > 4 { most } else { most / 2 })
                };
                let granule = (1 << granule.clamp(1, outlook.largest_granule() as isize).ilog2()).max(page);
                self.advance_dense(granule, earned.min(most))
            }
        };
        Progress {
            stream: self.number,
            passed,
            wanted,
            marker_every,
            covered,
            granule: self.granule as usize,
            is_long: self.is_long(),
            is_done_with_passed: self.is_long() && self.stride.is_none(),
            writes: self.writes,
        }
    }

    fn advance_strided(&mut self, stride: isize, page: isize, steps: isize) -> (Walk, Walk, usize) {
        let steps = steps.min(READS_AHEAD as isize);
        let passed = self.walk(self.passed..self.position - stride, stride, page);
        let first = self.frontier.max(self.position + stride);
        let wanted = self.walk(first..self.position + (steps + 1) * stride, stride, page);
        self.passed += passed.count as isize * stride;
        self.frontier = first + wanted.count as isize * stride;
        (passed, wanted, (steps as usize / 2).max(1))
    }

    fn advance_dense(&mut self, granule: isize, window: isize) -> (Walk, Walk, usize) {
        let is_whole = granule == EXTENT as isize;
        let window = if is_whole { window } else { window.min(4 * granule) }.max(granule);
        let here = round_down(self.position, granule);
        // On turning whole, the extent that the stream is in gets merged too.
        let first = if is_whole && self.granule < granule {
            here
        } else {
            round_down(self.frontier, granule).max(here)
        };
        let end = here + granule + round_down(window, granule);
        let wanted = self.walk(first..if end > self.frontier { end } else { first }, granule, granule);
        if granule > self.granule {
            self.even_from = round_down(self.frontier, granule) + granule;
        }
        self.frontier = self.frontier.max(end);
        self.granule = granule;
        // Programs look back a little, so the granule before this one is not done with yet.
        let behind = (here - granule - self.passed).max(0);
        let passed = self.walk(self.passed..self.passed + behind, behind.max(1), behind);
        self.passed += behind;
        (passed, wanted, (window / granule / 4).max(1) as usize)
    }

    fn walk(&self, places: Range<isize>, step: isize, width: isize) -> Walk {
        Walk {
            next: mirror(places.start, width, self.backward),
            step: if self.backward { -step } else { step },
            width: width as usize,
            count: places.len().div_ceil(step as usize),
        }
    }
}
