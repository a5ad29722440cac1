//! Gives one block back.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::shared::{Locked, Shared, State};
use super::sizing::{Hit, Miss};
use super::table::{Id, Spilled, id_of};
use crate::base::LEAST_PAGE;
use crate::store::Handle;

/// Why a block is being loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Demand {
    /// For a scattered miss, which is evidence of how large the tier should be.
    Miss,
    /// It comes along with a miss, or as part of a stream.
    Neighbour,
}

/// See [`Tier::load`](super::Tier::load). The entry stays, so that evicting the block again is free.
pub fn load(shared: &Shared, entry: Handle, block: &mut [u8], demand: Demand) -> io::Result<Option<Spilled>> {
    let id = id_of(entry).expect("only an entry is loaded from the tier");
    let mut state = shared.lock();
    if demand == Demand::Miss {
        note_miss(shared, &mut state, id);
    }
    match state.table.spilled(id) {
        None => unpack(shared, state, id, block).map(|()| None),
        spilled => Ok(spilled),
    }
}

/// See [`Tier::load_from_ram`](super::Tier::load_from_ram).
pub fn load_from_ram(shared: &Shared, entry: Handle, block: &mut [u8], demand: Demand) -> Option<Hit> {
    let id = id_of(entry).expect("only an entry is loaded from the tier");
    let mut state = shared.lock();
    if state.table.spilled(id).is_some() {
        return None;
    }
    let mut hit = Hit::Ordinary;
    if demand == Demand::Miss {
        note_miss(shared, &mut state, id);
        let stamp = state.table.entry(id).stamp;
        hit = state.sizing.judge_hit(stamp);
    }
    unpack(shared, state, id, block).ok().map(|()| hit)
}

fn note_miss(shared: &Shared, state: &mut State, id: Id) {
    // A miss is judged by the list that its entry is on, so the cold one must have its full length.
    let band = state.sizing.band();
    state.table.cool(band);
    let miss = Miss {
        list: state.table.entry(id).list,
        stamp: state.table.entry(id).stamp,
        read_time: shared.gauge.read_time(),
        ram: state.table.ram(),
        mean_len: state.table.mean_len(),
    };
    state.sizing.note_miss(miss);
}

/// Fills `block` from an entry that is in RAM.
fn unpack(shared: &Shared, mut state: Locked<'_>, id: Id, block: &mut [u8]) -> io::Result<()> {
    // Once the lock is released the spiller may take the entry, and freeing another may move it.
    let len = state.table.entry(id).bytes();
    let mut on_stack = [0; LEAST_PAGE];
    let mut on_heap = if len > LEAST_PAGE { vec![0; len] } else { Vec::new() };
    let compressed = on_stack.get_mut(..len).unwrap_or(&mut on_heap);
    state.table.read(id, compressed);
    drop(state);

    decompress(compressed, block)?;
    shared.decompressed.fetch_add(block.len() as u64, Relaxed);
    Ok(())
}

/// Fills `block` from an entry's `bytes`. An entry of a block's length is not compressed.
pub fn decompress(bytes: &[u8], block: &mut [u8]) -> io::Result<()> {
    if bytes.len() == block.len() {
        block.copy_from_slice(bytes);
    } else if !swapfile::decompress(bytes, block) {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "its compressed copy is damaged"));
    }
    Ok(())
}
