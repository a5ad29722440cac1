//! Makes, resizes and drops an area together with its address space.

use std::io;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::time::Duration;

use super::area::{Area, AreaSettings};
use super::requests::AreaId;
use super::whole::Engine;
use crate::base::EXTENT;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::settings::Changes;
use crate::base::size::{format_len, format_size};
use crate::base::tuning::SWAP_OUT_TIME;
use crate::store::Source;
use crate::sys::fork::GuardedMapping;
use crate::sys::process::{address_limit, report};
use crate::sys::sched::{now, sleep};
use crate::table::Unit;
use crate::vm::{Cause, Mapping, Role};

/// The engine's threads must outlive it.
pub struct OwnedArea {
    engine: Arc<Engine>,
    area: Arc<Area>,
    mapping: ManuallyDrop<GuardedMapping>,
    /// Room set aside in the store.
    reserved: usize,
}

/// Addresses whose faults come to an engine, and whether they have huge pages.
type Opened = (GuardedMapping, bool);

/// Takes new addresses into use for `len` bytes of an area.
fn open(engine: &Engine, area: &Area, mapping: Mapping, len: usize) -> io::Result<Opened> {
    let huge = area.wants_huge_pages(engine.parts(), len);
    // SAFETY: we own the mapping, and nobody knows of it yet.
    unsafe { engine.parts().vm.open(mapping.range(), Role::Region, huge) }?;
    Ok((GuardedMapping::new(mapping), huge))
}

fn map(engine: &Engine, area: &Area, len: usize) -> Result<Opened> {
    // Whole extents let neighbouring mappings merge, but count against a limit.
    let step = if address_limit().is_some() { area.page_size() } else { EXTENT };
    let capacity = len.max(1).checked_next_multiple_of(step).unwrap_or(usize::MAX);
    engine.parts().vm.reserve(capacity).and_then(|mapping| open(engine, area, mapping, len)).map_err(
        |cause| {
            let remedy =
                "ask for less, or raise `ulimit -v`, vm.max_map_count or vm.overcommit_memory's limit";
            Error::io(format_args!("cannot reserve {} of address space", format_len(len)), &cause, remedy)
        },
    )
}

