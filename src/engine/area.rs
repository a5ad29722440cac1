//! The engine's side of a region, and the lock on its state.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use super::advice::AdviceMap;
use super::backing::MappedFile;
use super::frames::Frame;
use super::regulate::Regulated;
use super::{Engine, lock};
use crate::control::Pff;
use crate::error::Error;
use crate::mechanism::Mechanism;
use crate::policy::Policy;
use crate::settings::Changes;
use crate::stats::{Counter, Counters, Stats};
use crate::streams::Streams;
use crate::sys::process::{die, now};
use crate::table::Table;

/// What a program chooses for one region.
pub struct AreaSettings {
    pub min_resident: usize,
    pub max_resident: usize,
    /// `None` lets pages merge into whole extents.
    pub page_size: Option<usize>,
    pub policy: Box<dyn Policy>,
    pub priority: i32,
    pub pff: Pff,
    pub drop_behind: bool,
}

pub struct Area {
    pub engine: Arc<Engine>,
    pub id: u64,
    pub page_size: usize,
    pub file: Option<MappedFile>,
    pub(super) this: Weak<Area>,
    pub(super) merges: bool,
    pub(super) drop_behind: bool,
    pub(super) min_resident: usize,
    pub(super) max_resident: usize,
    pub(super) priority: i32,
    /// The mapping, and how much of it is in use. They change only while the area is closed.
    pub(super) base: AtomicUsize,
    pub(super) capacity: AtomicUsize,
    pub(super) len: AtomicUsize,
    pub(super) gauges: Gauges,
    pub(super) counters: Counters,
    state: Mutex<State>,
    changed: Condvar,
}

/// Copies of a few figures, so that the evictor can compare areas without locking each.
#[derive(Default)]
pub(super) struct Gauges {
    /// Resident bytes that are not on their way out.
    pub staying: AtomicUsize,
    pub pinned: AtomicUsize,
    pub allowance: AtomicUsize,
    pub oldest_stamp: AtomicU64,
    /// A write has failed, and the next is not to be tried before this time.
    pub no_writes_until: AtomicU64,
}

pub(super) struct State {
    pub table: Table<Frame>,
    pub streams: Streams,
    pub advice: AdviceMap,
    /// The last few ranges that the program gave up, and when. Older wishes and faults there are void.
    pub given_up: VecDeque<(Range<usize>, u64)>,
    pub regulated: Regulated,
    /// Nothing new may be claimed: the area is being moved or dropped.
    pub closed: bool,
    /// Resident bytes that will be gone once their writes finish.
    pub leaving: usize,
    /// The largest load that the area's own limit has refused.
    pub shortage: usize,
    /// The evictor knows that the area is near its own limit.
    pub crowded: bool,
    pub write_back_scheduled: bool,
    pub awaits_lull: bool,
    /// Rises as pages loaded for reading are then written to, and falls as they are not.
    pub write_score: u8,
    pub read_misses: u32,
    /// Why the last page was lost.
    pub lost: Option<Error>,
    sleepers: usize,
    counted_units: usize,
}

