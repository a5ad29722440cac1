//! Turns a stream's progress, or a call of `prefetch`, into loads.

use std::ops::Range;
use std::sync::Arc;

use super::area::{Area, Locked, State};
use super::load::{Load, Obstacle, Purpose};
use super::parts::Parts;
use super::registry::Registry;
use super::requests::{RangeRequest, ReadAhead, Reason, Task};
use crate::base::tuning::{HINT_SHARE, LONGEST_RUN, MOST_READ_AHEADS, READ_AHEAD_PATIENCE, writes_behind};
use crate::base::{EXTENT, extent_of};
use crate::budget::Urgency;
use crate::evict::Pass;
use crate::prefetch::{self, Outlook, Progress, Walk};
use crate::sys::sched::now;
use crate::table::Intent;

/// What is left to do about a fault's read-ahead once its area is unlocked.
pub enum Ahead {
    Stream { progress: Progress, writes_behind: bool, time: u64 },
    Convoy { blocks: Vec<Range<usize>>, writes: bool, time: u64 },
}

impl Ahead {
    /// Tells replacement what the stream has passed.
    pub fn of_stream(
        parts: &Parts,
        state: &mut Locked<'_>,
        progress: Progress,
        outlook: Outlook,
        time: u64,
    ) -> Self {
        let Progress { stream, is_done_with_passed, writes, .. } = progress;
        let State { replacer, resident, .. } = &mut **state;
        let pass = Pass { stream, is_final: is_done_with_passed, room: outlook.room };
        parts.streams.add(progress.covered);
        progress.passed.ranges(0..outlook.span).for_each(|range| replacer.note_pass(resident, pass, range));
        let is_filling = !outlook.is_tight && writes_behind(state.resident.totals().resident, outlook.room);
        let writes_extents = writes && progress.granule == EXTENT;
        let writes_behind = writes_extents && is_filling && state.will_overflow(outlook.room);
        Self::Stream { progress, writes_behind, time }
    }

    /// Asks for what lies ahead to be read, and for what lies behind to be written.
    pub fn send(&self, parts: &Parts, area: &Area) {
        let ask = |walk: Walk, reason, writes: bool, made| {
            let intent =
                if writes && !area.backing().is_read_only() { Intent::PredictedWrite } else { Intent::Read };
            if walk.count > 0 {
                request(
                    parts,
                    ReadAhead { area: area.id(), walk, bounds: 0..area.span(), reason, intent, made },
                );
            }
        };
        match *self {
            Self::Convoy { ref blocks, writes, time } => {
                blocks.iter().for_each(|block| ask(Walk::over(block), Reason::Convoy, writes, time));
            }
            Self::Stream { progress, writes_behind, time } => {
                let Progress { stream, wanted, passed, marker_every, writes, .. } = progress;
                ask(wanted, Reason::Stream { number: stream, marker_every }, writes, time);
                for range in passed.ranges(0..area.span()).filter(|_| writes_behind) {
                    parts.range_jobs.send(RangeRequest::new(area.id(), Task::Clean, range));
                }
            }
        }
    }
}

/// Has the start of `pages` loaded in the background: as much as a hint may take of the room.
pub fn hint(parts: &Parts, area: &Area, pages: Range<usize>, intent: Intent) {
    let mut end = pages.end;
    if pages.len() > area.page_size() {
        let most = area.lock(parts).outlook().room / HINT_SHARE;
        end = end.min(pages.start + most.next_multiple_of(area.page_size()));
    }
    let first = extent_of(pages.start).start;
    let walk = Walk {
        next: first as isize,
        step: EXTENT as isize,
        width: EXTENT,
        count: (end - first).div_ceil(EXTENT),
    };
    request(
        parts,
        ReadAhead {
            area: area.id(),
            walk,
            bounds: pages.start..end,
            reason: Reason::Hint,
            intent,
            made: now(),
        },
    );
}

fn request(parts: &Parts, request: ReadAhead) {
    if parts.read_ahead.waiting() < MOST_READ_AHEADS {
        parts.read_ahead.send(request);
    }
}

/// Keeps the requests and faults so far from loading `range`.
pub fn cancel(parts: &Parts, area: &Area, range: Range<usize>) {
    area.lock(parts).prefetcher.cancel(range, now());
}

/// A request that the reader is working on.
pub struct ReadAheadJob {
    request: ReadAhead,
    blocked_since: Option<u64>,
    /// The current range has had its marker, if it was due one.
    is_marked: bool,
}

/// What came of one try at a job.
pub enum Step {
    Advanced,
    Blocked(Obstacle),
    Over,
}

