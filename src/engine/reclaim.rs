//! Keeps the budget and the quotas: evicts and samples where `evict` says.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::area::{Area, State};
use super::page_tables;
use super::parts::Parts;
use super::registry::Registry;
use super::requests::AreaId;
use super::tiering::{self, SamplingBreak};
use super::write_back::{self, Fate, WriteBack, Writer};
use crate::base::EXTENT;
use crate::base::mechanism::Mechanism;
use crate::base::tuning::{LOOSE_BATCH, SAMPLES_AT_ONCE};
use crate::control::Replacement;
use crate::evict::{Batch, Donors, Shield};
use crate::store::queue::Jobs;
use crate::tier::Tier;

/// What came of a round of eviction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    /// There is enough room.
    Unneeded,
    /// There is not, and nothing could be evicted.
    Fruitless,
    /// There is not, and the disk has all the writes it can use, or a fork is writing an area out.
    Writing,
    Progress,
}

pub struct Reclaimer<'a> {
    parts: &'a Parts,
    areas: &'a Registry,
    donors: Donors,
    /// The areas that are near their own limit.
    pressed: BTreeSet<AreaId>,
    /// The low watermark has been crossed, and the high one not yet reached.
    has_started: bool,
    sampling_break: SamplingBreak,
}

impl<'a> Reclaimer<'a> {
    pub fn new(parts: &'a Parts, areas: &'a Registry, replacement: Replacement) -> Self {
        let donors = Donors::new(replacement);
        Self {
            parts,
            areas,
            donors,
            pressed: BTreeSet::new(),
            has_started: false,
            sampling_break: SamplingBreak::default(),
        }
    }

    /// Evicts a batch wherever one is due. If `urgent`, minimums and fresh read-ahead give way too.
    pub fn round(&mut self, jobs: &mut Jobs<WriteBack>, urgent: bool) -> Effort {
        self.look_up_changes();
        self.sampling_break.update(self.parts);
        tiering::follow_budget(self.parts);
        if write_back::must_wait(self.parts, jobs) {
            return Effort::Writing;
        }
        let effort = self.relieve_quotas(jobs, urgent);
        if effort == Effort::Progress {
            self.look_up_changes();
        }
        effort.max(self.relieve_budget(jobs, urgent))
    }

    /// Whether an area is still waiting to be brought under its own limit.
    pub fn has_work(&self) -> bool {
        !self.pressed.is_empty()
    }

    /// Only the areas that have been locked since the last round are looked at.
    fn look_up_changes(&mut self) {
        for id in self.parts.changed.drain().take(self.parts.changed.waiting()) {
            let (standing, is_pressed) =
                self.areas.get(id).map(|area| area.take_standing(self.parts)).unzip();
            self.donors.update(id, standing);
            self.pressed.extend((is_pressed == Some(true)).then_some(id));
        }
    }

    fn relieve_quotas(&mut self, jobs: &mut Jobs<WriteBack>, urgent: bool) -> Effort {
        let parts = self.parts;
        let mut effort = Effort::Unneeded;
        self.pressed.retain(|&id| {
            let Some(area) = self.areas.get(id) else { return false };
            let mut state = area.lock(parts);
            let residency = state.residency();
            let deficit = state.quota.deficit(residency);
            let is_over = state.quota.is_exceeded(residency);
            let fate = if is_over && state.quota.is_hard() { Fate::Released } else { Fate::Replaced };
            drop(state);
            if deficit == 0 {
                return false;
            }
            let has_evicted = evict(parts, &area, deficit, &fate, urgent || is_over, jobs) > 0;
            sample(parts, &area, false);
            effort = effort.max(if has_evicted { Effort::Progress } else { Effort::Fruitless });
            let stays = has_evicted || urgent || is_over;
            if !stays {
                area.lock(parts).quota.relax();
            }
            stays
        });
        effort
    }

    fn relieve_budget(&mut self, jobs: &mut Jobs<WriteBack>, urgent: bool) -> Effort {
        let deficit = self.parts.budget.deficit(self.has_started).min(EXTENT);
        let may_despair = urgent && jobs.pending() == 0;
        self.has_started =
            deficit > 0 && (self.levy(deficit, false, jobs) || may_despair && self.levy(deficit, true, jobs));
        if !self.has_started {
            let is_closed = |area: &Arc<Area>| area.lock(self.parts).is_closed;
            return match deficit {
                0 => Effort::Unneeded,
                _ if urgent && self.areas.all().iter().any(is_closed) => Effort::Writing,
                _ => Effort::Fruitless,
            };
        }
        if let Some(bystander) = self.donors.next_bystander().and_then(|id| self.areas.get(id)) {
            sample(self.parts, &bystander, true);
        }
        Effort::Progress
    }