impl Area {
    pub(super) fn new(engine: &Arc<Engine>, settings: AreaSettings, file: Option<MappedFile>) -> Arc<Self> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let page_size = settings.page_size.unwrap_or(engine.block_size);
        let mut table = Table::new(page_size, engine.block_size, settings.policy);
        table.set_capacity(settings.max_resident.min(engine.frames.budget()));
        let state = State {
            table,
            streams: Streams::new(page_size),
            advice: AdviceMap::default(),
            given_up: VecDeque::new(),
            regulated: Regulated::new(settings.pff),
            closed: false,
            leaving: 0,
            shortage: 0,
            crowded: false,
            write_back_scheduled: false,
            awaits_lull: false,
            write_score: 0,
            read_misses: 0,
            lost: None,
            sleepers: 0,
            counted_units: 0,
        };
        Arc::new_cyclic(|this| Self {
            engine: engine.clone(),
            id: LAST_ID.fetch_add(1, Relaxed) + 1,
            page_size,
            file,
            this: this.clone(),
            merges: settings.page_size.is_none(),
            drop_behind: settings.drop_behind,
            min_resident: settings.min_resident,
            max_resident: settings.max_resident,
            priority: settings.priority,
            base: 0.into(),
            capacity: 0.into(),
            len: 0.into(),
            gauges: Gauges::default(),
            counters: Counters::default(),
            state: Mutex::new(state),
            changed: Condvar::new(),
        })
    }

    pub(super) fn address(&self, offset: usize) -> usize {
        self.base.load(Relaxed) + offset
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity.load(Relaxed)
    }

    /// The bytes in use, rounded up to whole pages.
    pub fn span(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub fn changes(&self) -> Changes {
        self.file.as_ref().map_or(Changes::ToSwap, |file| file.changes)
    }

    /// Whether clean pages are write-protected. A file's write-back cannot rest on soft-dirty hints.
    pub(super) fn protects(&self) -> bool {
        self.file.is_some() || !self.engine.uses(Mechanism::SoftDirty)
    }

    pub(super) fn count(&self, counter: Counter, amount: usize) {
        if amount > 0 {
            self.counters.add(counter, amount);
            self.engine.counters.add(counter, amount);
        }
    }

    pub fn stats(&self) -> Stats {
        let mut stats = self.counters.snapshot();
        self.add_sizes(&mut stats);
        stats
    }

    pub(super) fn add_sizes(&self, stats: &mut Stats) {
        self.collect_dirty_bits();
        let state = self.lock();
        let totals = state.table.totals();
        stats.resident_bytes += totals.resident as u64;
        stats.dirty_bytes += totals.dirty as u64;
        stats.pinned_bytes += totals.pinned as u64;
        stats.allowance_bytes += self.gauges.allowance.load(Relaxed) as u64;
        stats.working_set_bytes += state.regulated.working_set as u64;
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        let mut state = lock(&self.state);
        state.table.set_time(now());
        Locked { area: self, state: Some(state), was_panicking: std::thread::panicking() }
    }

    /// Locks the state once `ready` holds for it, or after `patience`.
    pub(super) fn lock_when(&self, patience: Duration, ready: impl Fn(&State) -> bool) -> Locked<'_> {
        let mut state = lock(&self.state);
        state.sleepers += 1;
        let waited = self.changed.wait_timeout_while(state, patience, |state| !ready(state));
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.sleepers -= 1;
        state.table.set_time(now());
        Locked { area: self, state: Some(state), was_panicking: std::thread::panicking() }
    }

    fn publish(&self, state: &mut State) {
        let (totals, units) = (state.table.totals(), state.table.unit_count());
        self.gauges.staying.store(totals.resident - state.leaving, Relaxed);
        self.gauges.pinned.store(totals.pinned, Relaxed);
        self.gauges.oldest_stamp.store(state.table.oldest_stamp(), Relaxed);
        if units != state.counted_units {
            self.engine.frames.count_units(std::mem::replace(&mut state.counted_units, units), units);
        }
        let (used, wasted) = state.table.take_read_ahead();
        self.count(Counter::ReadAheadUsed, used);
        self.count(Counter::ReadAheadWasted, wasted);
        if self.changes() == Changes::ToFile && totals.dirty > totals.pinned {
            self.schedule_write_back(state);
        }
    }
}

/// An area's state. Unlocking wakes every fault whose unit has settled, so none can be forgotten.
pub(super) struct Locked<'a> {
    area: &'a Area,
    state: Option<MutexGuard<'a, State>>,
    /// The program was unwinding already, and is dropping its region on the way.
    was_panicking: bool,
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        self.state.as_ref().expect("it is taken only on drop")
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        self.state.as_mut().expect("it is taken only on drop")
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let (area, Some(mut state)) = (self.area, self.state.take()) else { return };
        if std::thread::panicking() && !self.was_panicking {
            die("a panic left a region's page table half changed");
        }
        area.publish(&mut state);
        let (woken, has_sleepers) = (state.table.take_woken(), state.sleepers > 0);
        // A woken thread may take this CPU at once, so the lock must be free by then.
        drop(state);
        if has_sleepers {
            area.changed.notify_all();
        }
        for waiter in woken {
            let time = now();
            area.engine.stalls.note_woken(area, waiter.offset, time);
            let latency = time.saturating_sub(waiter.since);
            area.counters.add_latency(latency);
            area.engine.counters.add_latency(latency);
            let woke = area.engine.uffd.wake(area.address(waiter.offset), area.page_size);
            woke.unwrap_or_else(|error| die(format_args!("cannot wake a faulting thread: {error}")));
        }
    }
}
