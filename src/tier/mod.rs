//! Keeps evicted blocks in RAM, compressed and within the budget, in front of a [`Store`].
//!
//! [`Tier::store`] takes a batch and [`Tier::load`] gives one block back, both on the calling thread. Neither
//! does I/O: what the tier refuses, or no longer has in RAM, the caller writes to the store or reads from it.
//! The tier's only I/O is that of its own thread, which *spills* the coldest blocks to the store.
//!
//! A block that enters gets an *entry*, whose number is its handle wherever its bytes go afterwards. One
//! that is refused gets the store's own handle, and costs the tier nothing.
//!
//! One lock guards the table and its sizing. No other lock is taken under it, and no block is compressed or
//! decompressed under it.

mod admit;
mod buffer;
mod fork;
mod gauge;
mod load;
mod packed;
mod pages;
mod shared;
mod sizing;
mod slabs;
mod spill;
mod table;

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub use self::admit::Refused;
pub use self::gauge::{Gauge, TimedWrite};
pub use self::load::Demand;
pub use self::packed::PackedRead;
use self::shared::Shared;
pub use self::sizing::Hit;
pub use self::table::{Packed, Spilled, is_entry};
use crate::base::tuning::DISCARD_BATCH;
use crate::base::tuning::tier::CRAMPED_BANDS;
use crate::budget::Budget;
use crate::store::{Block, Handle, Inheritance, Lease, Request, Store};
use crate::sys::sched::Thread;
use crate::sys::thread;

/// Any thread may call it. With a region's lock, it may call only the methods that take no lock themselves.
pub struct Tier {
    shared: Arc<Shared>,
    spiller: Option<Thread>,
}

/// In bytes.
#[derive(Default)]
pub struct Figures {
    /// What the tier takes now.
    pub ram: u64,
    /// What the blocks in that RAM come to, uncompressed.
    pub contents: u64,
    /// Loaded from RAM so far.
    pub decompressed: u64,
    /// Written to the store so far.
    pub spilled: u64,
}

impl Tier {
    /// Unless it `can_spill` to `store`, it takes every block that it has room for.
    pub fn start(store: Arc<dyn Store>, can_spill: bool, block_size: usize) -> io::Result<Self> {
        let shared = Arc::new(Shared::new(store, can_spill, block_size));
        let spiller = if can_spill { Some(start_spiller(shared.clone())?) } else { None };
        Ok(Self { shared, spiller })
    }

    /// Must be called once, before any block is stored.
    pub fn charge_to(&self, budget: Arc<Budget>) {
        self.shared.budget.get_or_init(|| budget);
    }

    /// Fills `block` from an entry. If the entry has left RAM, says instead where in the store it is.
    pub fn load(&self, entry: Handle, block: &mut [u8], demand: Demand) -> io::Result<Option<Spilled>> {
        load::load(&self.shared, entry, block, demand)
    }

    /// As `load`, for an entry that is in RAM. For any other, or one that is damaged, it does nothing.
    pub fn load_from_ram(&self, entry: Handle, block: &mut [u8], demand: Demand) -> Option<Hit> {
        load::load_from_ram(&self.shared, entry, block, demand)
    }

