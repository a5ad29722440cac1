//! The tier as a [`Store`].

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::gauge::Gauge;
use super::shared::{Shared, State, id_of};
use super::table::Table;
use super::{admit, recall, spill};
use crate::base::tuning::DISCARD_BATCH;
use crate::base::tuning::tier::CRAMPED_BANDS;
use crate::store::{Block, Handle, Queue, Ram, Request, Store, Tier, TierFigures};
use crate::sys::sched::{Monitor, Thread};
use crate::sys::thread;

pub struct Compressed {
    shared: Arc<Shared>,
    spiller: Option<Thread>,
}

impl Compressed {
    /// Unless it `can_spill`, it takes every block that it has room for.
    pub fn start(next: Arc<dyn Store>, can_spill: bool, block_size: usize) -> io::Result<Self> {
        let (budget, ram, in_ram, decompressed, spilled) = Default::default();
        let (gauge, state) =
            (Arc::new(Gauge::new()), Monitor::new(Some(State::new(Table::new(block_size), block_size))));
        let shared = Arc::new(Shared {
            next,
            can_spill,
            block_size,
            gauge,
            budget,
            state,
            ram,
            in_ram,
            decompressed,
            spilled,
        });
        let start = || {
            let (queue, shared, cpus) = (shared.next.open_queue()?, shared.clone(), thread::allowed_cpus());
            thread::spawn("pagetide-spill", move || {
                thread::run_on(&cpus);
                thread::never_preempt();
                spill::run(&shared, queue);
            })
        };
        Ok(Self { spiller: can_spill.then(start).transpose()?, shared })
    }
}

impl Drop for Compressed {
    fn drop(&mut self) {
        self.shared.lock().is_stopped = true;
        self.shared.state.notify();
        let _ = self.spiller.take().map(Thread::join);
    }
}

impl Store for Compressed {
    fn name(&self) -> &str {
        self.shared.next.name()
    }

    fn remedy(&self, is_full: bool) -> &str {
        self.shared.next.remedy(is_full)
    }

    fn runs_anywhere(&self) -> bool {
        self.shared.next.runs_anywhere()
    }

    fn open_queue(&self) -> io::Result<Box<dyn Queue>> {
        self.shared.next.open_queue()
    }

    fn plan_write(&self, blocks: &mut [Block<'_>]) -> io::Result<Vec<Request>> {
        admit::plan_write(&self.shared, blocks)
    }

    fn plan_read(&self, handles: &[Option<Handle>], address: usize) -> Vec<Request> {
        recall::plan_read(&self.shared, handles, address)
    }

    fn verify(&self, handle: Handle, block: &[u8]) -> io::Result<()> {
        if handle.is_tiered() { Ok(()) } else { self.shared.next.verify(handle, block) }
    }

    fn release(&self, mut handles: Vec<Handle>) {
        let ids: Vec<_> = handles.extract_if(.., |handle| handle.is_tiered()).filter_map(id_of).collect();
        for some in ids.chunks(DISCARD_BATCH) {
            let mut state = self.shared.lock();
            some.iter().for_each(|&id| state.table.remove(id, &mut handles));
        }
        self.shared.next.release(handles);
    }

    fn trim(&self) {
        self.shared.lock().table.trim();
        self.shared.next.trim();
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.shared.next.reserve(bytes)
    }

    fn unreserve(&self, bytes: u64) {
        self.shared.next.unreserve(bytes);
    }

    fn stored_bytes(&self) -> u64 {
        self.shared.next.stored_bytes()
    }

    fn tier(&self) -> Option<&dyn Tier> {
        Some(self)
    }

    fn snapshots(&self) -> Option<&dyn crate::store::Snapshots> {
        Some(&self.shared)
    }
}

impl Tier for Compressed {
    fn charge_to(&self, budget: Arc<dyn Ram>) {
        self.shared.budget.get_or_init(|| budget);
    }

    fn note_leaving(&self, blocks: &[(u64, Handle)]) -> Vec<u64> {
        admit::note_leaving(&self.shared, blocks)
    }

    fn keep(&self, blocks: &mut [Block<'_>]) {
        admit::keep(&self.shared, blocks);
    }

    fn wants_neighbours(&self, block: &[u8]) -> bool {
        admit::wants_neighbours(&self.shared, block)
    }

    fn is_cramped(&self) -> bool {
        let is_near_limit =
            |state: &State| state.table.ram() + CRAMPED_BANDS * state.sizing.band() > state.sizing.limit();
        !self.shared.can_spill && is_near_limit(&self.shared.lock())
    }

    fn follow_budget(&self) -> io::Result<()> {
        if self.shared.in_ram.load(Relaxed) == 0 {
            return Ok(());
        }
        let state = self.shared.lock_to_grow();
        match &state.failure {
            _ if state.table.ram() <= state.sizing.limit() + state.sizing.band() => Ok(()),
            Some(cause) => Err(io::Error::new(cause.kind(), cause.to_string())),
            None if self.shared.can_spill => Ok(()),
            None => self.shared.next.plan_write(&mut []).map(drop),
        }
    }

    fn figures(&self) -> TierFigures {
        let Shared { ram, in_ram, decompressed, spilled, block_size, .. } = &*self.shared;
        TierFigures {
            ram: ram.load(Relaxed) as u64,
            held: (in_ram.load(Relaxed) * block_size) as u64,
            decompressed: decompressed.load(Relaxed),
            spilled: spilled.load(Relaxed),
        }
    }
}
