//! Reads the kernel's soft-dirty bits into the tables.
//!
//! The bits are only a hint for the policy. A write between reading and clearing is missed, and so is
//! one to a page that was mapped since the last clearing, because mapping sets the bit as well.
//! The comparison at eviction catches both.

use super::area::{Area, State};
use super::parts::Parts;
use crate::base::extent_of;
use crate::sys::memory::page_size;
use crate::sys::soft_dirty::SoftDirty;
use crate::table::DirtyState;

pub fn collect(parts: &Parts, area: &Area, bits: &SoftDirty) {
    let cleared = SoftDirty::last_cleared();
    let mut cursor = 0;
    let candidates = |state: &State, extent| {
        let units = state.resident.units_in(extent).filter(|_| !state.is_closed);
        let unseen =
            units.filter(|(_, unit)| unit.is_mapped() && unit.dirty_state() == DirtyState::MaybeDirty);
        let old = unseen.filter(|(_, unit)| unit.usage.placed_at() < cleared);
        Vec::from_iter(old.map(|(start, unit)| start..start + unit.bytes()))
    };
    while !area.mapper(parts).protects() {
        let state = area.lock(parts);
        let Some((start, _)) = state.resident.units_in(cursor..usize::MAX).next() else { return };
        let extent = extent_of(start);
        let has_candidates = !candidates(&state, extent.clone()).is_empty();
        drop(state);
        cursor = extent.end;
        if has_candidates
            && let Ok(written) = bits.written(area.placement().address(extent.start), extent.len())
        {
            let mut state = area.lock(parts);
            let page = |offset: usize| (offset - extent.start) / page_size();
            for unit in candidates(&state, extent.clone()) {
                if written[page(unit.start)..page(unit.end)].contains(&true) {
                    let mut claim = state.resident.claim(unit.start).expect("it is mapped");
                    // The bit is also set by mapping a page, so the comparison still has the last word.
                    claim.dirty.note_write_predicted();
                    state.resident.settle(claim);
                }
            }
        }
    }
}
