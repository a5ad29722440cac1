//! The engine's side of a region, and the lock on its state.

use std::ops::{Deref, DerefMut, Range};
use std::time::Duration;

use super::backing::Backing;
use super::feedback::Feedback;
use super::mapper::Mapper;
use super::parts::Parts;
use super::placement::Placement;
use super::requests::{AreaId, RangeRequest, Task};
use crate::base::EXTENT;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mechanism::Mechanism;
use crate::base::settings::Changes;
use crate::base::size::format_len;
use crate::base::stats::{Counter, Counters};
use crate::base::tuning::{LOOSE_BATCH, MOST_LOOSE_MERGED, WORKING_UNITS, WRITE_BACK_DELAY};
use crate::budget::{Frame, Quota, Residency};
use crate::control::{self, Pff};
use crate::evict::{Replacer, ResidentSet, Standing};
use crate::policy::Policy;
use crate::prefetch::{Outlook, Prefetcher};
use crate::sys::lock::{Monitor, MutexGuard};
use crate::sys::lock_order::AREA;
use crate::sys::process::{address_limit, die};
use crate::sys::sched::{Brief, now};
use crate::table::Handles;
use crate::tier::Tier;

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
    /// Much of it may never be used, so its length does not show that it will not fit.
    pub is_oversized: bool,
    /// Changed pages get no unit, and the policy does not hear of them. Only a sparse area may have this.
    pub keeps_loose_pages: bool,
}

impl Default for AreaSettings {
    fn default() -> Self {
        Self {
            min_resident: 0,
            max_resident: usize::MAX,
            page_size: None,
            policy: crate::policy::by_name("clock-dirty").expect("it is built in"),
            priority: 0,
            pff: Pff::new(),
            drop_behind: true,
            is_oversized: false,
            keeps_loose_pages: false,
        }
    }
}

pub struct Area {
    id: AreaId,
    page_size: usize,
    merges: bool,
    /// Each size of frame takes addresses of its own, which a limit on those leaves no room for.
    has_sizes: bool,
    is_oversized: bool,
    keeps_loose_pages: bool,
    priority: i32,
    backing: Backing,
    placement: Placement,
    counters: Counters,
    state: Monitor<State, AREA>,
}

/// What an area's lock covers. Whoever moves bytes holds a claim instead.
pub struct State {
    pub resident: ResidentSet<Frame>,
    pub handles: Handles,
    pub replacer: Replacer,
    pub prefetcher: Prefetcher,
    pub quota: Quota,
    pub feedback: Feedback,
    /// Nothing new may be claimed: the area is being moved, forked or dropped.
    pub is_closed: bool,
    /// A write has failed, and the next is not to be tried before this time.
    pub no_writes_until: u64,
    /// Why the last page was lost.
    pub lost: Option<Error>,
    told: Told,
}

/// What the rest of the pager has been told of the state.
#[derive(Default)]
struct Told {
    units: usize,
    extents: usize,
    of_change: bool,
    of_pressure: bool,
    to_write_back: bool,
}

impl Area {
    pub(super) fn new(parts: &Parts, id: AreaId, settings: AreaSettings, backing: Backing) -> Result<Self> {
        let AreaSettings { min_resident, max_resident, policy, priority, pff, drop_behind, .. } = settings;
        let page_size = settings.page_size.unwrap_or(parts.block_size);
        let merges = settings.page_size.is_none();
        let invalid = |message| Error::new(ErrorKind::InvalidInput, message);
        if !page_size.is_power_of_two() || !(parts.block_size..=EXTENT).contains(&page_size) {
            let [least, most] = [parts.block_size, EXTENT].map(format_len);
            let remedy = format!("give a power of two from {least} to {most}");
            return Err(invalid(format!("a page size of {page_size} bytes will not do; {remedy}")));
        }
        let quota = Quota::new(page_size, min_resident, max_resident)?;
        control::validate(&pff).map_err(invalid)?;
        let has_huge_pages = parts.mechanisms.contains(Mechanism::HugePages);
        let keeps_loose_pages = settings.keeps_loose_pages;
        let capacity = max_resident.min(parts.budget.size());
        let state = Monitor::new(State {
            resident: ResidentSet::new(page_size, policy, capacity, keeps_loose_pages),
            handles: Handles::new(parts.block_size),
            replacer: Replacer::new(drop_behind, has_huge_pages),
            prefetcher: Prefetcher::new(page_size, merges),
            quota,
            feedback: Feedback::new(parts.block_size, pff),
            is_closed: false,
            no_writes_until: 0,
            lost: None,
            told: Told::default(),
        });
        let has_sizes = address_limit().is_none();
        let is_oversized = settings.is_oversized;
        Ok(Self {
            id,
            page_size,
            merges,
            has_sizes,
            is_oversized,
            keeps_loose_pages,
            priority,
            backing,
            placement: Default::default(),
            counters: Default::default(),
            state,
        })
    }

    pub fn id(&self) -> AreaId {
        self.id
    }

    pub fn page_size(&self) -> usize {
        self.page_size
    }

    /// The bytes in use, rounded up to whole pages.
    pub fn span(&self) -> usize {
        self.placement.span()
    }

