//! Runs the page-fault-frequency controller over the areas, and renews the budget.

use std::time::Duration;

use super::area::Area;
use super::parts::Parts;
use super::registry::Registry;
use crate::base::tuning::CHORE_SPACING;
use crate::control::{Controller, Demand, Returns, Share};
use crate::sys::sched::now;

pub struct Regulator<'a> {
    parts: &'a Parts,
    areas: &'a Registry,
    controller: Controller,
    next_tick: Option<u64>,
    /// With thousands of areas a tick is slow, so requests are answered no sooner than this.
    not_before: u64,
}

impl<'a> Regulator<'a> {
    pub fn new(parts: &'a Parts, areas: &'a Registry) -> Self {
        Self { parts, areas, controller: Controller::new(parts.block_size), next_tick: None, not_before: 0 }
    }

    pub fn due(&self) -> Option<u64> {
        let wanted = if self.parts.regulation.is_requested() { Some(0) } else { self.next_tick };
        wanted.map(|wanted| wanted.max(self.not_before))
    }

    pub fn tick(&mut self) {
        let parts = self.parts;
        let start = now();
        self.controller.set_load_control(parts.regulation.begin_tick());
        let areas = self.areas.all();
        let budget = parts.budget.steady_capacity() / parts.block_size;
        let demands: Vec<_> = areas.iter().map(|area| describe(parts, area, budget)).collect();
        parts.regulation.announce(&demands);
        let plan = self.controller.tick(Duration::from_nanos(start), budget, demands);
        areas.iter().zip(&plan.shares).for_each(|(area, share)| apply(parts, area, share));
        self.next_tick = plan.next_tick.map(|tick| u64::try_from(tick.as_nanos()).unwrap_or(u64::MAX));
        parts.regulation.end_tick(plan.thrashing, self.next_tick.is_none());

        let before = parts.budget.size();
        parts.budget.renew();
        if parts.budget.size() != before {
            parts.frames.fit_budget();
            parts.regulation.request_tick();
        }
        self.not_before = now() + CHORE_SPACING * (now() - start);
    }
}

fn describe(parts: &Parts, area: &Area, budget: usize) -> Demand {
    let mut state = area.lock(parts);
    let block = parts.block_size;
    let residency = state.residency();
    let streams = state.prefetcher.window_bytes(state.resident.now());
    // Pins and read-ahead stay whatever the allowance, so no other area can be promised their room.
    let unevictable = (residency.pinned + streams).min(residency.resident);
    let (count, byte_seconds) = state.resident.take_returns();
    let (pff, reading) = state.feedback.read(budget);
    Demand {
        id: area.id(),
        min: state.quota.min().max(unevictable).div_ceil(block),
        max: state.quota.max() / block,
        length: residency.len / block,
        priority: area.priority(),
        resident: state.accounted_bytes() / block,
        referenced: state.resident.recently_used().map(|used| (used + state.quota.slack(residency)) / block),
        pff,
        reading,
        returns: Returns { count: count as f64, frame_seconds: byte_seconds / block as f64 },
    }
}

fn apply(parts: &Parts, area: &Area, share: &Share) {
    let mut state = area.lock(parts);
    let block = parts.block_size;
    let residency = state.residency();
    let working_set = (share.working_set * block).saturating_sub(state.quota.slack(residency));
    state.feedback.apply(working_set, share.paused_until.map_or(0, |until| until.as_nanos() as u64));
    state.quota.allow(share.allowance * block, share.hard, residency);
}
