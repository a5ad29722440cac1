//! Connects the areas to the page-fault-frequency controller.

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use super::area::State;
use super::{Area, Engine};
use crate::control::{Controller, Demand, Meter, Pff, Returns, Share};
use crate::error::{Error, ErrorKind, Result};
use crate::sys::process::now;

/// The lengths that a turn of load control may have.
const TURNS: RangeInclusive<Duration> = Duration::from_millis(10)..=Duration::from_secs(60);

/// What the engine shares with the controller's thread.
#[derive(Default)]
pub struct Regulation {
    /// A tick is wanted soon, whatever the controller has scheduled.
    requested: AtomicBool,
    /// No tick is scheduled, so a miss must ask for one.
    asleep: AtomicBool,
    thrashing: AtomicBool,
    /// Zero while load control is off.
    turn: AtomicU64,
}

impl Regulation {
    pub fn request_tick(&self, engine: &Engine) {
        self.requested.store(true, SeqCst);
        engine.evictor.ring();
    }
}

/// The controller's part of an area's state.
pub struct Regulated {
    pff: Pff,
    meter: Meter,
    /// The allowance binds even when memory is free.
    pub hard: bool,
    pub working_set: usize,
    /// Misses wait until then.
    pub paused_until: u64,
}

impl Regulated {
    pub fn new(pff: Pff) -> Self {
        Self { pff, meter: Meter::default(), hard: false, working_set: 0, paused_until: 0 }
    }
}

impl Engine {
    pub fn is_thrashing(&self) -> bool {
        self.regulation.thrashing.load(Relaxed)
    }

    pub fn set_load_control(&self, turn: Option<Duration>) -> Result<()> {
        if let Some(turn) = turn.filter(|turn| !TURNS.contains(turn)) {
            let message = format!("a load control turn of {turn:?} will not do; give one from 10ms to 60s");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        self.regulation.turn.store(turn.map_or(0, |turn| turn.as_nanos() as u64), SeqCst);
        self.regulation.request_tick(self);
        Ok(())
    }
}

impl Area {
    fn blocks(&self, range: &Range<usize>) -> (u64, usize) {
        ((range.start / self.engine.block_size) as u64, range.len() / self.engine.block_size)
    }

    /// `range` has been admitted and is about to be loaded, on demand or ahead of it, or because its
    /// extent is `promoted`.
    pub(super) fn note_miss(&self, state: &mut State, range: Range<usize>, promoted: bool) {
        let (first, count) = self.blocks(&range);
        let before = self.frames_held(state).saturating_sub(count);
        if promoted {
            state.regulated.meter.guessed(first, count);
        } else {
            state.regulated.meter.missed(first, count, before);
        }
        if self.engine.regulation.asleep.swap(false, SeqCst) {
            self.engine.regulation.request_tick(&self.engine);
        }
    }

    pub(super) fn note_eviction(&self, state: &mut State, range: Range<usize>) {
        let (first, count) = self.blocks(&range);
        let left = self.frames_held(state).saturating_sub(count);
        state.regulated.meter.evicted(first, count, left);
    }

    pub(super) fn note_discard(&self, state: &mut State, range: Range<usize>) {
        let (first, count) = self.blocks(&range);
        state.regulated.meter.forget(first, count);
    }

    pub(super) fn is_paused(&self) -> bool {
        self.lock().regulated.paused_until > now()
    }

    pub fn set_pff(&self, pff: Pff) {
        self.lock().regulated.pff = pff;
        self.engine.regulation.request_tick(&self.engine);
    }

    /// The part of a hard allowance that the evictor keeps free, and that pages therefore cannot use.
    fn slack(&self, state: &State) -> usize {
        state.regulated.hard.then(|| self.limit(state)).flatten().map_or(0, |limit| self.headroom(limit))
    }

    fn frames_held(&self, state: &State) -> usize {
        (state.table.totals().resident + self.slack(state)) / self.engine.block_size
    }

    fn describe(&self, budget: usize) -> Demand {
        let block = self.engine.block_size;
        let mut state = self.lock();
        let (totals, slack) = (state.table.totals(), self.slack(&state));
        // Pins and read-ahead stay whatever the allowance, so no other area can be promised their room.
        let unevictable = (totals.pinned + state.streams.in_use(now())).min(totals.resident);
        let (count, byte_seconds) = state.table.take_returns();
        Demand {
            id: self.id,
            min: self.min_resident.max(unevictable).div_ceil(block),
            max: self.max_resident / block,
            length: self.span() / block,
            priority: self.priority,
            resident: self.frames_held(&state),
            referenced: state.table.recently_used().map(|used| (used + slack) / block),
            pff: state.regulated.pff,
            reading: state.regulated.meter.read(budget),
            returns: Returns { count: count as f64, frame_seconds: byte_seconds / block as f64 },
        }
    }

    fn apply(&self, share: &Share) {
        let block = self.engine.block_size;
        let mut state = self.lock();
        state.regulated.working_set = (share.working_set * block).saturating_sub(self.slack(&state));
        self.gauges.allowance.store(share.allowance * block, Relaxed);
        state.regulated.hard = share.hard;
        state.regulated.paused_until = share.paused_until.map_or(0, |until| until.as_nanos() as u64);
        if self.limit(&state).is_some_and(|limit| state.table.totals().resident > limit) {
            self.call_evictor(&mut state);
        }
    }
}

/// The evictor's end: it runs the controller when that is due.
pub struct Regulator {
    controller: Controller,
    next_tick: Option<u64>,
    /// With thousands of areas a tick is slow, so requests are answered no sooner than this.
    not_before: u64,
}

impl Regulator {
    pub fn new(engine: &Engine) -> Self {
        Self { controller: Controller::new(engine.block_size), next_tick: None, not_before: 0 }
    }

    /// Returns when to call again.
    pub fn run_if_due(&mut self, engine: &Engine) -> Option<u64> {
        let regulation = &engine.regulation;
        let due = |this: &Self| {
            let wanted = if regulation.requested.load(SeqCst) { Some(0) } else { this.next_tick };
            wanted.map(|wanted| wanted.max(this.not_before))
        };
        let start = now();
        if due(self).is_some_and(|due| due <= start) {
            regulation.requested.store(false, SeqCst);
            // Set first, so that a miss during the tick is not slept through.
            regulation.asleep.store(true, SeqCst);
            self.tick(engine, start);
            regulation.asleep.fetch_and(self.next_tick.is_none(), SeqCst);
            self.not_before = now() + 10 * (now() - start);
        }
        due(self)
    }

    fn tick(&mut self, engine: &Engine, time: u64) {
        let (areas, budget) = (engine.areas(), engine.frames.steady_capacity() / engine.block_size);
        let demands = areas.iter().map(|area| area.describe(budget)).collect();
        let turn = engine.regulation.turn.load(SeqCst);
        self.controller.set_load_control((turn > 0).then(|| Duration::from_nanos(turn)));
        let plan = self.controller.tick(Duration::from_nanos(time), budget, demands);
        areas.iter().zip(&plan.shares).for_each(|(area, share)| area.apply(share));
        engine.regulation.thrashing.store(plan.thrashing, Relaxed);
        self.next_tick = plan.next_tick.map(|tick| u64::try_from(tick.as_nanos()).unwrap_or(u64::MAX));
        engine.refresh_dirty_bits();
    }
}
