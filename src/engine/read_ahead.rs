//! Turns a stream's progress, or a call of `prefetch`, into loads.

use std::ops::Range;
use std::sync::Weak;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::area::State;
use super::fault::Fault;
use super::frames::Urgency;
use super::limits::Leeway;
use super::load::{Load, Obstacle, Purpose};
use super::{Area, MILLISECOND};
use crate::settings::{Advice, Changes};
use crate::streams::{LONGEST_RUN, Limits, Progress, Walk};
use crate::sys::process::now;
use crate::table::{Change, EXTENT, extent_of};

/// The most that one stream reads ahead.
const WIDEST_WINDOW: usize = 16 * EXTENT;
/// The streams together read ahead at most the room divided by this.
const WINDOW_SHARE: usize = 8;
/// This much keeps a disk busy, so beyond it they get half of that share.
const AMPLE_WINDOWS: usize = 8 * EXTENT;
/// While memory is short, a stream reads ahead more than the room divided by this only if it is fast.
const SLOW_WINDOW_SHARE: usize = 64;
/// Hints beyond this many are dropped, since the program is far ahead of the disk.
pub const MOST_WISHES: usize = 8192;
/// A wish that has been blocked for this long is dropped.
const WISH_PATIENCE: u64 = 500 * MILLISECOND;

/// Estimates how many streams are moving in a whole pager, from one hashed bit for each.
#[derive(Default)]
pub struct ActiveStreams {
    moves: AtomicU64,
    /// The streams seen in this period of 64 moves, and in the one before.
    seen: [AtomicU64; 2],
}

impl ActiveStreams {
    fn note(&self, area: u64, stream: u32) {
        let moves = self.moves.fetch_add(1, Relaxed);
        let current = &self.seen[(moves / 64 % 2) as usize];
        if moves.is_multiple_of(64) {
            current.store(0, Relaxed);
        }
        current.fetch_or(1 << ((area * 23 + u64::from(stream)) % 64), Relaxed);
    }

    fn count(&self) -> usize {
        self.seen.iter().map(|seen| seen.load(Relaxed).count_ones() as usize).max().unwrap_or(0).max(1)
    }
}

/// Ranges that the reader should load when it can.
pub struct Wish {
    area: Weak<Area>,
    walk: Walk,
    bounds: Range<usize>,
    /// The stream's number and how far apart its markers are, unless this is the program's own hint.
    stream: Option<(u32, usize)>,
    change: Change,
    made: u64,
    blocked_since: Option<u64>,
}

/// What came of one try at a wish.
pub enum Step {
    Advanced,
    Blocked(Obstacle),
    Over,
}

impl Area {
    fn stream_limits(&self, fault: &Fault, Leeway { room, tight }: Leeway) -> Limits {
        let streams = self.engine.active_streams.count();
        // Many short streams in turn look like many at once, and must not cost a large budget its extents.
        let least = if room >= 32 * EXTENT { EXTENT } else { (room / 4 / streams).min(EXTENT) };
        let share = (room / WINDOW_SHARE).min(AMPLE_WINDOWS.max(room / WINDOW_SHARE / 2));
        Limits {
            window: (share / streams).clamp(least, WIDEST_WINDOW),
            slow_window: if tight { room / SLOW_WINDOW_SHARE } else { room },
            now: fault.since,
            whole: self.allows_whole(room),
            span: self.span(),
        }
    }

    pub(super) fn follow_stream(&self, state: &mut State, fault: &Fault, leeway: Leeway) -> Option<Progress> {
        let (limits, room) = (self.stream_limits(fault, leeway), leeway.room);
        let progress = state.streams.follow(fault.offset, fault.change.is_dirty(), limits)?;
        if progress.is_long {
            self.engine.active_streams.note(self.id, progress.stream);
        }
        let spent_limit =
            if self.drop_behind && progress.is_long { (room / 16).min(WIDEST_WINDOW) } else { 0 };
        // A stream that is filling the budget need not leave the disk idle until it has.
        let resident = state.table.totals().resident;
        let will_overflow = self.span() > room && (room / 4..room / 4 * 3).contains(&resident);
        let writes_behind = progress.whole && progress.writes && will_overflow && !leeway.tight;
        state.table.end_lull(fault.offset);
        if self.drop_behind && progress.whole && progress.writes && leeway.tight && self.span() > room {
            self.await_lull(state);
        }
        let mut passed = progress.passed;
        while let Some(range) = passed.current(&(0..self.span())) {
            if writes_behind {
                self.write_behind(range.clone());
            }
            state.table.pass(progress.stream, progress.writes, range, spent_limit);
            passed.advance();
        }
        Some(progress)
    }

    pub(super) fn start_stream(
        &self,
        state: &mut State,
        fault: &Fault,
        advice: Advice,
        leeway: Leeway,
    ) -> Option<Progress> {
        let (limits, write) = (self.stream_limits(fault, leeway), fault.change.is_dirty());
        let (offset, extent) = (fault.offset, extent_of(fault.offset));
        // A stream is invisible while it crosses resident extents, and shows again at their edge.
        let in_use_whole = |offset| {
            let unit = state.table.unit_at(offset);
            self.merges
                && !state.streams.looks_random()
                && unit.is_some_and(|(_, unit)| unit.bytes() == EXTENT && unit.is_mapped())
        };
        let forward = offset == extent.start && offset > 0 && in_use_whole(offset - 1);
        let backward = offset + self.page_size == extent.end && in_use_whole(extent.end);
        if advice == Advice::Sequential || forward || backward {
            let backward = backward && advice != Advice::Sequential;
            return Some(state.streams.assume(offset, backward, write, limits));
        }
        state.streams.detect(offset, write, limits)
    }

