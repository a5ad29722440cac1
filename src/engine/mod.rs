//! Serves faults, reads ahead and evicts. docs/architecture.md gives the overview.
//!
//! An [`Area`] is the engine's side of a region. Its lock covers its table and is never held while
//! bytes move: whoever moves them holds a claim instead. The locks of [`Frames`], the swap file and
//! the stalled faults may be taken under an area's lock, and never the other way round.
//!
//! The engine uses the standard library's locks, which are bare futexes. Those of `parking_lot` share
//! a table of waiters with the program, which a fork leaves stale and an allocator may page.

mod advice;
mod area;
mod backing;
mod dirty_bits;
mod discard;
mod errand;
mod evictor;
mod fault;
mod fingerprint;
mod frames;
mod handler;
mod lifecycle;
mod limits;
mod load;
mod lull;
mod mapper;
mod mover;
mod observe;
mod pin;
mod polling;
mod read_ahead;
mod reader;
mod reclaim;
mod regulate;
mod runtime;
#[cfg(feature = "internals")]
pub mod snapshot;
mod stall;
mod trouble;
mod watchdog;
mod write_back;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock, Weak};

use crossbeam_queue::SegQueue;
use swapfile::{Doorbell, SwapFile};

pub use area::{Area, AreaSettings};
pub use backing::MappedFile;
use frames::Frames;
pub use lifecycle::Home;
pub use observe::FaultLog;
pub use runtime::{Runtime, Settings};

use crate::control::Replacement;
use crate::error::{Error, ErrorKind, Result};
use crate::mechanism::{Mechanism, Mechanisms};
use crate::stats::{Counters, Stats};
use crate::sys::memory;
use crate::sys::soft_dirty::SoftDirty;
use crate::sys::thread::Inside;
use crate::sys::uffd::Uffd;

type Claim = crate::table::Claim<frames::Frame>;

const MILLISECOND: u64 = 1_000_000;

/// What one pager's threads and areas share.
pub struct Engine {
    pub mechanisms: Mechanisms,
    pub disabled: Mechanisms,
    /// The smallest page, and the size of a swap slot.
    pub block_size: usize,
    pub swap_dir: PathBuf,
    pub injector: Option<swapfile::Injector>,
    pub fault_tap: observe::FaultTap,
    process: u32,
    uffd: Arc<Uffd>,
    /// `None` without `PageMove`.
    mover: Option<mover::Mover>,
    /// Held for writing while page tables are carried off, and for reading while pages move to a frame.
    /// The kernel would have the one wait for the other, and the watchdog wait for that.
    remapping: RwLock<()>,
    /// Whether KSM was on for the process before any area was mapped.
    began_merging: bool,
    has_met_merging: AtomicBool,
    swap: SwapFile,
    reserve_disk: bool,
    replacement: Replacement,
    fingerprinter: fingerprint::Fingerprinter,
    soft_dirty: Option<SoftDirty>,
    frames: Frames,
    commitments: Mutex<limits::Commitments>,
    /// By address.
    areas: RwLock<BTreeMap<usize, Arc<Area>>>,
    counters: Counters,
    stalls: stall::Stalls,
    trouble: trouble::Trouble,
    regulation: regulate::Regulation,
    active_streams: read_ahead::ActiveStreams,
    loads_in_flight: AtomicUsize,
    polling: polling::Polling,

    reader: Arc<Doorbell>,
    loads: SegQueue<load::Load>,
    wishes: SegQueue<read_ahead::Wish>,
    /// The reader has wishes that wait for memory.
    reader_blocked: AtomicBool,

    evictor: Arc<Doorbell>,
    errands: SegQueue<errand::Errand>,
    /// Areas that are near their own limit.
    crowded: SegQueue<Weak<Area>>,
    /// Areas that have begun to await a lull.
    lulls: SegQueue<Weak<Area>>,
}

impl Engine {
    /// Lets a thread of the program into the engine, for as long as it keeps the guard.
    ///
    /// A forked child is kept out: it has none of the threads, and its descriptors are the parent's.
    pub fn enter(&self) -> Result<Inside> {
        if self.process != std::process::id() {
            let message = "this pager belongs to the parent process; build a new one after a fork";
            return Err(Error::new(ErrorKind::Forked, message));
        }
        Ok(Inside::enter())
    }

    fn uses(&self, mechanism: Mechanism) -> bool {
        self.mechanisms.contains(mechanism)
    }

    fn mover(&self) -> Option<&mover::Mover> {
        self.mover.as_ref().filter(|mover| mover.is_usable())
    }

    /// Whether the program has turned KSM on over our mappings, so that write protection proves nothing.
    fn may_have_merged(&self) -> bool {
        if !self.began_merging && memory::merges_everything() {
            self.has_met_merging.store(true, Relaxed);
        }
        self.has_met_merging.load(Relaxed)
    }

    /// The area that `address` lies in, and the offset of its page there.
    fn area_at(&self, address: usize) -> Option<(Arc<Area>, usize)> {
        let areas = self.areas.read().unwrap_or_else(PoisonError::into_inner);
        let (&base, area) = areas.range(..=address).next_back()?;
        let offset = address - base;
        (offset < area.capacity()).then(|| (area.clone(), offset - offset % area.page_size))
    }

    fn areas(&self) -> Vec<Arc<Area>> {
        self.areas.read().unwrap_or_else(PoisonError::into_inner).values().cloned().collect()
    }

    pub fn stats(&self) -> Stats {
        let mut stats = self.counters.snapshot();
        self.areas().iter().for_each(|area| area.add_sizes(&mut stats));
        stats
    }

    #[cfg(feature = "internals")]
    pub fn holdings(&self) -> (usize, u64) {
        (self.frames.in_use(), self.swap.stored_bytes())
    }

    /// Why pages cannot be written out at the moment, if they cannot.
    pub fn write_error(&self) -> Option<Error> {
        self.trouble.current()
    }
}

/// A panic under a lock ends the process or never left the data half changed, so poison means nothing.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
