//! Ranges that the evictor writes out or evicts on request: `flush`, `page_out` and the like.

use std::ops::Range;
use std::sync::Weak;
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::Duration;

use swapfile::Queue;

use super::area::State;
use super::reclaim::BATCH_UNITS;
use super::write_back::{Fate, Ticket, WriteBack};
use super::{Area, MILLISECOND};
use crate::error::{Error, Result};
use crate::settings::Changes;
use crate::sys::process::now;
use crate::sys::thread::Inside;
use crate::table::{Change, EXTENT, Place};

/// How long the changes to a read-write file region stay in RAM alone, if memory is not short.
const WRITE_BACK_DELAY: u64 = 5_000 * MILLISECOND;
/// A flush asks again for a page that has not come back from swap after this long.
const RECALL_RETRY: u64 = 20 * MILLISECOND;
const MOST_RECALLED_RUNS: usize = 256;
/// The longest that waiting for an errand holds a signal back.
const SIGNAL_DELAY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Evict every unit that overlaps the range.
    PageOut,
    /// Evict the units that lie within the range and are not busy.
    Retire,
    /// Write the range to the mapped file.
    Flush,
    /// Write the units that are known to be dirty to the mapped file.
    WriteBack,
    /// Write the units that are known to be dirty to wherever eviction would.
    Clean,
}

pub struct Errand {
    area: Weak<Area>,
    task: Task,
    range: Range<usize>,
    cursor: usize,
    ticket: Option<Ticket>,
    pub not_before: u64,
    /// The page that a flush is having read back from swap, and when it last asked.
    recalling: Option<(usize, u64)>,
    recalled_to: usize,
}

/// What came of one step of an errand.
#[derive(PartialEq, Eq)]
pub enum Step {
    Advanced,
    /// It must wait for someone else's claim.
    Blocked,
    Over,
}

impl Area {
    /// The answer ends when the errand and all its writes have. It holds their errors.
    pub(super) fn send_errand(&self, task: Task, range: Range<usize>) -> Receiver<Error> {
        if matches!(task, Task::PageOut | Task::Retire) {
            self.cancel_wishes(range.clone());
        }
        let (ticket, answer) = channel();
        self.post(task, range, Some(ticket), 0);
        answer
    }

    fn post(&self, task: Task, range: Range<usize>, ticket: Option<Ticket>, not_before: u64) {
        let (area, cursor) = (self.this.clone(), range.start - range.start % self.page_size);
        let errand =
            Errand { area, task, range, cursor, ticket, not_before, recalling: None, recalled_to: 0 };
        self.engine.errands.push(errand);
        self.engine.evictor.ring();
    }

    fn run_errand(&self, task: Task, range: Range<usize>, inside: &Inside) -> Result<()> {
        let (answer, mut result) = (self.send_errand(task, range), Ok(()));
        loop {
            match answer.recv_timeout(SIGNAL_DELAY) {
                Ok(error) => result = Err(error),
                Err(RecvTimeoutError::Timeout) => inside.admit_signals(),
                Err(RecvTimeoutError::Disconnected) => return result,
            }
        }
    }

    pub(super) fn write_behind(&self, range: Range<usize>) {
        self.post(Task::Clean, range, None, 0);
    }

    pub(super) fn schedule_write_back(&self, state: &mut State) {
        if !state.closed && !std::mem::replace(&mut state.write_back_scheduled, true) {
            self.post(Task::WriteBack, 0..self.span(), None, now() + WRITE_BACK_DELAY);
        }
    }

    pub fn page_out(&self, pages: Range<usize>, inside: &Inside) -> Result<()> {
        self.run_errand(Task::PageOut, pages, inside)
    }

    /// Makes the mapped file hold what `range` does, durably.
    pub fn flush(&self, mut range: Range<usize>, inside: &Inside) -> Result<()> {
        let file = self.file.as_ref().expect("only a file region is flushed");
        let block = self.engine.block_size;
        let blocks = range.start - range.start % block..range.end.next_multiple_of(block);
        // Whole blocks go faster, but the program may be counting on nothing else changing.
        if file.changes == Changes::ToFile {
            range = blocks;
        }
        // Nothing outside the window is written, so a range that reaches its edge covers the page there.
        let start = if range.start <= file.window.start { 0 } else { range.start };
        let end = if range.end >= file.window.end { self.span() } else { range.end };
        self.run_errand(Task::Flush, start..end, inside)?;
        self.engine.swap.trim();
        let remedy = "the changes may not be on disk; check the disk and the file";
        // Truncation may have taken what eviction wrote earlier.
        let synced = file.device.sync().and_then(|()| file.check_length());
        synced.map_err(|cause| Error::io(format_args!("cannot sync {}", file.name), &cause, remedy))
    }
}

