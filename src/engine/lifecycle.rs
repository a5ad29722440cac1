//! Makes, resizes and drops an area together with its address space.

use std::mem::ManuallyDrop;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, PoisonError};
use std::time::{Duration, Instant};

use super::area::Locked;
use super::limits::{LEAST_RESIDENT_PAGES, size};
use super::{Area, AreaSettings, Claim, MappedFile, Runtime};
use crate::error::{Error, ErrorKind, Result};
use crate::settings::Changes;
use crate::size::format_size;
use crate::sys::fork::GuardedMapping;
use crate::sys::memory::Mapping;
use crate::sys::process::{address_limit, report};
use crate::sys::uffd::Cause;
use crate::table::{EXTENT, Place};

/// A page that the kernel is writing to its swap looks like a pinned one, but not for this long.
const SWAP_OUT_TIME: Duration = Duration::from_secs(2);

/// Owns an area, its addresses, and a share of the threads that serve it.
pub struct Home {
    pub area: Arc<Area>,
    mapping: ManuallyDrop<GuardedMapping>,
    /// Disk set aside for the area.
    reserved: usize,
    _runtime: Arc<Runtime>,
}

impl Home {
    pub fn new(
        runtime: &Arc<Runtime>,
        len: usize,
        settings: AreaSettings,
        file: Option<MappedFile>,
    ) -> Result<Self> {
        let engine = &runtime.engine;
        check(&settings, engine.block_size)?;
        let area = Area::new(engine, settings, file);
        let mapping = area.map(len)?;
        area.commit()?;
        let mut home =
            Self { area, mapping: ManuallyDrop::new(mapping), reserved: 0, _runtime: runtime.clone() };
        home.publish_address();
        home.set_len(len)?;
        Ok(home)
    }

    pub fn address(&self) -> usize {
        self.mapping.range().start
    }

    /// How long the area can become without moving.
    pub fn capacity(&self) -> usize {
        self.mapping.range().len()
    }

    fn publish_address(&self) {
        let mut areas = self.area.engine.areas.write().unwrap_or_else(PoisonError::into_inner);
        areas.remove(&self.area.base.swap(self.address(), Relaxed));
        self.area.capacity.store(self.mapping.range().len(), Relaxed);
        areas.insert(self.address(), self.area.clone());
    }

    fn reserve(&mut self, len: usize) -> Result<()> {
        let (engine, span) = (&self.area.engine, len.next_multiple_of(self.area.page_size));
        // Failing here is an error for the caller. Failing in a fault would end the process.
        if let Some(limit) = address_limit() {
            let others = engine.areas().into_iter().filter(|area| area.id != self.area.id);
            let data = others.map(|area| area.span()).sum::<usize>() + span;
            engine.reserve_frames(data).map_err(|cause| {
                let action =
                    format_args!("cannot reserve address space for a budget of {}", size(engine.budget()));
                let remedy =
                    format_args!("raise `ulimit -v` from {}, or lower the budget", format_size(limit));
                Error::io(action, &cause, remedy)
            })?;
        }
        if engine.reserve_disk && matches!(self.area.changes(), Changes::ToSwap | Changes::ToSwapUntilFlush) {
            if span > self.reserved {
                engine.swap.reserve((span - self.reserved) as u64).map_err(|cause| {
                    let action = format_args!("cannot reserve {} in {:?}", size(span), engine.swap_dir);
                    Error::io(action, &cause, "free some space there, or choose another swap directory")
                })?;
            } else {
                engine.swap.unreserve((self.reserved - span) as u64);
            }
            self.reserved = span;
        }
        Ok(())
    }

    fn set_len(&mut self, len: usize) -> Result<()> {
        self.reserve(len)?;
        self.area.len.store(len.next_multiple_of(self.area.page_size), Relaxed);
        self.area.engine.regulation.request_tick(&self.area.engine);
        Ok(())
    }

    /// Changes the length. The caller discards what is cut off, and has no reference into the area.
    /// If this fails, the address stays too.
    pub fn resize(&mut self, len: usize) -> Result<()> {
        if len > self.capacity() {
            // Room to grow again, if there is address space for it.
            let room = if address_limit().is_some() { len / 8 } else { len };
            let mapping = self.area.map(len.saturating_add(room)).or_else(|_| self.area.map(len))?;
            self.reserve(len)?;
            self.relocate(mapping).inspect_err(|_| drop(self.reserve(self.area.span())))?;
        }
        self.set_len(len)
    }