impl OwnedArea {
    pub fn new(
        engine: &Arc<Engine>,
        id: AreaId,
        len: usize,
        settings: AreaSettings,
        source: Option<(Box<dyn Source>, Changes)>,
    ) -> Result<Self> {
        let parts = engine.parts();
        let minimum = settings.min_resident;
        let area = Arc::new(Area::new(parts, id, settings, engine.backing(source))?);
        let (mapping, huge) = map(engine, &area, len)?;
        parts.budget.commit(true, |all| all.add_region(area.page_size(), minimum))?;
        engine.areas().place(&area, mapping.range(), huge);
        let mut owned =
            Self { engine: engine.clone(), area, mapping: ManuallyDrop::new(mapping), reserved: 0 };
        owned.resize(len)?;
        Ok(owned)
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    pub fn area(&self) -> &Arc<Area> {
        &self.area
    }

    pub fn address(&self) -> usize {
        self.mapping.range().start
    }

    /// How long the area can become without moving.
    pub fn capacity(&self) -> usize {
        self.mapping.range().len()
    }

    /// Changes the length, and discards the pages that are cut off. The caller has no reference into the area.
    /// If this fails, the address stays too.
    pub fn resize(&mut self, len: usize) -> Result<()> {
        let map = |len| map(&self.engine, &self.area, len);
        // Room to grow again, if there is address space for it.
        let ample = || len.saturating_add(if address_limit().is_some() { len / 8 } else { len });
        let larger = (len > self.capacity()).then(|| map(ample()).or_else(|_| map(len))).transpose()?;
        let span = len.next_multiple_of(self.area.page_size());
        let cut_off = span..self.area.span();
        if !cut_off.is_empty() {
            // The span comes down first, since it is what keeps a later fault from reading ahead into the rest.
            self.engine.areas().set_span(&self.area, span);
            self.engine.discard(&self.area, cut_off);
        }
        self.reserve(span)?;
        if let Some(larger) = larger {
            self.relocate(larger).inspect_err(|_| drop(self.reserve(self.area.span())))?;
        }
        self.engine.areas().set_span(&self.area, span);
        self.engine.parts().regulation.request_tick();
        Ok(())
    }

    /// Failing here is an error for the caller. Failing in a fault would end the process.
    fn reserve(&mut self, span: usize) -> Result<()> {
        let parts = self.engine.parts();
        if let Some(limit) = address_limit().filter(|_| span > self.area.span()) {
            let data = self.engine.areas().total_span() - self.area.span() + span;
            parts.frames.reserve_addresses(data).map_err(|cause| {
                let action = format!(
                    "cannot reserve address space for a budget of {}",
                    format_len(parts.budget.size())
                );
                let remedy = format!("raise `ulimit -v` from {}, or lower the budget", format_size(limit));
                Error::io(action, &cause, remedy)
            })?;
        }
        let is_stored = matches!(self.area.backing().changes(), Changes::ToSwap | Changes::ToSwapUntilFlush);
        if self.engine.reserves_disk() && is_stored {
            if span > self.reserved {
                parts.storage.store().reserve((span - self.reserved) as u64).map_err(|cause| {
                    let action =
                        format!("cannot reserve {} for {}", format_len(span), parts.storage.store().name());
                    Error::io(
                        action,
                        &cause,
                        "free some space there, choose another swap directory, or reserve nothing",
                    )
                })?;
            } else {
                parts.storage.store().unreserve((self.reserved - span) as u64);
            }
            self.reserved = span;
        }
        Ok(())
    }

    /// Moves an untouched area to addresses that are reserved already, for `len` bytes.
    pub(super) fn move_to(&mut self, mapping: Mapping, len: usize) -> Result<()> {
        let failed = |cause| Error::io("cannot map the parent's memory", &cause, "raise vm.max_map_count");
        self.relocate(open(&self.engine, &self.area, mapping, len).map_err(failed)?)
    }

    /// Moves the mapped pages to new addresses. What is on standby or stored stays where it is.
    fn relocate(&mut self, (mapping, huge): Opened) -> Result<()> {
        let refusal = |pinner| {
            let message =
                format!("the region must move to grow, but {pinner} has pinned part of it; unpin it first");
            Error::new(ErrorKind::InvalidInput, message)
        };
        let parts = self.engine.parts();
        let area = &self.area;
        if area.lock(parts).resident.totals().pinned > 0 {
            return Err(refusal("the program"));
        }
        let mut claims = area.close(parts).resident.claim_all(Unit::is_mapped);
        let mapper = area.mapper(parts);
        let deadline = now() + SWAP_OUT_TIME;
        let is_detached = claims.iter_mut().all(|claim| {
            while mapper.detach(claim) == Err(Cause::Busy) && now() < deadline {
                sleep(Duration::from_millis(1));
            }
            claim.frame.is_some()
        });
        if is_detached {
            self.engine.areas().place(area, mapping.range(), huge);
            *self.mapping = mapping;
        }
        claims.iter_mut().filter(|claim| claim.frame.is_some()).for_each(|claim| mapper.attach(claim));
        let mut state = area.lock(parts);
        claims.into_iter().for_each(|claim| state.resident.settle(claim));
        state.is_closed = false;
        if !is_detached {
            return Err(refusal("the kernel"));
        }
        // At the new address a lost page faults again, and its read gets another try.
        state.resident.forget_lost(0..usize::MAX);
        Ok(())
    }
}

impl Drop for OwnedArea {
    fn drop(&mut self) {
        let engine = &self.engine;
        let area = &self.area;
        let parts = self.engine.parts();
        let Ok(inside) = engine.enter() else {
            // Everything here is the parent's, and a lock may have been held at the fork.
            return std::mem::forget((engine.clone(), area.clone()));
        };
        if area.backing().changes() == Changes::ToFile
            && let Err(error) = engine.flush(area, 0..area.span(), &inside)
        {
            report(format_args!("changes to a dropped file region are lost: {error}"));
        }
        let mut state = area.close(parts);
        let totals = state.resident.totals();
        let minimum = state.quota.min();
        let mut handles = Vec::new();
        let claims = state.resident.claim_all(Unit::is_idle);
        let frames = claims.into_iter().filter_map(|claim| state.resident.remove(claim)).collect();
        state.resident.forget_lost(0..usize::MAX);
        state.handles.take(0..self.capacity(), &mut handles);
        drop(state);
        engine.areas().remove(area);
        parts.changed.leave(area.id());
        // SAFETY: the field is not used again.
        unsafe { ManuallyDrop::drop(&mut self.mapping) };
        parts.budget.refund(totals.resident - totals.standby);
        parts.frames.release(frames);
        parts.frames.release_warm();
        parts.storage.release(handles);
        parts.storage.store().unreserve(self.reserved as u64);
        parts.budget.uncommit(|all| {
            all.unpin(totals.pinned);
            all.remove_region(area.page_size(), minimum);
        });
        area.backing().source().inspect(|source| source.close());
        parts.regulation.request_tick();
    }
}
