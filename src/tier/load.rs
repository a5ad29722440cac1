//! Gives one block back.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::shared::Shared;
use super::sizing::Miss;
use super::table::{Spilled, id_of};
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
    // A miss is judged by the list that its entry is on, so the cold one must have its full length.
    let band = state.sizing.band();
    state.table.cool(band);
    if demand == Demand::Miss {
        let miss = Miss {
            list: state.table.entry(id).list,
            stamp: state.table.entry(id).stamp,
            read_time: shared.gauge.read_time(),
            ram: state.table.ram(),
            mean_len: state.table.mean_len(),
        };
        state.sizing.note_miss(miss);
    }
    if let Some(spilled) = state.table.spilled(id) {
        return Ok(Some(spilled));
    }
    // Once the lock is released the spiller may take the entry, and freeing another may move it.
    let mut compressed = Vec::with_capacity(state.table.entry(id).bytes());
    state.table.read(id, &mut compressed);
    drop(state);

    decompress(&compressed, block)?;
    shared.decompressed.fetch_add(block.len() as u64, Relaxed);
    Ok(None)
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
