//! What to load: how much for a miss, what ahead of it, and whether writable.
//!
//! It does no I/O, reads no clock and changes no table, so a trace can drive it.

#![forbid(unsafe_code)]

mod access;
mod advice;
mod cluster;
mod convoy;
mod density;
mod outlook;
mod payoff;
mod reach;
mod share;
mod speed;
mod stream;
mod streams;
#[cfg(test)]
mod tests;
mod trails;
mod walk;
mod write_guess;

use std::collections::VecDeque;
use std::ops::Range;

pub use self::access::Access;
use self::advice::AdviceMap;
use self::cluster::Clustering;
use self::convoy::Convoy;
use self::density::Density;
pub use self::outlook::Outlook;
pub use self::reach::{Reach, block, cluster};
pub use self::share::Odometer;
pub use self::stream::Progress;
use self::stream::Step;
use self::streams::Streams;
use self::trails::{Pattern, Trails};
pub use self::walk::Walk;
use self::write_guess::WriteGuess;
use crate::base::settings::Advice;
use crate::base::tuning::{CANCELLATIONS, FRESH_GROWTH, LARGEST_CLUSTER};
use crate::base::{EXTENT, extent_of, overlap};
use crate::table::Table;

/// The decision on a miss.
#[derive(Debug)]
pub struct Plan {
    pub reach: Reach,
    pub expects_write: bool,
    /// The stream that the miss belongs to.
    pub stream: Option<Progress>,
    /// What to load as well, for the runs that follow this one in a convoy.
    pub followers: Vec<Range<usize>>,
    /// It belongs to no stream, and the program has not said that it would.
    pub is_stray: bool,
}

/// One region's.
pub struct Prefetcher {
    page_size: usize,
    /// Pages can merge into whole extents.
    merges: bool,
    streams: Streams,
    clustering: Clustering,
    convoy: Convoy,
    trails: Trails,
    advice: AdviceMap,
    density: Density,
    writes: WriteGuess,
    /// The last few ranges that the program gave up, and when.
    cancelled: VecDeque<(Range<usize>, u64)>,
}

impl Prefetcher {
    pub fn new(page_size: usize, merges: bool) -> Self {
        Self {
            page_size,
            merges,
            streams: Streams::default(),
            clustering: Clustering::default(),
            convoy: Convoy::default(),
            trails: Trails::new(page_size),
            advice: AdviceMap::default(),
            density: Density::default(),
            writes: WriteGuess::default(),
            cancelled: VecDeque::new(),
        }
    }

    pub fn advise(&mut self, range: Range<usize>, advice: Advice) {
        self.advice.set(range, advice);
    }

    fn step(&self, Access { offset, is_write, time }: Access, outlook: Outlook) -> Step {
        let page = self.page_size as isize;
        let strays = self.trails.strays();
        let is_trusted = self.streams.are_trusted();
        Step { offset, is_write, time, page, outlook, strays, is_trusted }
    }

    /// Moves the stream that has come to a unit which was loaded for it.
    pub fn follow(&mut self, access: Access, outlook: Outlook) -> Option<Progress> {
        self.clustering.note_use(access.offset, self.page_size);
        let progress = self.streams.follow(self.step(access, outlook))?;
        self.density.note_use(access.offset, progress.covered);
        if progress.is_long {
            self.trails.note_streaming();
        }
        Some(progress)
    }

    /// Takes in a miss on `page` that needs no I/O, as `absent` pages would not. Returns the aligned block to load, or
    /// `None` if the miss is one for `plan`, since it is a stream's or starts one.
    pub fn around(&mut self, page: Range<usize>, absent: usize, now: u64) -> Option<Range<usize>> {
        let near = page.start.saturating_sub(LARGEST_CLUSTER)..page.end + LARGEST_CLUSTER;
        if self.is_in_window(&near, now) { None } else { self.trails.note_hit(page.start, absent) }
    }

    /// Takes in a miss, once. `is_fresh` says that all of its extent that is absent is zeros.
    pub fn plan<F, U: Default>(
        &mut self,
        access: Access,
        is_fresh: bool,
        table: &Table<F, U>,
        outlook: Outlook,
    ) -> Plan {
        let advice = self.advice.at(access.offset);
        let page = self.page_size;
        let mut reach = Reach::Page;
        let mut stream = None;
        let mut followers = Vec::new();
        if advice != Advice::Random {
            let arrival = self.convoy.arrive(access.offset, page, outlook).filter(|_| outlook.allows_whole);
            if arrival.is_none() {
                stream = self
                    .follow(access, outlook)
                    .or_else(|| self.start_stream(access, advice, table, outlook));
            }
            let granule = stream.map(|it| it.granule);
            let run = arrival.map(|it| it.reach);
            let loaded;
            (reach, loaded) = self.reach(access, is_fresh, granule, run, table, outlook);
            if stream.is_none() {
                self.trails.note_stray(access.offset..loaded.end, outlook.miss_memory(page));
                match arrival {
                    _ if loaded.len() > LARGEST_CLUSTER => {}
                    Some(arrival) => followers = self.convoy.advance(arrival, &loaded, page, table, outlook),
                    None => self.convoy.note_stray(&loaded, page, table, outlook),
                }
            }
        }
        let stream_writes = stream.is_some_and(|stream| stream.writes);
        let expects_write = !access.is_write && self.writes.expects_write(stream_writes);
        Plan {
            reach,
            expects_write,
            stream,
            followers,
            is_stray: stream.is_none() && advice != Advice::Random,
        }
    }

