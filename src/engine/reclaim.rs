//! Chooses which area gives up memory, and moves its hands.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use swapfile::Queue;

use super::area::State;
use super::write_back::{Fate, WriteBack};
use super::{Area, Claim, Engine};
use crate::control::Replacement;
use crate::mechanism::Mechanism;
use crate::sys::process::now;
use crate::table::EXTENT;

/// A batch is at most one extent's worth, and this many units.
pub const BATCH_UNITS: usize = 128;
/// Batches being written at once.
pub const MOST_WRITES: usize = 16;

/// What came of a round of eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    /// There is enough room.
    Unneeded,
    /// There is not, and nothing could be evicted.
    Fruitless,
    /// There is not, and the disk has all the writes it can use.
    Writing,
    Progress,
}

#[derive(Default)]
pub struct Reclaimer {
    /// The low watermark has been crossed, and the high one not yet reached.
    started: bool,
    crowded: Vec<Weak<Area>>,
    last_victim: Weak<Area>,
    rounds: usize,
}

impl Reclaimer {
    /// Evicts a batch wherever one is due. If `urgent`, minimums and fresh read-ahead give way too.
    pub fn round(&mut self, engine: &Engine, queue: &mut Queue<WriteBack>, urgent: bool) -> Effort {
        if queue.pending() >= MOST_WRITES {
            return Effort::Writing;
        }
        let effort =
            self.relieve_areas(engine, queue, urgent).max(self.relieve_budget(engine, queue, urgent));
        if effort == Effort::Unneeded
            && queue.pending() == 0
            && let Some(area) = std::mem::take(&mut self.last_victim).upgrade()
        {
            area.clean_ahead(queue);
        }
        effort
    }

    /// Whether an area is still waiting to be brought under its own limit.
    pub fn has_work(&self) -> bool {
        !self.crowded.is_empty()
    }

    fn relieve_areas(&mut self, engine: &Engine, queue: &mut Queue<WriteBack>, urgent: bool) -> Effort {
        self.crowded.extend(std::iter::from_fn(|| engine.crowded.pop()));
        let mut effort = Effort::Unneeded;
        self.crowded.retain(|weak| {
            let Some(area) = weak.upgrade() else { return false };
            let mut state = area.lock();
            let (deficit, shrinks) = (area.deficit(&state), state.regulated.hard);
            let is_over = area.limit(&state).is_some_and(|limit| state.table.totals().resident > limit);
            (state.crowded, state.shortage) = (deficit > 0, if deficit > 0 { state.shortage } else { 0 });
            drop(state);
            if deficit == 0 {
                return false;
            }
            let fate = if shrinks && is_over { Fate::Released } else { Fate::Replaced };
            let evicted = area.evict(deficit, &fate, urgent || is_over, queue) > 0;
            effort = effort.max(if evicted { Effort::Progress } else { Effort::Fruitless });
            self.last_victim = weak.clone();
            let stays = evicted || urgent || is_over;
            area.lock().crowded = stays;
            stays
        });
        effort
    }

    fn relieve_budget(&mut self, engine: &Engine, queue: &mut Queue<WriteBack>, urgent: bool) -> Effort {
        let deficit = engine.frames.deficit(self.started).min(EXTENT);
        self.started = false;
        if deficit == 0 {
            return Effort::Unneeded;
        }
        let mut areas = engine.areas();
        self.rounds += 1;
        // Every area is sampled in its turn, or an idle one would never be found out.
        let bystander = (areas.len() > 1).then(|| areas[self.rounds % areas.len()].clone());
        areas.sort_by_cached_key(|area| area.rank(engine.replacement));
        let mut freed = 0;
        let passes: &[bool] = if urgent && queue.pending() == 0 { &[false, true] } else { &[false] };
        for &desperate in passes {
            for area in &areas {
                let share =
                    if desperate { deficit } else { area.due(engine.replacement).min(deficit - freed) };
                let evicted =
                    if share > 0 { area.evict(share, &Fate::Replaced, desperate, queue) } else { 0 };
                if evicted > 0 {
                    self.last_victim = Arc::downgrade(area);
                    freed += evicted;
                }
                // An area that has more to give gives it in the next round, before any other does.
                if freed >= deficit || evicted > 0 && area.due(engine.replacement) > 0 {
                    break;
                }
            }
            if freed > 0 {
                self.started = true;
                bystander.inspect(|area| area.sample(true));
                return Effort::Progress;
            }
        }
        Effort::Fruitless
    }
}