    /// Moves the mapped pages to new addresses. What is on standby or on disk stays where it is.
    pub(super) fn relocate(&mut self, mapping: GuardedMapping) -> Result<()> {
        let refusal = |holder| {
            let message =
                format!("the region must move to grow, but {holder} has pinned part of it; unpin it first");
            Error::new(ErrorKind::InvalidInput, message)
        };
        let area = self.area.clone();
        if area.lock().table.totals().pinned > 0 {
            return Err(refusal("the program"));
        }
        let mut claims = area.close().claim_all(|place| matches!(place, Place::Mapped));
        let deadline = Instant::now() + SWAP_OUT_TIME;
        let detached = claims.iter_mut().all(|claim| {
            while area.detach(claim) == Err(Cause::Busy) && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(1));
            }
            claim.frame.is_some()
        });
        if detached {
            let old = std::mem::replace(&mut *self.mapping, mapping);
            self.publish_address();
            drop(old);
        }
        claims.iter_mut().filter(|claim| claim.frame.is_some()).for_each(|claim| area.attach(claim));
        let mut state = area.lock();
        claims.into_iter().for_each(|claim| state.table.settle(claim));
        let lost =
            state.table.units_in(0..area.capacity()).filter(|(_, unit)| matches!(unit.place, Place::Lost));
        // At the new address a lost page faults again, and its read gets another try.
        let lost: Vec<_> = lost.filter(|_| detached).map(|(start, _)| start).collect();
        lost.into_iter().for_each(|start| state.table.forget_lost(start));
        state.closed = false;
        if detached { Ok(()) } else { Err(refusal("the kernel")) }
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        let (area, engine) = (&self.area, &self.area.engine);
        let Ok(inside) = engine.enter() else {
            // Everything here is the parent's, and a lock may have been held at the fork.
            return std::mem::forget(area.clone());
        };
        if area.changes() == Changes::ToFile
            && let Err(error) = area.flush(0..area.span(), &inside)
        {
            report(format_args!("changes to a dropped file region are lost: {error}"));
        }
        let mut state = area.close();
        let (totals, mut records) = (state.table.totals(), Vec::new());
        let claims = state.claim_all(|place| !matches!(place, Place::Lost));
        let frames = claims.into_iter().filter_map(|claim| state.table.remove(claim)).collect();
        state.table.take_records(0..area.capacity(), &mut records);
        drop(state);
        engine.areas.write().unwrap_or_else(PoisonError::into_inner).remove(&self.address());
        // SAFETY: the field is not used again.
        unsafe { ManuallyDrop::drop(&mut self.mapping) };
        engine.frames.refund(totals.resident - totals.standby);
        engine.frames.release(frames);
        engine.frames.release_warm();
        engine.swap.release(records);
        engine.swap.unreserve(self.reserved as u64);
        area.uncommit_pin(totals.pinned);
        area.uncommit();
        engine.regulation.request_tick(engine);
    }
}

impl Area {
    /// Address space for `len` bytes, whose faults come to this engine.
    fn map(&self, len: usize) -> Result<GuardedMapping> {
        let failed = |cause| {
            let remedy =
                "ask for less, or raise `ulimit -v`, vm.max_map_count or vm.overcommit_memory's limit";
            Error::io(format_args!("cannot reserve {} of address space", size(len)), &cause, remedy)
        };
        // Whole extents let neighbouring mappings merge, but count against a limit.
        let step = if address_limit().is_some() { self.page_size } else { EXTENT };
        let capacity = len.max(1).checked_next_multiple_of(step).unwrap_or(usize::MAX);
        let mapping = Mapping::new(capacity, EXTENT, self.wants_huge_pages(len)).map_err(failed)?;
        self.engine.uffd.register_region(mapping.range().start, capacity).map_err(failed)?;
        Ok(GuardedMapping::new(mapping))
    }

    /// Stops new claims and waits for the old ones to come back.
    pub(super) fn close(&self) -> Locked<'_> {
        self.lock().closed = true;
        self.lock_when(Duration::MAX, |state| !state.table.has_claims())
    }
}

impl Locked<'_> {
    fn claim_all(&mut self, wanted: impl Fn(&Place<super::frames::Frame>) -> bool) -> Vec<Claim> {
        let units = self.table.units_in(0..usize::MAX).filter(|(_, unit)| wanted(&unit.place));
        let starts: Vec<_> = units.map(|(start, _)| start).collect();
        starts.into_iter().filter_map(|start| self.table.claim(start)).collect()
    }
}

fn check(settings: &AreaSettings, block_size: usize) -> Result<()> {
    let (page, min, max) =
        (settings.page_size.unwrap_or(block_size), settings.min_resident, settings.max_resident);
    let invalid = |message: String| Err(Error::new(ErrorKind::InvalidInput, message));
    if !page.is_power_of_two() || !(block_size..=EXTENT).contains(&page) {
        let (least, most) = (size(block_size), size(EXTENT));
        return invalid(format!(
            "a page size of {page} bytes will not do; give a power of two from {least} to {most}"
        ));
    }
    if min > max {
        return invalid(format!(
            "the resident minimum ({}) is above the maximum ({}); lower it",
            size(min),
            size(max)
        ));
    }
    if max < LEAST_RESIDENT_PAGES * page {
        let least = size(LEAST_RESIDENT_PAGES * page);
        let message = format!("a resident maximum of {} is too small; give at least {least}", size(max));
        return Err(Error::new(ErrorKind::Budget, message));
    }
    crate::control::validate(&settings.pff).or_else(invalid)
}