    /// The most that any guess calls for, and what that comes to. The miss's stream or its run in a
    /// convoy, if it has one, wants blocks of the size given.
    fn reach<F, U: Default>(
        &mut self,
        access: Access,
        is_fresh: bool,
        stream: Option<usize>,
        convoy: Option<usize>,
        table: &Table<F, U>,
        outlook: Outlook,
    ) -> (Reach, Range<usize>) {
        let offset = access.offset;
        let extent = table.extent_at(access.offset);
        let page = self.page_size;
        // A pin's pages are merged only if it covers them all.
        if !outlook.allows_whole || extent.setback.is_some() || table.is_demanded(&extent_of(offset)) {
            return (Reach::Page, offset..offset + page);
        }
        let least = stream.or(convoy);
        let absent = || cluster(offset..offset + LARGEST_CLUSTER, table).len();
        let run = if least.is_none() { self.clustering.choose(offset, page, absent()) } else { page };
        // Zeros take no read, and displace nothing yet.
        let has_room = is_fresh && !outlook.is_tight && table.totals().resident < outlook.room / 2;
        let most = least.unwrap_or(page).max(usize::from(has_room) * FRESH_GROWTH * extent.resident);
        if most >= EXTENT || self.density.note_miss(access, stream.is_some(), run, extent.resident, outlook) {
            self.density.note_use(offset, EXTENT - extent.resident);
            return (Reach::Extent, extent_of(offset));
        }
        self.density.note_use(offset, run);
        match block(offset..offset + page, most, &(0..outlook.span), table) {
            around if around.len() > run => (Reach::Block(around.len()), around),
            _ => (if run > page { Reach::Cluster(run) } else { Reach::Page }, offset..offset + run),
        }
    }

    fn start_stream<F, U: Default>(
        &mut self,
        access: Access,
        advice: Advice,
        table: &Table<F, U>,
        outlook: Outlook,
    ) -> Option<Progress> {
        let step = self.step(access, outlook);
        if advice == Advice::Sequential {
            return Some(self.streams.start(Pattern::long(false), Step { is_trusted: true, ..step }));
        }
        let is_in_use_whole = |offset| {
            self.merges
                && table.unit_at(offset).is_some_and(|(_, unit)| unit.bytes() == EXTENT && unit.is_mapped())
        };
        let pattern = self.trails.take_pattern(access.offset, is_in_use_whole)?;
        Some(self.streams.start(pattern, step))
    }

    /// A single page has taken its first store.
    pub fn note_write_fault(&mut self) {
        self.writes.note_write_fault();
    }

    /// The extent at `start` has nothing resident.
    pub fn note_empty(&mut self, start: usize) {
        self.density.note_empty(start);
    }

    /// Whatever goes into `range` next will be used in its own way.
    pub fn note_discard(&mut self, range: Range<usize>) {
        self.density.forget(range);
    }

    /// Voids the faults and read-ahead in `range` so far, since the program has given it up.
    pub fn cancel(&mut self, range: Range<usize>, now: u64) {
        self.cancelled.push_front((range, now));
        self.cancelled.truncate(CANCELLATIONS);
    }

    /// Whether part of `range` has been cancelled at or after `time`.
    pub fn is_cancelled(&self, range: &Range<usize>, time: u64) -> bool {
        self.cancelled.iter().any(|(other, when)| *when >= time && overlap(other, range))
    }

    /// Whether reading `range` ahead is still of use to stream number `stream`.
    pub fn is_wanted(&self, stream: u32, range: &Range<usize>) -> bool {
        self.streams.awaits(stream, range) && self.advice.at(range.start) != Advice::Random
    }

    /// Whether a stream that has not stopped has read part of `range` ahead, or is not yet done with it.
    pub fn is_in_window(&self, range: &Range<usize>, now: u64) -> bool {
        self.streams.move_over(range, now, self.page_size as isize)
    }

    /// The bytes that moving streams have read ahead or are not yet done with.
    pub fn window_bytes(&self, now: u64) -> usize {
        self.streams.in_use(now, self.page_size as isize)
    }
}
