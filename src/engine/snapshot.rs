//! Hands anonymous areas to a forked child as they were at the fork, through the store.
//!
//! The parent closes the areas, writes what has changed and leases the handles. The child adopts
//! them at the same addresses, in an engine of its own.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::area::Area;
use super::owned_area::OwnedArea;
use super::parts::{Claim, Parts};
use super::sparse::{Carried, SPAN};
use super::ticket::Ticket;
use super::whole::Engine;
use super::write_back::{self, Fate, WriteBack};
use crate::base::error::Result;
use crate::base::tuning::{BATCH_UNITS, MOST_WRITES};
use crate::base::{EXTENT, extent_of};
use crate::store::queue::Jobs;
use crate::store::{Handle, Lease};
use crate::vm::Mapping;

/// The contents of one area.
pub struct Image {
    addresses: Range<usize>,
    len: usize,
    /// By the offset of their extent.
    handles: Vec<(usize, Vec<Option<Handle>>)>,
    unwritten: Unwritten,
}

/// Bytes that could not be written, by address: the disk is full, or the pages would not move.
pub type Unwritten = Vec<(usize, Vec<u8>)>;

/// Keeps areas from changing until it is dropped. Threads that need a change wait.
pub struct Frozen {
    engine: Arc<Engine>,
    areas: Vec<Arc<Area>>,
}

impl Frozen {
    pub fn new(engine: &Arc<Engine>, areas: Vec<Arc<Area>>) -> Self {
        areas.iter().for_each(|area| drop(area.close(engine.parts())));
        Self { engine: engine.clone(), areas }
    }

    fn store_changes(&self) -> io::Result<()> {
        let parts = self.engine.parts();
        let mut jobs = Jobs::new(parts.storage.store().open_queue()?);
        self.areas.iter().for_each(|area| clean(parts, area, &mut jobs));
        finish_writes(parts, &mut jobs, 0);
        Ok(())
    }

    /// The stored pages of a sparse area. The child gets the others from the kernel. `None` if those are all,
    /// and it `may_share` them.
    pub fn sparse_image(&self, may_share: bool) -> io::Result<Option<(Carried, Lease)>> {
        let parts = self.engine.parts();
        let area = &self.areas[0];
        let has_stored = !may_share || !area.lock(parts).handles.is_empty();
        if has_stored {
            self.store_changes()?;
        }
        for mut claim in claim_changed(parts, area) {
            if claim.frame.is_some() {
                area.mapper(parts).attach(&mut claim);
            }
            area.lock(parts).resident.settle(claim);
        }
        if !has_stored {
            return Ok(None);
        }
        let trusts_protection = !parts.vm.may_lose_protection();
        let state = area.lock(parts);
        let is_current = |&(offset, _): &(usize, Handle)| {
            let unit = state.resident.unit_at(offset);
            !state.resident.loose().contains(offset)
                && unit.is_none_or(|(_, unit)| !unit.may_have_changed(trusts_protection))
        };
        let carried: Carried = state.handles.entries(0..SPAN).filter(is_current).collect();
        drop(state);
        let lease = parts.storage.lease(&mut carried.iter().map(|&(_, handle)| handle))?;
        Ok(Some((carried, lease)))
    }

    pub fn images(&self) -> io::Result<(Vec<Image>, Lease)> {
        let parts = self.engine.parts();
        self.store_changes()?;
        let images: Vec<_> = self.areas.iter().map(|area| Image::of(parts, area)).collect();
        let handles = images.iter().flat_map(|image| &image.handles).flat_map(|(_, handles)| handles);
        let lease = parts.storage.lease(&mut handles.flatten().copied())?;
        Ok((images, lease))
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        let parts = self.engine.parts();
        for area in &self.areas {
            for claim in claim_changed(parts, area) {
                area.mapper(parts).thaw(&claim);
                area.lock(parts).resident.settle(claim);
            }
            area.lock(parts).is_closed = false;
            parts.evictor.ring();
        }
    }
}

fn finish_writes(parts: &Parts, jobs: &mut Jobs<WriteBack>, most_left: usize) {
    loop {
        match jobs.finished() {
            Some((job, result)) => job.finish(parts, result),
            None if jobs.pending() <= most_left => return,
            None => jobs.wait(None, None),
        }
    }
}

/// Claims every unit of a closed area that is not proven to be stored.
fn claim_changed(parts: &Parts, area: &Area) -> Vec<Claim> {
    let trusts_protection = !parts.vm.may_lose_protection();
    area.close(parts).resident.claim_all(|unit| unit.may_have_changed(trusts_protection))
}

/// Starts writing the changed units. They stay in RAM, on standby, if there is room.
fn clean(parts: &Parts, area: &Arc<Area>, jobs: &mut Jobs<WriteBack>) {
    // With a ticket, a failed write is not the whole pager's. Its units show up as unwritten.
    let (ticket, _) = Ticket::issue();
    let mut batch = Vec::new();
    let mut bytes = 0;
    let mut claims = claim_changed(parts, area);
    let mut state = area.lock(parts);
    let largest = state.largest_block();
    claims.extend(state.resident.claim_loose(0..area.span(), largest));
    drop(state);
    let mut claims = claims.into_iter().peekable();
    while let Some(claim) = claims.next() {
        bytes += claim.bytes();
        batch.push(claim);
        if bytes >= EXTENT || batch.len() == BATCH_UNITS || claims.peek().is_none() {
            // The evictor cannot work on a closed area.
            let fate = if parts.budget.is_exceeded() { Fate::Released } else { Fate::Cleaned };
            write_back::start(parts, area, std::mem::take(&mut batch), &fate, Some(&ticket), jobs);
            finish_writes(parts, jobs, MOST_WRITES);
            bytes = 0;
        }
    }
}

impl Image {
    fn of(parts: &Parts, area: &Area) -> Self {
        let placement = area.placement();
        let mut unwritten = Vec::new();
        for mut claim in claim_changed(parts, area) {
            // A write between now and the fork would be missing in the child.
            unwritten.push((placement.address(claim.offset()), area.mapper(parts).freeze(&mut claim)));
            area.lock(parts).resident.settle(claim);
        }
        let state = area.lock(parts);
        let mut handles = Vec::new();
        let mut cursor = 0;
        while let Some(offset) = state.handles.offsets_in(cursor..placement.capacity()).next() {
            let extent = extent_of(offset);
            cursor = extent.end;
            handles.push((extent.start, state.handles.get(extent)));
        }
        Self { addresses: placement.mapping(), len: area.span(), handles, unwritten }
    }

    /// Moves an untouched area to the image's addresses, and gives it the stored part of the contents.
    /// Returns the length that it must be given, and the rest.
    ///
    /// # Safety
    /// This must be a child that was forked while the image was current.
    pub unsafe fn restore(self, owned: &mut OwnedArea) -> Result<(usize, Unwritten)> {
        // SAFETY: the fork left the addresses reserved and unused.
        owned.move_to(unsafe { Mapping::adopt(self.addresses) }, self.len)?;
        let mut state = owned.area().lock(owned.engine().parts());
        for (start, handles) in self.handles {
            state.handles.set(extent_of(start), handles.into_iter());
        }
        Ok((self.len, self.unwritten))
    }
}
