//! What the engine does differently when it has a compressed tier. Without one, none of this does anything.

use std::ops::Range;

use super::area::Area;
use super::parts::{Claim, Parts};
use super::write_errors::cannot_write;
use crate::base::EXTENT;
use crate::base::stats::Counter;
use crate::base::tuning::tier::{READ_SHARE, RETURNING_SHARE, UNSAMPLED_TURNOVERS};
use crate::budget::Debt;
use crate::store::{Block, Handle};
use crate::table::DirtyState;
use crate::tier::is_entry;

/// Clean blocks that the tier wants a copy of, by number and in order.
#[derive(Default)]
pub struct Wanted(Vec<u64>);

impl Wanted {
    /// Tells the tier which pages are about to be evicted. `claims` are in order.
    pub fn among(parts: &Parts, area: &Area, claims: &[Claim]) -> Self {
        let Some(tier) = parts.storage.tier() else { return Self::default() };
        let state = area.lock(parts);
        let may_be_clean = claims.iter().filter(|claim| claim.dirty_state() != DirtyState::Dirty);
        let is_stream = may_be_clean.clone().any(|claim| state.resident.came_by_stream(claim.offset()));
        let stored = may_be_clean.flat_map(|claim| state.handles.entries(claim.range()));
        let blocks: Vec<_> = stored.map(|(offset, handle)| (block_number(parts, offset), handle)).collect();
        drop(state);
        Self(if blocks.is_empty() { Vec::new() } else { tier.note_leaving(&blocks, is_stream) })
    }

    pub fn part_of(&self, parts: &Parts, claim: &Claim) -> &[u64] {
        let index = |offset| self.0.partition_point(|&number| number < block_number(parts, offset));
        &self.0[index(claim.range().start)..index(claim.range().end)]
    }

    /// Gives the tier its copies from those of the `clean` units that are detached.
    pub fn hand_over(&self, parts: &Parts, area: &Area, clean: &[Claim]) -> Debt {
        let Some(tier) = parts.storage.tier().filter(|_| !self.0.is_empty()) else { return Debt::default() };
        let mut blocks = Vec::new();
        let state = area.lock(parts);
        for claim in clean {
            let Some(frame) = &claim.frame else { continue };
            for &number in self.part_of(parts, claim) {
                let range = block_range(parts, number);
                let data = &frame.bytes()[range.start - claim.offset()..][..range.len()];
                blocks.push(Block { number, data, handle: state.handles.get(range)[0] });
            }
        }
        drop(state);
        let bytes = blocks.len() * parts.block_size;
        let ((), debt) =
            parts.frames.lend_to_tier(bytes, bytes, |headroom| tier.store_clean(&mut blocks, headroom));
        let mut state = area.lock(parts);
        for block in blocks {
            state.handles.set(block_range(parts, block.number), std::iter::once(block.handle));
        }
        debt
    }
}

fn block_number(parts: &Parts, offset: usize) -> u64 {
    (offset / parts.block_size) as u64
}

fn block_range(parts: &Parts, number: u64) -> Range<usize> {
    let start = number as usize * parts.block_size;
    start..start + parts.block_size
}

/// As [`drop_copies`], for units that have just been loaded from `handles`.
pub fn drop_loaded_copies(parts: &Parts, area: &Area, claims: &mut [Claim], handles: &[Option<Handle>]) {
    if handles.iter().flatten().any(|&handle| is_entry(handle)) {
        drop_copies(parts, area, claims);
    }
}

/// Frees the compressed copies of units in RAM that will outdate them, or all if the tier is cramped.
pub fn drop_copies(parts: &Parts, area: &Area, claims: &mut [Claim]) {
    let Some(tier) = parts.storage.tier() else { return };
    let is_cramped = tier.is_cramped();
    let will_change = |claim: &Claim| match claim.dirty_state() {
        DirtyState::Dirty => true,
        // Without its copy a unit has to be written back, and a whole extent is too much to stake on a guess.
        DirtyState::PredictedDirty => claim.bytes() < EXTENT,
        DirtyState::Clean | DirtyState::MaybeDirty => false,
    };
    let mut dropped = Vec::new();
    for claim in claims.iter_mut().filter(|claim| is_cramped || will_change(claim)) {
        let mut state = area.lock(parts);
        if state.handles.entries(claim.range()).any(|(_, handle)| is_entry(handle)) {
            state.handles.take(claim.range(), &mut dropped);
            claim.dirty.note_copy_dropped();
        }
    }
    if !dropped.is_empty() {
        // The units are mapped in one call, so if one of them is writable all are.
        for claim in claims {
            claim.dirty.note_write_predicted();
        }
        parts.storage.release(dropped);
    }
}

/// A scattered miss has loaded `block` from `handle`. Returns whether to load the rest of its extent, for the
/// tier to take when it leaves.
pub fn should_gather(parts: &Parts, handle: Option<Handle>, block: &[u8]) -> bool {
    let Some(tier) = parts.storage.tier() else { return false };
    let has_bypassed_tier = handle.is_some_and(|handle| handle != Handle::ZEROS && !is_entry(handle));
    has_bypassed_tier && tier.wants_neighbours(block)
}

/// Has the tier shrink if the budget has. That it cannot is a write error.
pub fn follow_budget(parts: &Parts) {
    if let Some(tier) = parts.storage.tier()
        && let Err(cause) = tier.follow_budget()
    {
        let store = parts.storage.store();
        parts.write_errors.raise(&cannot_write(store.name(), &cause, |is_full| store.remedy(is_full)));
    }
}

/// Stops sampling while the tier serves the misses and few samples come back. A hit costs little more than the
/// fault that brings a sample back, whereas each sample interrupts the program.
#[derive(Default)]
pub struct SamplingBreak {
    /// The counts when this turnover of the resident pages began.
    before: Counts,
    turnovers_left: u32,
}

/// Since the pager started.
#[derive(Default)]
struct Counts {
    bytes_loaded: u64,
    bytes_read: u64,
    bytes_decompressed: u64,
    minor_faults: u64,
}

impl SamplingBreak {
    pub fn is_on(&self) -> bool {
        self.turnovers_left > 0
    }

    pub fn update(&mut self, parts: &Parts) {
        let Some(tier) = parts.storage.tier() else { return };
        let now = Counts {
            bytes_loaded: parts.counters.get(Counter::Loaded),
            bytes_read: parts.counters.get(Counter::BytesRead),
            bytes_decompressed: tier.figures().decompressed,
            minor_faults: parts.counters.get(Counter::MinorFaults),
        };
        let loaded = now.bytes_loaded - self.before.bytes_loaded;
        if loaded < parts.budget.steady_capacity() as u64 {
            return;
        }
        let read = now.bytes_read - self.before.bytes_read;
        let decompressed = now.bytes_decompressed - self.before.bytes_decompressed;
        let returned = now.minor_faults - self.before.minor_faults;
        let has_paid = returned * RETURNING_SHARE > loaded / parts.block_size as u64;
        self.before = now;
        self.turnovers_left = match self.turnovers_left {
            _ if read * READ_SHARE >= decompressed => 0,
            0 if has_paid => 0,
            0 => UNSAMPLED_TURNOVERS,
            left => left - 1,
        };
    }
}
