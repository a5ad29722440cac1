//! An engine put together from its parts, and what a program can ask of it.

use std::ops::Range;
use std::sync::Arc;

use super::area::Area;
use super::backing::Backing;
use super::client::Client;
use super::dispatch::Dispatcher;
use super::parts::Parts;
use super::registry::Registry;
use super::regulation::Regulation;
use super::requests::{AreaId, Inbox, RangeRequest, Task};
use super::storage::Storage;
use super::write_errors::WriteErrors;
use super::{dirty_bits, discard, pin, range_job, read_ahead};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::mechanism::Mechanisms;
use crate::base::settings::{Advice, Changes, OnWriteError};
use crate::base::size::format_len;
use crate::base::stats::{Counter, Stats};
use crate::base::tuning::URGENT_POLL;
use crate::budget::{Budget, Commitments, Frames, Grant, Watermarks};
use crate::control::{Pff, Replacement};
use crate::store::fingerprint::Fingerprinter;
use crate::store::{Doorbell, Source, Store};
use crate::sys::sched::sleep;
use crate::sys::soft_dirty::SoftDirty;
use crate::sys::thread::Inside;
use crate::table::Intent;
use crate::tier::Tier;
use crate::vm::Backend;

/// What a program chooses for a whole pager.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub budget: usize,
    pub watermarks: Option<(usize, usize)>,
    pub replacement: Replacement,
    pub on_write_error: OnWriteError,
    pub reserve_disk: bool,
}

impl Settings {
    pub fn check(&self, block_size: usize) -> Result<()> {
        Commitments::none(block_size).check(self.budget)?;
        match self.watermarks {
            Some((low, high)) if low > high || high > self.budget / 2 => {
                let [low, high] = [low, high].map(format_len);
                let remedy = "give a low mark up to the high one, and a high one up to half the budget";
                let message = format!("watermarks of {low} and {high} will not do; {remedy}");
                Err(Error::new(ErrorKind::InvalidInput, message))
            }
            _ => Ok(()),
        }
    }
}

/// What an engine stands on: the other side of each seam.
pub struct Platform {
    pub backend: Arc<dyn Backend>,
    pub store: Arc<dyn Store>,
    /// In front of `store`.
    pub tier: Option<Tier>,
    pub grant: Box<dyn Grant>,
    pub client: Arc<dyn Client>,
    pub soft_dirty: Option<SoftDirty>,
    pub mechanisms: Mechanisms,
    pub block_size: usize,
    pub fingerprinter: Fingerprinter,
}

/// An area at one moment, in bytes.
pub struct AreaSample {
    pub id: AreaId,
    pub allowance: usize,
    pub resident: usize,
    pub working_set: usize,
    /// Since the area was made.
    pub loaded: u64,
    pub is_paused: bool,
}

pub struct Engine {
    parts: Parts,
    areas: Registry,
    faults: Dispatcher,
    soft_dirty: Option<SoftDirty>,
    fingerprinter: Fingerprinter,
    reserves_disk: bool,
    process: u32,
}

impl Engine {
    /// The bells are those of the threads that will read ahead and evict.
    pub fn new(
        settings: &Settings,
        platform: Platform,
        reader: Arc<Doorbell>,
        evictor: Arc<Doorbell>,
    ) -> Self {
        let Platform {
            backend,
            store,
            tier,
            grant,
            client,
            soft_dirty,
            mechanisms,
            block_size,
            fingerprinter,
        } = platform;
        let marks = settings.watermarks.map(|(low, high)| Watermarks { low, high });
        let budget = Arc::new(Budget::new(grant, settings.budget, marks, block_size));
        let parts = Parts {
            mechanisms,
            block_size,
            frames: Frames::new(backend.clone(), budget.clone(), mechanisms),
            vm: backend.clone(),
            hearing: backend,
            client,
            storage: Arc::new(Storage::new(tier, store, &budget, block_size)),
            budget,
            token: Default::default(),
            write_errors: WriteErrors::new(settings.on_write_error),
            regulation: Regulation::new(evictor.clone()),
            streams: Default::default(),
            counters: Default::default(),
            waited: Default::default(),
            loads_in_flight: Default::default(),
            read_ahead: Inbox::new(reader.clone()),
            range_jobs: Inbox::new(evictor.clone()),
            changed: Inbox::new(evictor.clone()),
            evictor,
        };
        let areas = Registry::default();
        let faults = Dispatcher::new(reader, parts.evictor.clone());
        let reserves_disk = settings.reserve_disk;
        Self { parts, areas, faults, soft_dirty, fingerprinter, reserves_disk, process: std::process::id() }
    }

    pub fn parts(&self) -> &Parts {
        &self.parts
    }

    pub fn areas(&self) -> &Registry {
        &self.areas
    }

    pub fn faults(&self) -> &Dispatcher {
        &self.faults
    }

    pub fn soft_dirty(&self) -> Option<&SoftDirty> {
        self.soft_dirty.as_ref()
    }

    pub(super) fn reserves_disk(&self) -> bool {
        self.reserves_disk
    }