    pub fn backing(&self) -> &Backing {
        &self.backing
    }

    pub(super) fn keeps_loose_pages(&self) -> bool {
        self.keeps_loose_pages
    }

    pub(super) fn priority(&self) -> i32 {
        self.priority
    }

    pub(super) fn placement(&self) -> &Placement {
        &self.placement
    }

    pub(super) fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Whether its pages may merge into whole extents, given `room` bytes of memory.
    pub(super) fn allows_whole(&self, room: usize) -> bool {
        self.merges && room >= WORKING_UNITS * EXTENT
    }

    /// Whether a mapping of `len` bytes for it should have huge pages.
    pub(super) fn wants_huge_pages(&self, parts: &Parts, len: usize) -> bool {
        let has_extents = len >= EXTENT && (self.merges || self.page_size == EXTENT);
        has_extents && parts.mechanisms.contains(Mechanism::HugePages)
    }

    pub(super) fn mapper<'a>(&'a self, parts: &'a Parts) -> Mapper<'a> {
        Mapper::new(parts, &self.backing, &self.placement)
    }

    pub(super) fn count(&self, parts: &Parts, counter: Counter, amount: usize) {
        if amount > 0 {
            self.counters.add(counter, amount);
            parts.counters.add(counter, amount);
        }
    }

    pub(super) fn lock<'a>(&'a self, parts: &'a Parts) -> Locked<'a> {
        Locked::new(parts, self, self.state.lock())
    }

    /// As `lock`, for a thread that lacks the pager's descriptors. Unlocking then does not wake the evictor. Nor can it
    /// wake a fault that a userfaultfd has, so the caller must give back no claim that such a one waits for.
    pub(super) fn lock_quietly<'a>(&'a self, parts: &'a Parts) -> Locked<'a> {
        let mut state = self.lock(parts);
        state.is_quiet = true;
        state
    }

    /// Locks the state once `ready` is true of it, or after `patience`.
    pub(super) fn lock_when<'a>(
        &'a self,
        parts: &'a Parts,
        patience: Duration,
        ready: impl Fn(&State) -> bool,
    ) -> Locked<'a> {
        Locked::new(parts, self, self.state.lock_when(patience, ready))
    }

    /// Stops new claims and waits for the old ones to come back.
    pub(super) fn close<'a>(&'a self, parts: &'a Parts) -> Locked<'a> {
        self.lock(parts).is_closed = true;
        self.lock_when(parts, Duration::MAX, |state| !state.resident.has_claims())
    }

    /// For the evictor, who will be told of the next change. Says too whether the quota is pressed.
    pub(super) fn take_standing(&self, parts: &Parts) -> (Standing, bool) {
        let mut state = self.state.lock();
        state.told.of_change = false;
        (self.standing(parts, &state), state.quota.is_pressed())
    }

    pub(super) fn standing(&self, parts: &Parts, state: &State) -> Standing {
        let residency = self.residency(parts, state);
        let may_have_extents = residency.len >= EXTENT && self.allows_whole(parts.budget.size());
        Standing {
            priority: self.priority,
            last_use: state.replacer.next_victims_last_use(&state.resident),
            excess: state.quota.excess(residency),
            surplus: state.quota.surplus(may_have_extents, residency),
            is_empty: residency.resident == residency.pinned,
        }
    }

    fn residency(&self, parts: &Parts, state: &State) -> Residency {
        let totals = state.resident.totals();
        let high_mark = parts.budget.marks().high;
        let len = parts.client.paged_bytes(self.span());
        Residency { len, resident: totals.resident, pinned: totals.pinned, high_mark }
    }
}

/// An area's state. Unlocking wakes every fault whose unit has settled and tells the rest of the pager what
/// has changed, so no path can forget to.
pub struct Locked<'a> {
    parts: &'a Parts,
    area: &'a Area,
    state: Option<(MutexGuard<'a, State, AREA>, Brief)>,
    calls_evictor: bool,
    /// See [`Area::lock_quietly`].
    is_quiet: bool,
    /// The program was unwinding already, and is dropping its region on the way.
    was_panicking: bool,
}

impl<'a> Locked<'a> {
    fn new(parts: &'a Parts, area: &'a Area, mut state: MutexGuard<'a, State, AREA>) -> Self {
        state.resident.set_time(now());
        let state = Some((state, Brief::begin()));
        let was_panicking = std::thread::panicking();
        Self { parts, area, state, calls_evictor: false, is_quiet: false, was_panicking }
    }

    pub fn residency(&self) -> Residency {
        self.area.residency(self.parts, self)
    }

    /// What the controller takes the area to have.
    pub fn accounted_bytes(&self) -> usize {
        let residency = self.residency();
        residency.resident + self.quota.slack(residency)
    }

    pub fn outlook(&self) -> Outlook {
        let residency = self.residency();
        let (shared, is_tight) = self.parts.budget.outlook();
        let room = shared.min(self.quota.room(residency));
        Outlook {
            len: residency.len,
            span: self.area.span(),
            room,
            allowance: self.quota.allowance(),
            is_tight: is_tight || self.quota.is_pressed(),
            allows_whole: self.area.allows_whole(room),
            allows_sizes: self.area.has_sizes && self.area.allows_whole(room) && residency.len >= EXTENT,
            streamed: self.parts.streams.read(),
        }
    }

