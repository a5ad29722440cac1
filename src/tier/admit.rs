//! Which blocks enter the tier.

use swapfile::Compressor;

use super::shared::{Shared, State};
use super::table::{List, handle_of, id_of};
use crate::base::tuning::tier::{INDEX_SHARE, SPILL_PATIENCE, STREAM_BLOCKS, longest_kept};
use crate::store::{Block, Handle, is_zero};

/// The blocks of a batch that the caller must write to the store. None has an entry for its handle.
#[derive(Default)]
pub struct Refused<'a, 'data> {
    pub blocks: Vec<&'a mut Block<'data>>,
    /// The bytes of those among them that are part of a stream, whose write shows the store's speed.
    pub streamed_bytes: usize,
}

/// See [`Tier::store`](super::Tier::store).
pub fn store<'a, 'data>(
    shared: &Shared,
    blocks: &'a mut [Block<'data>],
    is_stream: bool,
    headroom: &mut usize,
) -> Refused<'a, 'data> {
    let mut outdated = Vec::new();
    let mut state = shared.lock_to_grow();
    for block in blocks.iter_mut() {
        if let Some(id) = block.handle.and_then(id_of) {
            state.table.remove(id, &mut outdated);
            block.handle = None;
        }
    }
    drop(state);

    let takes_streams = !shared.can_spill || shared.gauge.is_slow();
    let mut batch = Batch { shared, compressor: Compressor::default(), may_wait: true, headroom };
    let mut refused = Refused::default();
    for run in blocks.chunk_by_mut(|a, b| a.number + 1 == b.number) {
        let is_stream = is_stream && run.len() >= STREAM_BLOCKS;
        for block in run {
            if (takes_streams || !is_stream)
                && let Some(handle) = batch.take(block.data)
            {
                outdated.extend(block.handle.replace(handle));
                continue;
            }
            if is_stream {
                refused.streamed_bytes += block.data.len();
            }
            refused.blocks.push(block);
        }
    }
    shared.store.release(outdated);
    refused
}

/// Changed blocks on their way in.
struct Batch<'a> {
    shared: &'a Shared,
    compressor: Compressor,
    /// False once a block has waited in vain for the spiller to make room.
    may_wait: bool,
    headroom: &'a mut usize,
}

impl Batch<'_> {
    /// The block's new handle, unless it is to go to the store.
    fn take(&mut self, block: &[u8]) -> Option<Handle> {
        let shared = self.shared;
        if is_zero(block) {
            return Some(Handle::ZEROS);
        }
        let is_worth_trying = || shared.lock().sizing.should_try(shared.gauge.is_slow());
        if shared.can_spill && (*self.headroom < block.len() || !is_worth_trying()) {
            return None;
        }
        let compressed = compress(&mut self.compressor, block);
        // A block that went straight to the store would compete with the spiller for the device, and take
        // more of its time uncompressed. So it waits while the spiller is making room.
        let waits = self.may_wait && shared.can_spill && compressed.is_some();
        let is_ready = |state: &State| {
            !waits || has_room(shared, state) || !state.should_spill() || state.failure.is_some()
        };
        let mut state = shared.lock_when(SPILL_PATIENCE, is_ready);
        self.may_wait &= is_ready(&state);
        state.sizing.note_trial(compressed.is_some());
        if !has_room(shared, &state) {
            return None;
        }
        let bytes = compressed.or((!shared.can_spill).then_some(block))?;
        state.grow(self.headroom, |state| add(state, bytes, None))
    }
}

/// See [`Tier::note_leaving`](super::Tier::note_leaving).
pub fn note_leaving(shared: &Shared, blocks: &[(u64, Handle)], is_stream: bool) -> Vec<u64> {
    let mut wanted = Vec::new();
    let mut state = shared.lock_to_grow();
    for run in blocks.chunk_by(|a, b| a.0 + 1 == b.0) {
        if is_stream && run.len() >= STREAM_BLOCKS {
            continue;
        }
        for &(number, handle) in run.iter().filter(|(_, handle)| *handle != Handle::ZEROS) {
            if let Some(id) = id_of(handle).filter(|&id| state.table.entry(id).list != List::Out) {
                state.table.move_to(id, List::Warm);
                state.table.entry(id).stamp = state.sizing.note_eviction();
            } else if has_room(shared, &state) && state.sizing.should_try(false) {
                wanted.push(number);
            }
        }
    }
    wanted
}

/// See [`Tier::store_clean`](super::Tier::store_clean).
pub fn store_clean(shared: &Shared, blocks: &mut [Block<'_>], headroom: &mut usize) {
    let mut compressor = Compressor::default();
    for block in blocks {
        if *headroom < block.data.len() {
            return;
        }
        let compressed = compress(&mut compressor, block.data);
        let mut state = shared.lock();
        state.sizing.note_trial(compressed.is_some());
        if let Some(bytes) = compressed.filter(|_| has_room(shared, &state)) {
            state.grow(headroom, |state| keep_copy(state, block, bytes));
        }
    }
}

/// Keeps the compressed `bytes` of a clean `block`.
fn keep_copy(state: &mut State, block: &mut Block<'_>, bytes: &[u8]) {
    if let Some(id) = block.handle.and_then(id_of) {
        if state.table.entry(id).bytes() == bytes.len() && state.table.restore(id, bytes).is_ok() {
            state.table.entry(id).stamp = state.sizing.note_eviction();
        }
    } else if let Some(entry) = add(state, bytes, block.handle) {
        block.handle = Some(entry);
    }
}

/// See [`Tier::wants_neighbours`](super::Tier::wants_neighbours). It does if all that is stored would fit.
pub fn wants_neighbours(shared: &Shared, block: &[u8]) -> bool {
    if !shared.lock().sizing.note_plain_miss() {
        return false;
    }
    let Some(len) = compress(&mut Compressor::default(), block).map(<[u8]>::len) else {
        let read_time = shared.gauge.read_time();
        let State { table, sizing, .. } = &mut *shared.lock();
        sizing.note_incompressible(read_time, table.ram(), table.mean_len());
        return false;
    };
    let stored_blocks = shared.store.stored_bytes() as usize / shared.block_size;
    let state = shared.lock_to_grow();
    state.table.ram_with_all(stored_blocks, len) <= state.sizing.target()
}

fn compress<'a>(compressor: &'a mut Compressor, block: &[u8]) -> Option<&'a [u8]> {
    compressor.compress(block, longest_kept(block.len()))
}

pub fn has_room(shared: &Shared, state: &State) -> bool {
    if !shared.can_spill {
        return state.table.ram() < state.sizing.limit();
    }
    state.table.ram() < state.sizing.ceiling()
        && state.table.index_bytes() < state.sizing.limit() / INDEX_SHARE
}

/// Makes an entry, which takes over `plain`: the same block in the store. `None` if the system has no memory.
fn add(state: &mut State, bytes: &[u8], plain: Option<Handle>) -> Option<Handle> {
    let id = state.table.add(bytes, plain).ok()?;
    state.table.entry(id).stamp = state.sizing.note_eviction();
    Some(handle_of(id))
}
