//! Where a pager's evicted blocks are: in its store, or in a compressed tier in front of that.
//!
//! A handle may be either's, so the engine reads, writes and releases blocks only through [`Storage`].
//! `tiering.rs` has what the engine does differently when there is a tier.

use std::io;
use std::sync::Arc;

use crossbeam_queue::SegQueue;

use crate::base::stats::Stats;
use crate::base::tuning::tier::STREAM_BLOCKS;
use crate::budget::Budget;
use crate::store::{Block, Handle, Inheritance, Lease, Request, Store};
use crate::sys::sched::now;
pub use crate::tier::TimedWrite;
use crate::tier::{Demand, PackedRead, Refused, Spilled, Tier, is_entry};

/// Any thread may call it, but not with an area's lock.
pub struct Storage {
    tier: Option<Tier>,
    store: Arc<dyn Store>,
    block_size: usize,
    /// Handles that nothing refers to any more, and that have yet to be released.
    deferred: SegQueue<Handle>,
}

/// What is left of a read once its requests have ended. It owns some of their buffers.
#[derive(Default)]
pub struct PendingRead {
    /// Entries that come from the store as they are: the index of each block, and its handle there.
    plain: Vec<(usize, Handle)>,
    packed: Option<PackedRead>,
    /// Why the tier could not give a block back.
    failure: Option<io::Error>,
    /// Set for a read of one block, whose time tells the tier what a hit saves.
    started: Option<u64>,
}

impl PendingRead {
    /// Whether it cannot succeed, so that its requests need not be made.
    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    /// Whether it has had memory charged beside the blocks.
    pub fn has_buffer(&self) -> bool {
        self.packed.is_some()
    }
}

/// The requests of a write.
#[derive(Default)]
pub struct PlannedWrite {
    pub requests: Vec<Request>,
    /// To be dropped when they have ended.
    pub timer: Option<TimedWrite>,
}

impl Storage {
    /// `tier` spills to `store`, and takes its RAM from `budget`.
    pub fn new(tier: Option<Tier>, store: Arc<dyn Store>, budget: &Arc<Budget>, block_size: usize) -> Self {
        if let Some(tier) = &tier {
            tier.charge_to(budget.clone());
        }
        Self { tier, store, block_size, deferred: SegQueue::new() }
    }

    /// For what takes no handle, such as queues, names and reservations.
    pub fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub fn tier(&self) -> Option<&Tier> {
        self.tier.as_ref()
    }

    /// Fills those of the consecutive `blocks` that the tier has in RAM, and plans reading the rest. Zeros
    /// and blocks without a handle are left alone. See [`Tier::plan_packed_read`] for `may_refuse`.
    pub fn start_read(
        &self,
        handles: &[Option<Handle>],
        blocks: &mut [u8],
        may_refuse: bool,
    ) -> (PendingRead, Vec<Request>) {
        let Some(tier) = &self.tier else {
            return (PendingRead::default(), self.store.plan_read(handles, blocks.as_mut_ptr() as usize));
        };
        let mut pending = PendingRead::default();
        let mut in_store = handles.to_vec();
        let mut packed = Vec::new();
        let mut demand = if handles.len() < STREAM_BLOCKS { Demand::Miss } else { Demand::Neighbour };
        for (index, block) in blocks.chunks_mut(self.block_size).enumerate() {
            let Some(entry) = in_store[index].take_if(|handle| is_entry(*handle)) else { continue };
            match tier.load(entry, block, demand) {
                Ok(None) => {}
                Ok(Some(Spilled::Plain(handle))) => {
                    in_store[index] = Some(handle);
                    pending.plain.push((index, handle));
                }
                Ok(Some(Spilled::Packed(place))) => packed.push((index, place)),
                Err(cause) => pending.failure = Some(cause),
            }
            // One load is one miss, however many blocks it has.
            demand = Demand::Neighbour;
        }
        let mut requests = self.store.plan_read(&in_store, blocks.as_mut_ptr() as usize);
        if !packed.is_empty() {
            match tier.plan_packed_read(&packed, blocks, may_refuse) {
                Ok((read, more)) => {
                    pending.packed = Some(read);
                    requests.extend(more);
                }
                Err(cause) => pending.failure = Some(cause),
            }
        }
        if handles.len() == 1 && !requests.is_empty() {
            pending.started = Some(now());
        }
        (pending, requests)
    }

