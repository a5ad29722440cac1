//! Ranges that the evictor writes out or evicts on request: `flush`, `page_out` and the like.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::area::{Area, State};
use super::dispatch::Dispatcher;
use super::page_tables;
use super::parts::Parts;
use super::read_ahead;
use super::registry::Registry;
use super::requests::{RangeRequest, Task};
use super::ticket::Ticket;
use super::write_back::{self, Fate, WriteBack};
use crate::base::EXTENT;
use crate::base::error::{Error, Result};
use crate::base::settings::Changes;
use crate::base::tuning::{BATCH_UNITS, LOAD_RETRY, MOST_RECALLED_RUNS, MOST_SCANNED, look_ahead};
use crate::prefetch::Reach;
use crate::store::queue::Jobs;
use crate::sys::sched::now;
use crate::sys::thread::Inside;
use crate::table::Intent;

/// Has the evictor do `task`, and waits for that and all its writes.
pub fn run(parts: &Parts, area: &Area, task: Task, range: Range<usize>, inside: &Inside) -> Result<()> {
    let (ticket, completion) = Ticket::issue();
    parts.range_jobs.send(RangeRequest { ticket: Some(ticket), ..RangeRequest::new(area.id(), task, range) });
    completion.wait(inside)
}

/// Makes the source have what `range` does, durably.
pub fn flush(parts: &Parts, area: &Area, mut range: Range<usize>, inside: &Inside) -> Result<()> {
    let source = area.backing().source().expect("only a file region is flushed");
    let block = parts.block_size;
    // Whole blocks go faster, but the program may be counting on nothing else changing.
    if area.backing().changes() == Changes::ToFile {
        range = range.start - range.start % block..range.end.next_multiple_of(block);
    }
    // Nothing outside the window is written, so a range that reaches its edge covers the page there.
    let start = if range.start <= source.window().start { 0 } else { range.start };
    let end = if range.end >= source.window().end { area.span() } else { range.end };
    run(parts, area, Task::Flush, start..end, inside)?;
    parts.storage.trim();
    let remedy = "the changes may not be on disk; check the disk and the file";
    source.sync().map_err(|cause| Error::io(format_args!("cannot sync {}", source.name()), &cause, remedy))
}

/// A request that the evictor is working on.
pub struct RangeJob {
    request: RangeRequest,
    cursor: usize,
    /// The page that a flush is having read back from the store, and when it last asked.
    recalling: Option<(usize, u64)>,
    recalled_to: usize,
}

/// What came of one step of a job.
#[derive(PartialEq, Eq)]
pub enum Step {
    Advanced,
    /// It must wait for someone else's claim.
    Blocked,
    Over,
}

impl RangeJob {
    pub fn new(request: RangeRequest) -> Self {
        Self { cursor: request.range.start, request, recalling: None, recalled_to: 0 }
    }

    pub fn not_before(&self) -> u64 {
        self.request.not_before
    }

    /// Sends the next batch of units on their way.
    pub fn step(
        &mut self,
        parts: &Parts,
        areas: &Registry,
        faults: &Dispatcher,
        jobs: &mut Jobs<WriteBack>,
    ) -> Step {
        let Some(area) = areas.get(self.request.area) else { return Step::Over };
        let task = self.request.task;
        // Cleaning frees nothing, and the compressed tier may take a copy. By now eviction is about to write these anyway.
        if task == Task::Clean && parts.budget.deficit(true) > 0 {
            return Step::Over;
        }
        let trusts_protection = task != Task::Flush || !parts.vm.may_lose_protection();
        let mut state = area.lock(parts);
        self.cursor = if state.is_closed { usize::MAX } else { self.cursor - self.cursor % area.page_size() };
        let (starts, step, stored) = self.scan(&area, &state, trusts_protection);
        let claims = state.resident.claim_each(starts);
        if let Some((offset, _)) = self.recalling.take_if(|&mut (offset, _)| offset < self.cursor) {
            state.resident.end_demand(offset);
        }
        if task == Task::WriteBack && step == Step::Over {
            state.end_write_back();
        }
        drop(state);
        let fate = match task {
            Task::PageOut | Task::Retire => Fate::Released,
            Task::Flush => Fate::Flushed(self.request.range.clone()),
            Task::WriteBack | Task::Clean => Fate::Cleaned,
        };
        write_back::start(parts, &area, claims, &fate, self.request.ticket.as_ref(), jobs);
        page_tables::sweep(parts, &area);
        stored.inspect(|&offset| self.recall(parts, &area, faults, offset));
        step
    }