impl ReadAheadJob {
    pub fn new(request: ReadAhead) -> Self {
        Self { request, blocked_since: None, is_marked: false }
    }

    /// A long hint should let other jobs in between its steps. A stream's are short, and their order matters.
    pub fn is_hint(&self) -> bool {
        self.request.reason == Reason::Hint
    }

    /// Tries the next range, and adds the loads that it began to `loads`.
    pub fn step(&mut self, parts: &Parts, areas: &Registry, loads: &mut Vec<Load>) -> Step {
        let ReadAhead { area, walk, bounds, .. } = &self.request;
        let Some(area) = areas.get(*area) else { return Step::Over };
        let Some(range) = walk.current(bounds) else { return Step::Over };
        match self.begin_loads(parts, &area, range, loads) {
            Ok(()) => {
                (self.blocked_since, self.is_marked) = (None, false);
                self.request.walk.advance();
                if self.request.walk.count == 0 { Step::Over } else { Step::Advanced }
            }
            Err(obstacle) => {
                let since = *self.blocked_since.get_or_insert_with(now);
                if now() - since > READ_AHEAD_PATIENCE { Step::Over } else { Step::Blocked(obstacle) }
            }
        }
    }

    fn is_wanted(&self, state: &Locked<'_>, range: &Range<usize>) -> bool {
        let is_void = state.prefetcher.is_cancelled(range, self.request.made);
        !(is_void || range.is_empty() || state.is_closed || state.is_paused())
            && match self.request.reason {
                Reason::Stream { number, .. } => state.prefetcher.is_wanted(number, range),
                Reason::Hint | Reason::Convoy => true,
            }
    }

    /// Begins loading what is absent of `range`, which lies within one extent.
    fn begin_loads(
        &mut self,
        parts: &Parts,
        area: &Arc<Area>,
        range: Range<usize>,
        loads: &mut Vec<Load>,
    ) -> Result<(), Obstacle> {
        let &ReadAhead { walk, reason, intent, .. } = &self.request;
        let page_size = area.page_size();
        let mut state = area.lock(parts);
        let range = range.start..range.end.min(area.span());
        if !self.is_wanted(&state, &range) {
            return Ok(());
        }
        let State { replacer, resident, .. } = &mut *state;
        replacer.expect(resident, range.clone());
        let (streamed, marker) = match reason {
            Reason::Stream { marker_every, .. } => {
                (true, (range.start / walk.step.unsigned_abs()).is_multiple_of(marker_every))
            }
            Reason::Hint | Reason::Convoy => (false, false),
        };
        let mut begin = |state: &mut Locked<'_>, range, marker, is_one| {
            let purpose = Purpose { urgency: Urgency::Speculative, intent, streamed, marker, is_one };
            Load::begin(parts, area, state, range, purpose).map(|load| loads.push(load))
        };
        if range.len() == EXTENT && !state.resident.is_demanded(&range) && Load::may_be_whole(&state, &range)?
        {
            return begin(&mut state, range, marker, true);
        }
        let outlook = state.outlook();
        let mut gaps = absent(parts, &state, range);
        let longest = outlook.largest_unit().max(page_size);
        // A hint names the very pages that it wants, and the program may go on to pin some of them.
        let unit_at = |state: &Locked<'_>, page: usize, gap: &Range<usize>| {
            let block = || prefetch::block(page..page + page_size, longest, gap, &state.resident);
            (reason != Reason::Hint).then(block).filter(|block| Load::may_be_one(state, outlook, block))
        };
        let leading = if walk.step < 0 { gaps.last_mut() } else { gaps.first_mut() };
        if let Some(gap) = leading.filter(|_| marker && !self.is_marked) {
            let page = if walk.step < 0 { gap.end - page_size } else { gap.start };
            let unit = unit_at(&state, page, gap).unwrap_or(page..page + page_size);
            begin(&mut state, unit.clone(), true, true)?;
            *gap = if walk.step < 0 { gap.start..unit.start } else { unit.end..gap.end };
        }
        self.is_marked = true;
        for mut gap in gaps {
            while !gap.is_empty() {
                let unit = unit_at(&state, gap.start, &gap);
                let run = longest.min(LONGEST_RUN).max(page_size);
                let end = unit.as_ref().map_or(gap.end.min(gap.start + run), |unit| unit.end);
                begin(&mut state, gap.start..end, false, unit.is_some())?;
                gap.start = end;
            }
        }
        Ok(())
    }
}

/// The parts of `range` that are the pager's and are not resident, in order.
fn absent(parts: &Parts, state: &State, range: Range<usize>) -> Vec<Range<usize>> {
    parts.client.paged_parts(range).into_iter().flat_map(|part| state.resident.gaps(part)).collect()
}
