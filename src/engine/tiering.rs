//! The engine's dealings with a compressed tier, beyond those with any store. The caller has the claims.

use super::area::Area;
use super::parts::{Claim, Parts};
use crate::base::EXTENT;
use crate::base::stats::Counter;
use crate::base::tuning::tier::{READ_SHARE, RETURNING_SHARE, UNSAMPLED_TURNOVERS};
use crate::store::{Block, Handle};
use crate::table::DirtyState;

/// Clean blocks that the tier wants a copy of, by number and in order.
#[derive(Default)]
pub struct Wanted(Vec<u64>);

impl Wanted {
    /// Tells the tier which pages are about to be evicted. `claims` are in order.
    pub fn among(parts: &Parts, area: &Area, claims: &[Claim]) -> Self {
        let Some(tier) = parts.store.tier() else { return Self::default() };
        let (state, size) = (area.lock(parts), parts.block_size);
        let clean = claims.iter().filter(|claim| claim.dirty_state() != DirtyState::Dirty);
        let entries = clean.flat_map(|claim| state.handles.entries(claim.range()));
        let blocks: Vec<_> = entries.map(|(offset, handle)| ((offset / size) as u64, handle)).collect();
        drop(state);
        Self(if blocks.is_empty() { Vec::new() } else { tier.note_leaving(&blocks) })
    }

    pub fn part_of(&self, parts: &Parts, claim: &Claim) -> &[u64] {
        let index = |offset| self.0.partition_point(|&number| number < (offset / parts.block_size) as u64);
        &self.0[index(claim.range().start)..index(claim.range().end)]
    }

    /// Gives the tier its copies from those of the `clean` units that are detached.
    pub fn hand_over(&self, parts: &Parts, area: &Area, clean: &[Claim]) {
        let Some(tier) = parts.store.tier().filter(|_| !self.0.is_empty()) else { return };
        let (state, size, mut blocks) = (area.lock(parts), parts.block_size, Vec::new());
        let range = |number: u64| number as usize * size..(number as usize + 1) * size;
        for (claim, frame) in clean.iter().filter_map(|claim| Some((claim, claim.frame.as_ref()?))) {
            blocks.extend(self.part_of(parts, claim).iter().map(|&number| Block {
                number,
                data: &frame.bytes()[range(number).start - claim.offset()..][..size],
                handle: state.handles.get(range(number))[0],
            }));
        }
        drop(state);
        tier.keep(&mut blocks);
        let mut state = area.lock(parts);
        blocks.iter().for_each(|block| state.handles.set(range(block.number), std::iter::once(block.handle)));
    }
}

/// Frees the compressed copies of units in RAM that will outdate them, or all if the tier is cramped.
pub fn drop_copies(parts: &Parts, area: &Area, claims: &mut [Claim]) {
    let Some(tier) = parts.store.tier() else { return };
    let is_cramped = tier.is_cramped();
    // A guess that a whole extent will be written is not worth writing it for.
    let will_change = |claim: &Claim| {
        claim.dirty_state() == DirtyState::Dirty || claim.dirty_state().is_dirty() && claim.bytes() < EXTENT
    };
    let mut freed: Vec<Handle> = Vec::new();
    for claim in claims.iter_mut().filter(|claim| is_cramped || will_change(claim)) {
        let mut state = area.lock(parts);
        if state.handles.entries(claim.range()).any(|(_, handle)| handle.is_tiered()) {
            state.handles.take(claim.range(), &mut freed);
            claim.dirty.note_copy_dropped();
        }
    }
    if !freed.is_empty() {
        // Units that are mapped together are protected alike.
        for claim in claims {
            claim.dirty.note_write_predicted();
        }
        parts.store.release(freed);
    }
}

/// Stops sampling while the tier serves the misses and few samples come back. A hit costs little more than the
/// fault that brings a sample back, whereas each sample interrupts the program.
#[derive(Default)]
pub struct SamplingBreak {
    /// When this turnover of the resident pages began: bytes loaded, read and decompressed, and minor faults.
    before: [u64; 4],
    turnovers_left: u32,
}

impl SamplingBreak {
    pub fn is_on(&self) -> bool {
        self.turnovers_left > 0
    }

    pub fn update(&mut self, parts: &Parts) {
        let Some(tier) = parts.store.tier() else { return };
        let [loaded, read, minor] =
            [Counter::Loaded, Counter::BytesRead, Counter::MinorFaults].map(|it| parts.counters.get(it));
        if loaded - self.before[0] < parts.budget.steady_capacity() as u64 {
            return;
        }
        let now = [loaded, read, tier.figures().decompressed, minor];
        let [loaded, read, decompressed, minor] =
            std::array::from_fn(|index| now[index] - self.before[index]);
        let has_paid = minor * RETURNING_SHARE > loaded / parts.block_size as u64;
        self.before = now;
        self.turnovers_left = match self.turnovers_left {
            _ if read * READ_SHARE >= decompressed => 0,
            0 if has_paid => 0,
            0 => UNSAMPLED_TURNOVERS,
            left => left - 1,
        };
    }
}