impl Errand {
    /// Sends the next batch of units on their way.
    pub fn step(&mut self, queue: &mut Queue<WriteBack>) -> Step {
        let Some(area) = self.area.upgrade() else { return Step::Over };
        let mut state = area.lock();
        if state.closed {
            self.cursor = self.range.end;
        }
        let (starts, step, in_swap) = self.scan(&area, &state);
        let claims = starts.into_iter().filter_map(|start| state.table.claim(start)).collect();
        if let Some((offset, _)) = self.recalling.take_if(|&mut (offset, _)| offset < self.cursor) {
            state.table.let_go(offset);
        }
        if self.task == Task::WriteBack && step == Step::Over {
            state.write_back_scheduled = false;
        }
        drop(state);
        let fate = match self.task {
            Task::PageOut | Task::Retire => Fate::Released,
            Task::Flush => Fate::Flushed(self.range.clone()),
            Task::WriteBack | Task::Clean => Fate::Cleaned,
        };
        area.write_back(claims, &fate, self.ticket.as_ref(), queue);
        if let Some(offset) = in_swap {
            self.recall(&area, offset);
        }
        step
    }

    /// Moves the cursor over a batch. Returns its units, and the page in swap that ended it, if one did.
    fn scan(&mut self, area: &Area, state: &State) -> (Vec<usize>, Step, Option<usize>) {
        let spills = self.task == Task::Flush && area.changes() == Changes::ToSwapUntilFlush;
        let (mut starts, mut bytes, end) = (Vec::new(), 0, self.range.end);
        let mut units = state.table.units_in(self.cursor.min(end)..end);
        for _ in 0..16 * BATCH_UNITS {
            let next = units.next();
            let gap = self.cursor..next.map_or(end, |(start, _)| start);
            let in_swap =
                (spills && !gap.is_empty()).then(|| state.table.stored_blocks(gap).next()).flatten();
            let busy = next.is_some_and(|(_, unit)| unit.is_claimed())
                && matches!(self.task, Task::PageOut | Task::Flush);
            if in_swap.is_some() || busy {
                let step = if starts.is_empty() { Step::Blocked } else { Step::Advanced };
                self.cursor = in_swap.unwrap_or(self.cursor);
                return (starts, step, in_swap);
            }
            let Some((start, unit)) = next else {
                self.cursor = usize::MAX;
                return (starts, Step::Over, None);
            };
            self.cursor = start + unit.bytes();
            let wanted = match self.task {
                Task::PageOut => unit.pins == 0,
                Task::Retire => unit.pins == 0 && start >= self.range.start && self.cursor <= end,
                Task::Flush => area.may_have_changed(unit) || spills,
                Task::WriteBack | Task::Clean => unit.pins == 0 && unit.change.is_dirty(),
            };
            if let (Place::Lost, true) = (&unit.place, spills) {
                let had_changes = state.table.stored_blocks(start..self.cursor).next().is_some();
                if let (true, Some(ticket), Some(error)) = (had_changes, &self.ticket, &state.lost) {
                    let _ = ticket.send(error.clone());
                }
            } else if wanted {
                starts.push(start);
                bytes += unit.bytes();
            }
            if bytes >= EXTENT || starts.len() == BATCH_UNITS {
                break;
            }
        }
        (starts, Step::Advanced, None)
    }

    /// Has a changed page read back from swap, and some of those that follow it.
    fn recall(&mut self, area: &Area, offset: usize) {
        if self.recalling.is_some_and(|(_, asked)| now() - asked < RECALL_RETRY) {
            return;
        }
        let mut state = area.lock();
        if let Some((old, _)) = self.recalling.replace((offset, now())) {
            state.table.let_go(old);
        }
        state.table.hold(offset);
        let (block, most) = (area.engine.block_size, (area.room(&state) / 8).min(8 * EXTENT));
        let following = if offset < self.recalled_to { 0 } else { most / block };
        let blocks: Vec<_> = state.table.stored_blocks(offset..self.range.end).take(following).collect();
        drop(state);
        area.demand(offset, Change::Unchanged, false);
        for run in blocks.chunk_by(|a, b| a + block == *b).take(MOST_RECALLED_RUNS) {
            self.recalled_to = (run[run.len() - 1] + block).next_multiple_of(area.page_size);
            area.prefetch(run[0]..self.recalled_to, Change::Unchanged);
        }
    }
}