impl State {
    fn locate_streams(&mut self) {
        self.table.set_moving_streams(self.streams.moving(now()));
    }
}

impl Area {
    fn over_allowance(&self) -> isize {
        self.gauges.staying.load(Relaxed) as isize - self.gauges.allowance.load(Relaxed) as isize
    }

    /// The lower, the sooner this area gives up memory.
    fn rank(&self, replacement: Replacement) -> (i32, u64, Reverse<isize>) {
        let excess = Reverse(self.over_allowance());
        match replacement {
            Replacement::Local => (0, 0, excess),
            Replacement::Global => (0, self.gauges.oldest_stamp.load(Relaxed), excess),
            Replacement::Priority => (self.priority, 0, excess),
        }
    }

    /// The most that this area should give up in one go.
    fn due(&self, replacement: Replacement) -> usize {
        // A whole extent must not take the area below its minimum.
        let may_be_whole =
            self.min_resident > 0 && self.span() >= EXTENT && self.allows_whole(self.engine.budget());
        let floor = self.min_resident + if may_be_whole { EXTENT } else { self.page_size } - 1;
        let floor = if self.min_resident > 0 { floor } else { 0 };
        let surplus =
            self.gauges.staying.load(Relaxed).saturating_sub(floor.max(self.gauges.pinned.load(Relaxed)));
        match usize::try_from(self.over_allowance()) {
            Ok(excess @ 1..) if replacement == Replacement::Local => surplus.min(excess),
            _ => surplus,
        }
    }

    /// Evicts a batch of about `bytes`. Returns how much has left or is being written.
    fn evict(&self, bytes: usize, fate: &Fate, urgent: bool, queue: &mut Queue<WriteBack>) -> usize {
        if now() < self.gauges.no_writes_until.load(Relaxed) {
            return 0;
        }
        let spared = self.engine.stalls.spared(self);
        let mut state = self.lock();
        if state.closed {
            return 0;
        }
        let resident = state.table.totals().resident;
        state.table.set_capacity(resident);
        state.locate_streams();
        let victims = state.table.take_victims(bytes.min(EXTENT), BATCH_UNITS, &spared, urgent);
        drop(state);
        let moved = self.write_back(victims, fate, None, queue);
        self.sample(false);
        moved
    }

    /// Takes some mapped units to standby, to learn whether they are still in use.
    fn sample(&self, bystander: bool) {
        let spared = self.engine.stalls.spared(self);
        let extent_cost = if self.engine.uses(Mechanism::HugePages) { 16 } else { 256 };
        let mut state = self.lock();
        if state.closed {
            return;
        }
        if bystander {
            state.table.earn_sampling();
        }
        state.locate_streams();
        let samples = state.table.take_samples(&spared, extent_cost);
        drop(state);
        self.put_on_standby(samples);
    }

    pub(super) fn put_on_standby(&self, mut samples: Vec<Claim>) {
        // A few at a time, since a thread that touches one waits until it has settled.
        while !samples.is_empty() {
            let mut few: Vec<_> = samples.drain(..samples.len().min(16)).collect();
            for claim in &mut few {
                let _ = self.detach(claim);
            }
            let mut state = self.lock();
            few.into_iter().for_each(|claim| state.table.settle(claim));
        }
    }

    /// Writes old dirty units out while the disk is idle, so that evicting them will take no time.
    fn clean_ahead(&self, queue: &mut Queue<WriteBack>) {
        if self.engine.trouble.is_active() {
            return;
        }
        let most = self.engine.frames.marks().low.min(2 * EXTENT);
        let mut state = self.lock();
        let claims = if state.closed { Vec::new() } else { state.table.take_old_dirty(most, BATCH_UNITS) };
        drop(state);
        self.write_back(claims, &Fate::Cleaned, None, queue);
    }
}