    /// Takes those of the changed `blocks`, which are in order of number, that are worth keeping. Each of them
    /// gets a new handle. The old entries of all of them are freed.
    ///
    /// If they came with a stream, they are likely to go with one again, which a fast store serves better.
    ///
    /// What the tier grows by is taken off `headroom`. Once that is used up it refuses all that the store could take.
    pub fn store<'a, 'data>(
        &self,
        blocks: &'a mut [Block<'data>],
        is_stream: bool,
        headroom: &mut usize,
    ) -> Refused<'a, 'data> {
        admit::store(&self.shared, blocks, is_stream, headroom)
    }

    /// Plans reading `entries` that [`load`](Self::load) has found packed. Each comes with its index among the
    /// `blocks` that are being loaded, and they are in that order. The requests may fill the blocks of those entries.
    ///
    /// Scattered entries take more memory than that. If it `may_refuse`, this fails unless the budget has it free.
    pub fn plan_packed_read(
        &self,
        entries: &[(usize, Packed)],
        blocks: &mut [u8],
        may_refuse: bool,
    ) -> io::Result<(PackedRead, Vec<Request>)> {
        PackedRead::plan(&self.shared, entries, blocks, may_refuse)
    }

    /// These clean blocks, in order of number, are being evicted. Returns the numbers of those to
    /// [`store_clean`](Self::store_clean).
    pub fn note_leaving(&self, blocks: &[(u64, Handle)], is_stream: bool) -> Vec<u64> {
        admit::note_leaving(&self.shared, blocks, is_stream)
    }

    /// Copies blocks that are what their handles name. A handle may be replaced, and is then used up. See
    /// [`store`](Self::store) for `headroom`.
    pub fn store_clean(&self, blocks: &mut [Block<'_>], headroom: &mut usize) {
        admit::store_clean(&self.shared, blocks, headroom);
    }

    /// A scattered miss has read `block` from the store. Returns whether to load the rest of its extent,
    /// which the tier then takes when it leaves.
    pub fn wants_neighbours(&self, block: &[u8]) -> bool {
        admit::wants_neighbours(&self.shared, block)
    }

    /// Frees the entries among `handles`. Leaves in it what the store has to release: its own handles, and
    /// the blocks that those entries were the last to use.
    pub fn release(&self, handles: &mut Vec<Handle>) {
        let entries: Vec<_> = handles.extract_if(.., |handle| is_entry(*handle)).collect();
        for batch in entries.chunks(DISCARD_BATCH) {
            handles.extend(self.release_entries(batch.iter().copied()));
        }
    }

    /// Frees a few `entries`, and returns the blocks that the store has to release.
    pub fn release_entries(&self, entries: impl Iterator<Item = Handle>) -> Vec<Handle> {
        let mut unused = Vec::new();
        let mut state = self.shared.lock();
        for id in entries.filter_map(table::id_of) {
            state.table.remove(id, &mut unused);
        }
        unused
    }

    /// It takes no lock.
    pub fn entries_in_ram(&self) -> usize {
        self.shared.entries_in_ram.load(Relaxed)
    }

    /// Whether it is taking blocks, and would not have the next wait for the spiller.
    pub fn has_room(&self) -> bool {
        self.is_taking() && admit::has_room(&self.shared, &self.shared.lock())
    }

    /// Whether it has lately been taking the blocks that it is offered. It takes no lock.
    pub fn is_taking(&self) -> bool {
        !self.shared.can_spill || self.shared.pays.load(Relaxed)
    }

    /// Gives its free pages back to the system.
    pub fn trim(&self) {
        self.shared.lock().table.trim();
    }

    /// Whether it has no room for copies of blocks that are in plain RAM too.
    pub fn is_cramped(&self) -> bool {
        if self.shared.can_spill {
            return false;
        }
        let state = self.shared.lock();
        state.table.ram() + CRAMPED_BANDS * state.sizing.band() > state.sizing.limit()
    }

    /// Starts to shrink if the budget has. Fails if it is too large and cannot.
    pub fn follow_budget(&self) -> io::Result<()> {
        if self.shared.entries_in_ram.load(Relaxed) == 0 {
            return Ok(());
        }
        let state = self.shared.lock_to_grow();
        if state.table.ram() <= state.sizing.limit() + state.sizing.band() {
            return Ok(());
        }
        if let Some(cause) = &state.failure {
            return Err(io::Error::new(cause.kind(), cause.to_string()));
        }
        drop(state);
        if self.shared.can_spill {
            return Ok(());
        }
        // A store with room for nothing refuses even an empty write, and its error says why.
        self.shared.store.plan_write(&mut []).map(drop)
    }

    /// The caller's reads and writes of the store are timed with this.
    pub fn gauge(&self) -> &Arc<Gauge> {
        &self.shared.gauge
    }

    pub fn figures(&self) -> Figures {
        let shared = &self.shared;
        Figures {
            ram: shared.ram.load(Relaxed) as u64,
            contents: (shared.entries_in_ram.load(Relaxed) * shared.block_size) as u64,
            decompressed: shared.decompressed.load(Relaxed),
            spilled: shared.spilled.load(Relaxed),
        }
    }

    /// As [`Snapshots::lease`](crate::store::Snapshots::lease), for entries and the store's handles alike.
    /// Every other call that needs the table waits until the lease is dropped.
    pub fn lease(&self, handles: &mut dyn Iterator<Item = Handle>) -> io::Result<Lease> {
        fork::lease(&self.shared, handles)
    }

    /// Makes the handles of another tier's lease valid in this tier and its store, which must be unused.
    pub fn inherit(&self, lease: Lease, inheritance: Inheritance) -> io::Result<()> {
        fork::inherit(&self.shared, lease, inheritance)
    }
}

fn start_spiller(shared: Arc<Shared>) -> io::Result<Thread> {
    let queue = shared.store.open_queue()?;
    let cpus = thread::allowed_cpus();
    thread::spawn("pagetide-spill", move || {
        thread::run_on(&cpus);
        thread::never_preempt();
        spill::run(&shared, queue);
    })
}

impl Drop for Tier {
    fn drop(&mut self) {
        self.shared.lock().is_stopped = true;
        self.shared.state.notify();
        if let Some(spiller) = self.spiller.take() {
            let _ = spiller.join();
        }
    }
}