    /// Takes up to `deficit` bytes from the first donors. Returns whether it got any.
    fn levy(&mut self, deficit: usize, desperate: bool, jobs: &mut Jobs<WriteBack>) -> bool {
        let parts = self.parts;
        let mut freed = 0;
        for (id, due) in self.donors.in_order().take_while(|&(_, due)| due > 0 || desperate) {
            let Some(area) = self.areas.get(id) else { continue };
            let share = if desperate { deficit } else { due.min(deficit - freed) };
            let evicted = evict(parts, &area, share, &Fate::Replaced, desperate, jobs);
            if !self.sampling_break.is_on() {
                sample(parts, &area, false);
            }
            if evicted == 0 {
                continue;
            }
            freed += evicted;
            // An area that has more to give gives it in the next round, before any other does.
            if freed >= deficit || self.donors.due(area.standing(parts, &area.lock(parts))) > 0 {
                break;
            }
        }
        freed > 0
    }
}

/// Has a handler whose fault has found no room evict a batch itself, so that compressing spreads over the cores and no
/// other thread has to be waited for. Returns whether it has found any victim.
pub fn evict_directly(parts: &Parts, area: &Arc<Area>, writer: &mut dyn Writer) -> bool {
    // Where dropping page tables takes `mremap`, a move waits for that to end, and that for a handler.
    let may_wait_for_handler = parts.mechanisms.contains(Mechanism::PageMove)
        && !parts.mechanisms.contains(Mechanism::PageTableReclaim);
    // More victims would not make a store any faster.
    let is_of_use = parts.storage.tier().is_some_and(Tier::has_room) && parts.budget.deficit(true) > 0;
    is_of_use
        && !parts.frames.is_in_debt()
        && !may_wait_for_handler
        && evict_batch(parts, area, LOOSE_BATCH, &Fate::Replaced, false, writer) > 0
}

/// Evicts a batch of about `bytes`. Returns how much has left or is being written.
fn evict(
    parts: &Parts,
    area: &Arc<Area>,
    bytes: usize,
    fate: &Fate,
    urgent: bool,
    jobs: &mut Jobs<WriteBack>,
) -> usize {
    let evicted = evict_batch(parts, area, bytes, fate, urgent, jobs);
    page_tables::sweep(parts, area);
    evicted
}

fn evict_batch(
    parts: &Parts,
    area: &Arc<Area>,
    bytes: usize,
    fate: &Fate,
    urgent: bool,
    writer: &mut dyn Writer,
) -> usize {
    let mut token_pages = parts.token.pages_in(area.id());
    let mut locked = area.lock(parts);
    // A budget that has shrunk may have no room for the holder's extents. It gets single pages instead.
    if !locked.outlook().allows_whole {
        token_pages.retain(|&page| {
            locked.resident.unit_at(page).is_none_or(|(_, unit)| unit.bytes() == area.page_size())
        });
    }
    let batch = Batch { bytes: bytes.min(EXTENT), largest_block: locked.largest_block(), is_urgent: urgent };
    let state = &mut *locked;
    if state.is_closed || state.resident.now() < state.no_writes_until {
        return 0;
    }
    let is_in_window = |range: &_, now| state.prefetcher.is_in_window(range, now);
    let is_busy = |pages: &Range<usize>| {
        !parts.client.pages_all(pages) || parts.client.is_pinned(&area.placement().addresses(pages.clone()))
    };
    let shield = Shield { token_pages, is_in_window: &is_in_window, is_busy: &is_busy };
    let victims = state.replacer.take_victims(&mut state.resident, batch, &shield);
    drop(locked);
    write_back::start(parts, area, victims, fate, None, writer)
}

/// Takes some mapped units to standby, to learn whether they are still in use.
fn sample(parts: &Parts, area: &Area, is_bystander: bool) {
    let token_pages = parts.token.pages_in(area.id());
    let mut locked = area.lock(parts);
    let state = &mut *locked;
    if state.is_closed {
        return;
    }
    let is_in_window = |range: &_, now| state.prefetcher.is_in_window(range, now);
    let shield = Shield { token_pages, is_in_window: &is_in_window, ..Shield::default() };
    let mut samples = state.replacer.take_samples(&mut state.resident, &shield, is_bystander);
    drop(locked);
    while !samples.is_empty() {
        let mut few: Vec<_> = samples.drain(..samples.len().min(SAMPLES_AT_ONCE)).collect();
        area.mapper(parts).detach_together(&mut few, |_| true);
        few.iter_mut().for_each(|claim| _ = area.mapper(parts).detach_sample(claim));
        let mut state = area.lock(parts);
        let State { replacer, resident, .. } = &mut *state;
        few.into_iter().for_each(|claim| replacer.settle_sample(resident, claim));
    }
}
