//! The thread that moves the coldest entries on to the store, still compressed and end to end.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::buffer::Buffer;
use super::shared::{Shared, State};
use super::table::{Id, List};
use crate::base::tuning::WRITE_RETRY;
use crate::store::queue::Jobs;
use crate::store::{Block, Handle, Queue, Request};
use crate::sys::sched::sleep;

pub fn run(shared: &Arc<Shared>, queue: Box<dyn Queue>) {
    let mut jobs = Jobs::new(queue);
    // After a failure it goes round even with nothing to spill, as only a round clears the failure.
    let has_work = |state: &State| !state.is_forking && (state.should_spill() || state.failure.is_some());
    loop {
        let mut state = shared.lock_when(Duration::MAX, |state| state.is_stopped || has_work(state));
        if state.is_stopped {
            return;
        }
        let len = state.spill_len();
        let mut buffer = Buffer::zeroed(len, shared.block_size);
        let (placed, filled) =
            if state.should_spill() { take_coldest(&mut state, buffer.bytes_mut()) } else { (Vec::new(), 0) };
        state.spilling = Some(len);
        drop(state);

        let (packs, result) =
            write(shared, &mut jobs, &buffer.bytes()[..filled.next_multiple_of(shared.block_size)]);
        drop(buffer);
        let has_failed = result.is_err();
        let unused = finish(&mut shared.lock(), placed, packs, result);
        shared.state.notify();
        shared.store.release(unused);
        if has_failed {
            shared.store.trim();
            sleep(Duration::from_nanos(WRITE_RETRY));
        }
    }
}

/// Drops from RAM the coldest entries that the store has already, and copies the others to `buffer`. Returns each of
/// those with its offset there, and their bytes in all.
fn take_coldest(state: &mut State, buffer: &mut [u8]) -> (Vec<(Id, usize)>, usize) {
    let band = state.sizing.band();
    let mut placed = Vec::new();
    let mut filled = 0;
    let mut taken = 0;
    while let Some(id) = state.table.cool(band) {
        let len = state.table.entry(id).bytes();
        taken += len;
        if taken > buffer.len() {
            break;
        }
        if state.table.entry(id).is_stored() {
            put_out(state, id);
        } else {
            placed.push((id, filled));
            state.table.read(id, &mut buffer[filled..][..len]);
            state.table.move_to(id, List::Spilling);
            filled += len;
        }
    }
    (placed, filled)
}

/// Returns the handles of the `packs`, which must be released if it has failed.
fn write(shared: &Shared, jobs: &mut Jobs<()>, packs: &[u8]) -> (Vec<Handle>, io::Result<()>) {
    if packs.is_empty() {
        return (Vec::new(), Ok(()));
    }
    let len = packs.len();
    let numbered = (0..).zip(packs.chunks(shared.block_size));
    let mut blocks: Vec<_> = numbered.map(|(number, data)| Block { number, data, handle: None }).collect();
    let result = shared.store.plan_write(&mut blocks).and_then(|requests| {
        let _timed = shared.gauge.time_write(len);
        // SAFETY: the requests only read the buffer, which outlives this call.
        unsafe { carry_out(jobs, requests) }
    });
    if result.is_ok() {
        shared.spilled.fetch_add(len as u64, Relaxed);
    }
    (blocks.iter().filter_map(|block| block.handle).collect(), result)
}

/// # Safety
/// The requests' buffers must be valid until this returns.
unsafe fn carry_out(jobs: &mut Jobs<()>, requests: Vec<Request>) -> io::Result<()> {
    // SAFETY: the caller vouches for the buffers, and this waits for the job.
    unsafe { jobs.submit((), requests) };
    loop {
        match jobs.finished() {
            Some(((), result)) => return result,
            None => jobs.wait(None, None),
        }
    }
}

/// Records how the write of the `placed` entries has ended. Returns the packs that no entry uses.
fn finish(
    state: &mut State,
    mut placed: Vec<(Id, usize)>,
    packs: Vec<Handle>,
    result: io::Result<()>,
) -> Vec<Handle> {
    // During the write an entry may have been warmed, or freed and its number used again. Either takes it off
    // the list, and only this thread puts entries on it.
    placed.retain(|&(id, _)| state.table.get(id).is_some_and(|entry| entry.list == List::Spilling));
    let unused = if result.is_ok() { state.table.note_packed(&packs, &placed) } else { packs };
    for (id, _) in placed {
        match result {
            Ok(()) => put_out(state, id),
            Err(_) => state.table.move_to(id, List::Cold),
        }
    }
    state.table.trim();
    state.spilling = None;
    state.failure = result.err();
    unused
}

fn put_out(state: &mut State, id: Id) {
    state.table.put_out(id);
    state.table.entry(id).stamp = state.sizing.note_spill();
}