    pub(super) fn backing(&self, source: Option<(Box<dyn Source>, Changes)>) -> Backing {
        Backing::new(self.parts.storage.clone(), source, self.parts.block_size, self.fingerprinter.clone())
    }

    /// False in a child, whether that has a copy of the memory or runs in it.
    pub fn is_in_own_process(&self) -> bool {
        self.process == std::process::id()
    }

    /// Lets a thread of the program into the engine, for as long as it keeps the guard.
    ///
    /// A forked child is kept out: it has none of the threads, and its descriptors are the parent's.
    pub fn enter(&self) -> Result<Inside> {
        if !self.is_in_own_process() {
            let message = "this pager belongs to the parent process; build a new one after a fork";
            return Err(Error::new(ErrorKind::Forked, message));
        }
        Ok(Inside::enter())
    }

    /// Whether `address` is in one of the areas, and its page has not been lost.
    pub fn can_supply(&self, address: usize) -> bool {
        self.areas.at(address).is_some_and(|(area, offset)| {
            !area.lock(&self.parts).resident.unit_at(offset).is_some_and(|(_, unit)| unit.is_lost())
        })
    }

    /// Changes the budget and waits until it is kept, unless pages cannot be written out.
    pub fn set_budget(&self, bytes: usize) -> Result<()> {
        let Parts { budget, frames, regulation, write_errors, .. } = &self.parts;
        budget.request(bytes)?;
        frames.fit_budget();
        regulation.request_tick();
        while budget.is_exceeded() {
            write_errors.current().map_or(Ok(()), Err)?;
            sleep(URGENT_POLL);
        }
        Ok(())
    }

    /// Of one area, or of all.
    pub fn stats(&self, area: Option<&Arc<Area>>) -> Stats {
        let mut stats = area.map_or(&self.parts.counters, |area| area.counters()).snapshot();
        if area.is_none() {
            self.parts.storage.add_to(&mut stats);
        }
        for area in area.map_or_else(|| self.areas.all(), |area| vec![area.clone()]) {
            self.soft_dirty().inspect(|bits| dirty_bits::collect(&self.parts, &area, bits));
            let state = area.lock(&self.parts);
            let totals = state.resident.totals();
            stats.resident_bytes += totals.resident as u64;
            stats.dirty_bytes += totals.dirty as u64;
            stats.pinned_bytes += totals.pinned as u64;
            stats.allowance_bytes += state.quota.allowance() as u64;
            stats.working_set_bytes += state.feedback.working_set() as u64;
        }
        stats
    }

    /// Every area, in order of id.
    pub fn sample(&self) -> Vec<AreaSample> {
        let sample = |area: &Arc<Area>| {
            let state = area.lock(&self.parts);
            AreaSample {
                id: area.id(),
                allowance: state.quota.allowance(),
                resident: state.resident.totals().resident,
                working_set: state.feedback.working_set(),
                loaded: area.counters().get(Counter::Loaded),
                is_paused: state.is_paused(),
            }
        };
        self.areas.all().iter().map(sample).collect()
    }

    /// Reads the soft-dirty bits of every area, as they are about to be cleared.
    pub fn collect_dirty_bits(&self) {
        if let Some(bits) = self.soft_dirty() {
            self.areas.all().iter().for_each(|area| dirty_bits::collect(&self.parts, area, bits));
        }
    }

    pub fn set_pff(&self, area: &Area, pff: Pff) {
        area.lock(&self.parts).feedback.set_pff(pff);
        self.parts.regulation.request_tick();
    }

    pub fn prefetch(&self, area: &Area, pages: Range<usize>) {
        read_ahead::hint(&self.parts, area, pages, Intent::Read);
    }

    pub fn advise(&self, area: &Area, pages: Range<usize>, advice: Advice) {
        if advice != Advice::DoneWith {
            return area.lock(&self.parts).prefetcher.advise(pages, advice);
        }
        read_ahead::cancel(&self.parts, area, pages.clone());
        self.parts.range_jobs.send(RangeRequest::new(area.id(), Task::Retire, pages));
    }

    pub fn page_out(&self, area: &Area, pages: Range<usize>, inside: &Inside) -> Result<()> {
        read_ahead::cancel(&self.parts, area, pages.clone());
        range_job::run(&self.parts, area, Task::PageOut, pages, inside)
    }

    pub fn flush(&self, area: &Area, range: Range<usize>, inside: &Inside) -> Result<()> {
        range_job::flush(&self.parts, area, range, inside)
    }

    /// The program has no reference to `pages`.
    pub fn discard(&self, area: &Area, pages: Range<usize>) {
        discard::discard(&self.parts, area, pages);
    }

    pub fn pin(&self, area: &Arc<Area>, pages: Range<usize>, inside: &Inside) -> Result<()> {
        pin::pin(&self.parts, &self.faults, area, pages, inside)
    }

    pub fn unpin(&self, area: &Area, pages: Range<usize>) {
        pin::unpin(&self.parts, area, pages);
    }
}
