//! Frees the page tables of extents that have no page left.

use super::area::{Area, State};
use super::parts::Parts;
use crate::base::EXTENT;
use crate::base::tuning::SWEEP_AT;
use crate::sys::sched::threshold;

/// Whether there are enough of them for a sweep.
pub fn is_sweep_due(state: &State) -> bool {
    !state.is_closed && state.resident.emptied_count() >= threshold(SWEEP_AT)
}

/// Does nothing until it is due.
pub fn sweep(parts: &Parts, area: &Area) {
    let mut state = area.lock(parts);
    if !is_sweep_due(&state) {
        return;
    }
    let starts = state.resident.fence_emptied();
    // Part of any other extent is someone else's.
    let (ours, others): (Vec<_>, Vec<_>) =
        starts.into_iter().partition(|&start| parts.client.pages_all(&(start..start + EXTENT)));
    others.into_iter().for_each(|start| state.resident.unfence(start));
    drop(state);
    for batch in ours.chunks(SWEEP_AT) {
        let runs = batch.chunk_by(|a, b| a + EXTENT == *b);
        area.mapper(parts).drop_page_tables(runs.map(|run| run[0]..run[run.len() - 1] + EXTENT));
        let mut state = area.lock(parts);
        for &start in batch {
            state.resident.unfence(start);
            state.prefetcher.note_empty(start);
        }
    }
}
