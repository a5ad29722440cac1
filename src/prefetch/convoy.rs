//! Runs that are too many to be streams, like the rows of a matrix that is walked down its columns.
//!
//! Each gets blocks as large as their number allows. They are taken to move at one speed, so a miss in one also
//! loads for those that are due next. A few are left out each time, and their misses keep the convoy moving.

use std::ops::Range;

use super::outlook::Outlook;
use super::payoff::Payoff;
use super::reach::block;
use crate::base::small_map::SmallMap;
use crate::base::tuning::{
    CONVOY_FROM, CONVOY_PATIENCE, CONVOY_SHARE, LARGEST_CLUSTER, READS_AHEAD, SMALL_GUESS_MEMORY,
    TRIAL_EVERY, most_runs,
};
use crate::table::Table;

/// The convoy's clock advances by this much while each run covers a page.
const PAGE_TIME: u64 = 1 << 24;

#[derive(Clone, Copy)]
struct Run {
    /// What it last loaded, and all that the convoy had by then. They are bytes, and the second wraps.
    len: u32,
    loaded: u32,
    is_backward: bool,
    /// It has missed where it was expected to.
    is_proven: bool,
}

/// A run that has just done so.
#[derive(Clone, Copy)]
pub struct Arrival {
    run: Run,
    /// How much it may load.
    pub reach: usize,
    leads: bool,
}

#[derive(Default)]
pub struct Convoy {
    /// By when each is due to miss, and where.
    runs: SmallMap<(u64, usize), Run>,
    dues: SmallMap<usize, u64>,
    now: u64,
    loaded: u32,
    /// The share of stray misses that proven runs make.
    payoff: Payoff,
}

/// By a hash, so that a run which has ended is left out sooner or later.
fn is_left_out(next: usize, page: usize) -> bool {
    let mixed = ((next / page) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32).is_multiple_of(TRIAL_EVERY)
}

impl Convoy {
    fn take(&mut self, next: usize) -> Option<(u64, Run)> {
        let due = self.dues.remove(&next)?;
        self.runs.remove(&(due, next)).map(|run| (due, run))
    }

    /// Adds a run that enters `block` at `time`.
    fn put(&mut self, run: Run, time: u64, block: &Range<usize>, page: usize, outlook: Outlook) {
        let next = if run.is_backward { block.start.wrapping_sub(page) } else { block.end };
        let due = time + (block.len() / page) as u64 * PAGE_TIME;
        let len = block.len() as u32;
        self.loaded = self.loaded.wrapping_add(len);
        self.take(next);
        self.dues.insert(next, due);
        self.runs.insert((due, next), Run { len, loaded: self.loaded, ..run });
        while self.runs.len() > most_runs(outlook.room)
            && let Some(((_, overdue), _)) = self.runs.pop_first()
        {
            self.dues.remove(&overdue);
        }
    }

    /// Finds the run that a miss at `offset` continues, unless there are few enough to make streams of.
    pub fn arrive(&mut self, offset: usize, page: usize, outlook: Outlook) -> Option<Arrival> {
        let (due, run) = self.take(offset)?;
        let rivals = (self.loaded.wrapping_sub(run.loaded) / run.len) as usize;
        if rivals < (outlook.miss_memory(page) / 3).clamp(READS_AHEAD, CONVOY_FROM) {
            return None;
        }
        self.payoff.note(run.is_proven.into(), SMALL_GUESS_MEMORY);
        let is_trusted = run.is_proven && self.payoff.pays();
        let share = if is_trusted { outlook.room / CONVOY_SHARE / rivals } else { 0 };
        // One that keeps its own pace says nothing of the others.
        let is_on_time = due.abs_diff(self.now) <= PAGE_TIME * u64::from(run.len) / page as u64;
        self.now = if run.is_proven && is_on_time { due } else { self.now + PAGE_TIME / rivals as u64 };
        let reach = 1 << share.min(LARGEST_CLUSTER).max(page).ilog2();
        Some(Arrival { run: Run { is_proven: true, ..run }, reach, leads: is_trusted && is_on_time })
    }

    /// Takes in what an arrival has `loaded`, and returns what to load for the runs that are due next.
    pub fn advance<F, U: Default>(
        &mut self,
        Arrival { run, reach, leads }: Arrival,
        loaded: &Range<usize>,
        page: usize,
        table: &Table<F, U>,
        outlook: Outlook,
    ) -> Vec<Range<usize>> {
        // What is long overdue has ended. If it was left out, it speaks for those that were loaded for in vain.
        while let Some((&(due, next), &ended)) = self.runs.first_key_value()
            && due + CONVOY_PATIENCE * PAGE_TIME < self.now
        {
            self.runs.pop_first();
            self.dues.remove(&next);
            if ended.is_proven {
                self.payoff.note(0.0, SMALL_GUESS_MEMORY);
            }
        }
        let soon = self.runs.range((self.now, 0)..(self.now + PAGE_TIME * (reach / page) as u64, 0));
        let proven = soon.take(usize::from(leads) * 2 * READS_AHEAD).filter(|(_, run)| run.is_proven);
        let mut followers = Vec::new();
        let mut left_out = 0;
        for (&(_, next), _) in proven {
            left_out += u64::from(is_left_out(next, page));
            if left_out * TRIAL_EVERY > READS_AHEAD as u64 {
                break;
            }
            followers.extend(Some(next).filter(|&next| !is_left_out(next, page)));
        }
        self.put(run, self.now, loaded, page, outlook);
        let load = |next| {
            let (due, run) =
                self.take(next).filter(|_| next < outlook.span && !table.overlaps(next..next + 1))?;
            let ahead = if run.is_backward { 0..next + page } else { next..outlook.span };
            let wanted = block(next..next + page, reach, &ahead, table);
            self.put(run, due, &wanted, page, outlook);
            Some(wanted)
        };
        followers.into_iter().filter_map(load).collect()
    }

    /// Takes in what any other stray miss has `loaded`. With a resident neighbour on one side, it may be a run's.
    pub fn note_stray<F, U: Default>(
        &mut self,
        loaded: &Range<usize>,
        page: usize,
        table: &Table<F, U>,
        outlook: Outlook,
    ) {
        self.payoff.note(0.0, SMALL_GUESS_MEMORY);
        let [below, above] = [loaded.start.wrapping_sub(1), loaded.end]
            .map(|at| at < outlook.span && table.overlaps(at..at + 1));
        if below != above {
            let run = Run { len: 0, loaded: 0, is_backward: above, is_proven: false };
            self.put(run, self.now, loaded, page, outlook);
        }
    }
}