    /// The requests of a read have just succeeded. Only the first call counts.
    pub fn note_arrival(&self, pending: &mut PendingRead) {
        if let Some(started) = pending.started.take()
            && let Some(tier) = &self.tier
        {
            tier.gauge().note_read(now() - started);
        }
    }

    /// Completes and checks the entries among `blocks`, once the requests have succeeded.
    pub fn finish_read(&self, mut pending: PendingRead, blocks: &mut [u8]) -> io::Result<()> {
        self.note_arrival(&mut pending);
        if let Some(cause) = pending.failure {
            return Err(cause);
        }
        if let Some(packed) = pending.packed {
            packed.unpack(blocks)?;
        }
        for (index, handle) in pending.plain {
            self.store.verify(handle, &blocks[index * self.block_size..][..self.block_size])?;
        }
        Ok(())
    }

    /// Fails unless `block` is what was written. `finish_read` has seen to the entries.
    pub fn verify(&self, handle: Handle, block: &[u8]) -> io::Result<()> {
        if is_entry(handle) { Ok(()) } else { self.store.verify(handle, block) }
    }

    /// Offers changed blocks to the tier, and plans writing the rest. Their handles change as in
    /// [`Store::plan_write`]. See [`Tier::store`] for `is_stream` and `headroom`.
    pub fn start_write(
        &self,
        blocks: &mut [Block<'_>],
        is_stream: bool,
        headroom: &mut usize,
    ) -> io::Result<PlannedWrite> {
        let Some(tier) = &self.tier else {
            return Ok(PlannedWrite { requests: self.store.plan_write(blocks)?, timer: None });
        };
        let Refused { blocks: refused, streamed_bytes } = tier.store(blocks, is_stream, headroom);
        if refused.is_empty() {
            return Ok(PlannedWrite::default());
        }
        let mut copies: Vec<_> = refused.iter().map(|block| Block { ..**block }).collect();
        let requests = self.store.plan_write(&mut copies);
        for (block, copy) in refused.into_iter().zip(copies) {
            block.handle = copy.handle;
        }
        Ok(PlannedWrite { requests: requests?, timer: tier.gauge().time_write(streamed_bytes) })
    }

    pub fn release(&self, mut handles: Vec<Handle>) {
        if let Some(tier) = &self.tier {
            tier.release(&mut handles);
        }
        self.store.release(handles);
    }

    /// Leaves `handles` for `release_deferred`. Unlike `release`, this needs no descriptor.
    pub fn defer_release(&self, handles: Vec<Handle>) {
        for handle in handles {
            self.deferred.push(handle);
        }
    }

    /// How many handles wait for `release_deferred`.
    pub fn deferred(&self) -> usize {
        self.deferred.len()
    }

    pub fn release_deferred(&self) {
        if !self.deferred.is_empty() {
            self.release((0..self.deferred()).map_while(|_| self.deferred.pop()).collect());
        }
    }

    /// Gives the room of released blocks back.
    pub fn trim(&self) {
        if let Some(tier) = &self.tier {
            tier.trim();
        }
        self.store.trim();
    }

    /// See [`Snapshots::lease`](crate::store::Snapshots::lease).
    pub fn lease(&self, handles: &mut dyn Iterator<Item = Handle>) -> io::Result<Lease> {
        match &self.tier {
            Some(tier) => tier.lease(handles),
            None => self.store.lease(handles),
        }
    }

    /// See [`Snapshots::inherit`](crate::store::Snapshots::inherit).
    pub fn inherit(&self, lease: Lease, inheritance: Inheritance) -> io::Result<()> {
        match &self.tier {
            Some(tier) => tier.inherit(lease, inheritance),
            None => self.store.inherit(lease, inheritance),
        }
    }

    /// Adds what only a whole pager has.
    pub fn add_to(&self, stats: &mut Stats) {
        let tier = self.tier().map(Tier::figures).unwrap_or_default();
        stats.compressed_bytes = tier.contents;
        stats.compressed_ram_bytes = tier.ram;
        stats.decompressed_bytes = tier.decompressed;
        stats.bytes_written += tier.spilled;
        stats.stored_bytes = self.store.stored_bytes();
    }
}