    /// Whether the area is known to need more than `room`.
    pub fn will_overflow(&self, room: usize) -> bool {
        self.residency().len > room && !(self.area.is_oversized && self.handles.is_empty())
    }

    /// Whether nothing but its units keeps `extent` from being one unit.
    pub fn may_span(&self, extent: &Range<usize>) -> bool {
        let client = &self.parts.client;
        // Merging would unmap the pages that are there, which a pin forbids.
        let has_pages = self.resident.extent_at(extent.start).resident > 0;
        let is_pinned = || client.is_pinned(&self.area.placement.addresses(extent.clone()));
        let loose: usize = self.resident.loose().runs(extent.clone()).map(|run| run.len()).sum();
        client.pages_all(extent) && loose <= MOST_LOOSE_MERGED && !(has_pages && is_pinned())
    }

    /// The most that a unit which is made of loose pages may have, if it is to be detached.
    pub fn largest_block(&self) -> usize {
        let outlook = self.outlook();
        let tier = self.parts.storage.tier();
        match () {
            () if !outlook.allows_sizes => self.area.page_size,
            // A disk takes a whole extent faster than its parts.
            () if !tier.is_some_and(Tier::is_taking) => EXTENT,
            () => LOOSE_BATCH,
        }
    }

    pub fn is_paused(&self) -> bool {
        self.feedback.is_paused(self.resident.now())
    }

    /// Wakes the evictor on unlocking.
    pub fn call_evictor(&mut self) {
        self.calls_evictor = true;
    }

    /// The next change to a read-write file region needs a write-back of its own.
    pub fn end_write_back(&mut self) {
        self.told.to_write_back = false;
    }

    fn publish(parts: &Parts, area: &Area, state: &mut State) {
        let units = state.resident.unit_count();
        let extents = state.resident.extent_count();
        let told = &mut state.told;
        if extents != told.extents {
            parts.budget.count_extents(std::mem::replace(&mut told.extents, extents), extents);
        }
        if units != told.units {
            parts.budget.count_units(std::mem::replace(&mut told.units, units), units);
        }
        let (used, wasted) = state.resident.take_read_ahead();
        area.count(parts, Counter::ReadAheadUsed, used);
        area.count(parts, Counter::ReadAheadWasted, wasted);
        if !std::mem::replace(&mut told.of_change, true) {
            // The evictor would take it for one that has gone, never ask to be told again, and never evict from it.
            debug_assert!(area.placement.capacity() > 0, "an area is locked before it is in the registry");
            parts.changed.leave(area.id);
        }
    }

    /// Returns whether there is new work for which the evictor must be woken.
    fn announce_work(parts: &Parts, area: &Area, state: &mut State) -> bool {
        let totals = state.resident.totals();
        let told = &mut state.told;
        let is_pressed = state.quota.is_pressed();
        let is_newly_pressed = !std::mem::replace(&mut told.of_pressure, is_pressed) && is_pressed;
        let has_changes = area.backing.changes() == Changes::ToFile && totals.dirty > totals.pinned;
        let writes_back =
            has_changes && !state.is_closed && !std::mem::replace(&mut told.to_write_back, true);
        if writes_back {
            let request = RangeRequest::new(area.id, Task::WriteBack, 0..area.span());
            parts.range_jobs.leave(RangeRequest { not_before: now() + WRITE_BACK_DELAY, ..request });
        }
        is_newly_pressed || writes_back
    }
}

impl Deref for Locked<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state.as_ref().expect("it is taken only on drop").0
    }
}

impl DerefMut for Locked<'_> {
    fn deref_mut(&mut self) -> &mut State {
        &mut self.state.as_mut().expect("it is taken only on drop").0
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let Self { parts, area, .. } = *self;
        let Some((mut state, brief)) = self.state.take() else { return };
        if std::thread::panicking() && !self.was_panicking {
            die("a panic left a region's page table half changed");
        }
        Self::publish(parts, area, &mut state);
        let woken = state.resident.take_woken();
        if self.is_quiet && !woken.is_empty() && !parts.mechanisms.contains(Mechanism::SignalFaults) {
            die("a thread that cannot wake a fault has given back the claim that it waits for");
        }
        let calls_evictor =
            !self.is_quiet && (Self::announce_work(parts, area, &mut state) || self.calls_evictor);
        let base = area.placement.address(0);
        // A woken thread may take this CPU at once, so the lock must be free by then.
        drop((state, brief));
        area.state.notify();
        if calls_evictor {
            parts.evictor.ring();
        }
        for waiter in woken {
            let time = now();
            parts.token.note_woken((area.id, waiter.offset), time);
            let latency = time.saturating_sub(waiter.since);
            area.counters.add_latency(latency);
            parts.counters.add_latency(latency);
            parts.waited.add(waiter.since..time);
            parts.hearing.wake(base + waiter.offset..base + waiter.offset + area.page_size);
        }
    }
}