    pub(super) fn read_ahead(&self, progress: Option<Progress>, fault: &Fault) {
        let Some(progress) = progress.filter(|progress| progress.wanted.count > 0) else { return };
        let writes = progress.writes && self.changes() != Changes::Forbidden;
        let change = if writes { Change::Expected } else { Change::Unchanged };
        self.wish(
            progress.wanted,
            0..self.span(),
            Some((progress.stream, progress.marker_every)),
            change,
            fault.since,
        );
    }

    /// Has the start of `pages` loaded in the background: as much as fits in half of the room.
    pub fn prefetch(&self, pages: Range<usize>, change: Change) {
        let mut end = pages.end;
        if pages.len() > self.page_size {
            let most = self.room(&self.lock()) / 2;
            end = end.min(pages.start + most.next_multiple_of(self.page_size));
        }
        let first = extent_of(pages.start).start;
        let count = (end - first).div_ceil(EXTENT);
        let walk = Walk { next: first as isize, step: EXTENT as isize, width: EXTENT, count };
        self.wish(walk, pages.start..end, None, change, now());
    }

    fn wish(
        &self,
        walk: Walk,
        bounds: Range<usize>,
        stream: Option<(u32, usize)>,
        change: Change,
        made: u64,
    ) {
        if self.engine.wishes.len() < MOST_WISHES {
            self.engine.wishes.push(Wish {
                area: self.this.clone(),
                walk,
                bounds,
                stream,
                change,
                made,
                blocked_since: None,
            });
            self.engine.reader.ring();
        }
    }

    /// Keeps the wishes made so far from loading `range`.
    pub(super) fn cancel_wishes(&self, range: Range<usize>) {
        let mut state = self.lock();
        state.given_up.push_front((range, now()));
        state.given_up.truncate(8);
    }

    /// Begins loading what is absent of `range`, which lies within one extent.
    fn fetch(&self, wish: &Wish, range: Range<usize>, loads: &mut Vec<Load>) -> Result<(), Obstacle> {
        let mut state = self.lock();
        let range = range.start..range.end.min(self.span());
        let overtaken = wish.stream.is_some_and(|(stream, _)| !state.streams.awaits(stream, &range));
        let unwanted = wish.stream.is_some() && state.advice.at(range.start) == Advice::Random;
        let unwanted = unwanted || state.gave_up(&range, wish.made);
        if state.closed || overtaken || unwanted || range.is_empty() || state.regulated.paused_until > now() {
            return Ok(());
        }
        let number = range.start / wish.walk.step.unsigned_abs();
        let marker = wish.stream.is_some_and(|(_, every)| number.is_multiple_of(every));
        let purpose = Purpose {
            urgency: Urgency::Speculative,
            change: wish.change,
            streamed: wish.stream.is_some(),
            marker,
        };
        state.table.expect(range.clone());
        let room = self.room(&state);
        if range.len() == EXTENT
            && !state.table.is_held(&range)
            && self.may_load_whole(&state, &range, room)?
        {
            loads.push(self.begin_load(&mut state, range, purpose)?);
            return Ok(());
        }
        let leading = if wish.walk.step < 0 { range.end - self.page_size } else { range.start };
        if marker && state.table.unit_at(leading).is_none() {
            loads.push(self.begin_load(&mut state, leading..leading + self.page_size, purpose)?);
        }
        let longest = (1 << (room / 16).clamp(1, LONGEST_RUN).ilog2()).max(self.page_size);
        let mut start = range.start;
        while start < range.end {
            let next = state.table.units_in(start..range.end).next().map(|(at, unit)| at..at + unit.bytes());
            let end = next.as_ref().map_or(range.end, |unit| unit.start).min(start + longest);
            if end > start {
                loads.push(self.begin_load(&mut state, start..end, Purpose { marker: false, ..purpose })?);
            }
            start = next.filter(|_| end <= start).map_or(end, |unit| unit.end);
        }
        Ok(())
    }
}

impl State {
    /// Whether the program has discarded or paged out part of `range` at or after `time`.
    pub(super) fn gave_up(&self, range: &Range<usize>, time: u64) -> bool {
        self.given_up
            .iter()
            .any(|(other, when)| *when >= time && other.start < range.end && range.start < other.end)
    }
}

impl Wish {
    /// A long hint takes turns with other wishes. A stream's are short, and their order matters.
    pub fn takes_turns(&self) -> bool {
        self.stream.is_none()
    }

    /// Tries the next range, and adds the loads that it began to `loads`.
    pub fn step(&mut self, loads: &mut Vec<Load>) -> Step {
        let (Some(area), Some(range)) = (self.area.upgrade(), self.walk.current(&self.bounds)) else {
            return Step::Over;
        };
        match area.fetch(self, range, loads) {
            Ok(()) => {
                self.blocked_since = None;
                self.walk.advance();
                if self.walk.count == 0 { Step::Over } else { Step::Advanced }
            }
            Err(obstacle) => {
                let since = *self.blocked_since.get_or_insert_with(now);
                if now() - since > WISH_PATIENCE { Step::Over } else { Step::Blocked(obstacle) }
            }
        }
    }
}