    /// Moves the cursor over a batch. Returns its units, and the page in the store that ended it, if one did.
    fn scan(
        &mut self,
        area: &Area,
        state: &State,
        trusts_protection: bool,
    ) -> (Vec<usize>, Step, Option<usize>) {
        let RangeRequest { task, range, ticket, .. } = &self.request;
        let spills = *task == Task::Flush && area.backing().changes() == Changes::ToSwapUntilFlush;
        let mut starts = Vec::new();
        let mut bytes = 0;
        let mut units = state.resident.units_in(self.cursor.min(range.end)..range.end);
        for _ in 0..MOST_SCANNED {
            let next = units.next();
            let gap = self.cursor..next.map_or(range.end, |(start, _)| start);
            let stored = (spills && !gap.is_empty()).then(|| state.handles.offsets_in(gap).next()).flatten();
            let is_busy = next.is_some_and(|(_, unit)| unit.is_claimed())
                && matches!(task, Task::PageOut | Task::Flush);
            if stored.is_some() || is_busy {
                let step = if starts.is_empty() { Step::Blocked } else { Step::Advanced };
                self.cursor = stored.unwrap_or(self.cursor);
                return (starts, step, stored);
            }
            let Some((start, unit)) = next else {
                self.cursor = usize::MAX;
                return (starts, Step::Over, None);
            };
            self.cursor = start + unit.bytes();
            let is_wanted = match task {
                Task::Flush => spills || unit.may_have_changed(trusts_protection),
                _ if unit.is_pinned() => false,
                Task::PageOut => true,
                Task::Retire => start >= range.start && self.cursor <= range.end,
                Task::WriteBack | Task::Clean => unit.dirty_state().is_dirty(),
            };
            if unit.is_lost() && spills {
                let had_changes = state.handles.any_in(start..self.cursor);
                if let (true, Some(ticket), Some(error)) = (had_changes, ticket, &state.lost) {
                    ticket.fail(error.clone());
                }
            } else if is_wanted {
                starts.push(start);
                bytes += unit.bytes();
            }
            if bytes >= EXTENT || starts.len() == BATCH_UNITS {
                break;
            }
        }
        (starts, Step::Advanced, None)
    }

    /// Has a changed page read back from the store, and some of those that follow it.
    fn recall(&mut self, parts: &Parts, area: &Arc<Area>, faults: &Dispatcher, offset: usize) {
        if self.recalling.is_some_and(|(_, asked)| Duration::from_nanos(now() - asked) < LOAD_RETRY) {
            return;
        }
        let mut state = area.lock(parts);
        let block = parts.block_size;
        let page = area.page_size();
        if let Some((old, _)) = self.recalling.replace((offset, now())) {
            state.resident.end_demand(old);
        }
        state.resident.begin_demand(offset);
        let following = if offset < self.recalled_to { 0 } else { look_ahead(state.outlook().room) / block };
        let blocks: Vec<_> =
            state.handles.offsets_in(offset..self.request.range.end).take(following).collect();
        drop(state);
        faults.demand(parts, area, offset, Intent::Read, Reach::Page);
        for run in blocks.chunk_by(|a, b| a + block == *b).take(MOST_RECALLED_RUNS) {
            self.recalled_to = (run[run.len() - 1] + block).next_multiple_of(page);
            read_ahead::hint(parts, area, run[0]..self.recalled_to, Intent::Read);
        }
    }
}
