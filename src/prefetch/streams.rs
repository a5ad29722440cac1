//! A region's streams, of which there may be thousands: which of them a fault moves, and which have ended.

use std::ops::Range;

use super::payoff::Payoff;
use super::stream::{Key, Progress, Step, Stream, place};
use super::trails::Pattern;
use crate::base::overlap;
use crate::base::small_map::SmallMap;
use crate::base::tuning::{LONG_STREAM_MEMORY, MOST_STRIDED, NEAREST_STREAMS, STREAM_MEMORY};

pub struct Streams {
    all: SmallMap<u32, Stream>,
    places: SmallMap<Key, ()>,
    started: u32,
    /// Steps since the streams that have ended were last looked for.
    unswept: usize,
    payoff: Payoff,
}

impl Default for Streams {
    fn default() -> Self {
        Self {
            all: SmallMap::default(),
            places: SmallMap::default(),
            started: 0,
            unswept: 0,
            payoff: Payoff::FULL,
        }
    }
}

fn has_ended(stream: &Stream, step: Step) -> bool {
    let (strays, streamed) = stream.idle_for(step);
    let outlook = step.outlook;
    let memory = outlook.miss_memory(step.page as usize) as u64;
    // Few streams can have extents, and their windows are wide enough for a stray miss to fall into.
    let memory = match stream.is_long() {
        true if stream.is_whole() => LONG_STREAM_MEMORY,
        true => memory.max(LONG_STREAM_MEMORY),
        false => memory,
    };
    !stream.pays() || strays > memory || streamed > 2 * outlook.room as u64
}

impl Streams {
    /// Whether streams have lately used what they read ahead.
    pub fn are_trusted(&self) -> bool {
        self.payoff.pays()
    }

    fn strided(&self) -> impl Iterator<Item = &Key> {
        self.places.range((true, false, isize::MIN, 0)..).map(|(key, _)| key)
    }

    /// The streams whose windows may have the page at `offset`.
    fn near(&self, offset: usize, page: isize) -> impl Iterator<Item = &Stream> {
        let dense = [false, true].into_iter().flat_map(move |backward| {
            let key = |place| (false, backward, place, u32::MAX);
            let here = key(place(offset, page, backward));
            let behind = self.places.range(key(isize::MIN)..=here).rev().take(NEAREST_STREAMS);
            behind.chain(self.places.range(here..=key(isize::MAX)).take(1)).map(|(key, _)| key)
        });
        dense.chain(self.strided()).map(|key| &self.all[&key.3])
    }

    /// Moves the stream that `step` belongs to, if any.
    pub fn follow(&mut self, step: Step) -> Option<Progress> {
        self.sweep(step);
        let expectant =
            self.near(step.offset, step.page).filter(|it| it.expects(step) && !has_ended(it, step));
        // A wide window may cover other streams, and must not feed on their faults.
        let key = expectant.min_by_key(|stream| stream.steps_to(step))?.key();
        self.places.remove(&key);
        Some(self.advance(key.3, step))
    }

    pub fn start(&mut self, pattern: Pattern, step: Step) -> Progress {
        let rivals: Vec<_> = match () {
            () if self.all.len() >= step.outlook.most_streams() => self.places.keys().collect(),
            () if self.strided().count() >= MOST_STRIDED => self.strided().collect(),
            () => Vec::new(),
        };
        if let Some(&idlest) = rivals.into_iter().max_by_key(|key| self.all[&key.3].idle_for(step)) {
            self.end(idlest);
        }
        self.started = self.started.wrapping_add(1);
        if let Some(old) = self.all.insert(self.started, Stream::new(self.started, pattern, step)) {
            self.places.remove(&old.key());
        }
        self.advance(self.started, step)
    }

    fn advance(&mut self, number: u32, step: Step) -> Progress {
        let stream = self.all.get_mut(&number).expect("the caller has found it");
        let progress = stream.advance(step);
        self.places.insert(stream.key(), ());
        // One that goes on and on would otherwise never get to vouch for the others.
        if stream.used() > 0.9 {
            self.payoff.note(stream.used(), STREAM_MEMORY);
        }
        progress
    }

    /// Looks at one stream for each step, on average.
    fn sweep(&mut self, step: Step) {
        self.unswept += 1;
        if self.unswept >= self.all.len() {
            let ended: Vec<_> =
                self.all.values().filter(|stream| has_ended(stream, step)).map(Stream::key).collect();
            for key in ended {
                self.end(key);
            }
            self.unswept = 0;
        }
    }

    fn end(&mut self, key: Key) {
        self.places.remove(&key);
        self.payoff.note(self.all.remove(&key.3).expect("it had a place").used(), STREAM_MEMORY);
    }

    /// The bytes that moving streams have read ahead or are not yet done with.
    pub fn in_use(&self, now: u64, page: isize) -> usize {
        let moving = self.all.values().filter(|stream| stream.is_long() && !stream.has_stopped(now));
        moving.map(|stream| stream.window_bytes(page)).sum()
    }

    /// Whether a stream that has not stopped has read part of `range` ahead, or is not yet done with it.
    pub fn move_over(&self, range: &Range<usize>, now: u64, page: isize) -> bool {
        !self.all.is_empty()
            && self
                .near(range.start, page)
                .any(|stream| overlap(&stream.window(), range) && !stream.has_stopped(now))
    }

    /// Whether stream number `stream` is still short of the end of `range`.
    pub fn awaits(&self, stream: u32, range: &Range<usize>) -> bool {
        self.all.get(&stream).is_some_and(|stream| stream.awaits(range))
    }
}
