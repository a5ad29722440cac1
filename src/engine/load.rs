//! Brings absent pages in: claims them, has them read, checks them and maps them.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use swapfile::{Queue, Record, Transfer};

use super::area::State;
use super::frames::{Frame, Urgency};
use super::{Area, Claim, Engine};
use crate::error::Error;
use crate::mechanism::Mechanism;
use crate::stats::Counter;
use crate::sys::process::report;
use crate::table::{Change, EXTENT, Stored};

/// Why a load cannot start yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Obstacle {
    Budget,
    /// The area's own limit.
    Limit,
    /// Someone else has claimed part of the extent.
    Claimed,
    /// Load control, or the area is closed.
    Paused,
}

#[derive(Clone, Copy, Debug)]
pub struct Purpose {
    pub urgency: Urgency,
    /// What the pages start as.
    pub change: Change,
    pub streamed: bool,
    /// Leave the unit on standby, so that the stream's arrival shows.
    pub marker: bool,
}

/// Consecutive units on their way in: a run of pages, or one whole extent.
pub struct Load {
    area: Arc<Area>,
    claims: Vec<Claim>,
    /// The pages of a whole extent that were resident already.
    parts: Vec<Claim>,
    frame: Frame,
    /// The charge for a copy of the frame, if the frame itself is not to become the unit.
    copy_charge: usize,
    records: Vec<Option<Record>>,
    transfers: Vec<Transfer>,
    bytes_read: usize,
    purpose: Purpose,
    has_page_table: bool,
}

impl Area {
    /// Whether `extent` can be loaded as one unit. An error means: not yet.
    pub(super) fn may_load_whole(
        &self,
        state: &State,
        extent: &Range<usize>,
        room: usize,
    ) -> Result<bool, Obstacle> {
        let possible = self.allows_whole(room) && extent.end <= self.span() && state.table.may_merge(extent);
        if possible && state.table.units_in(extent.clone()).any(|(_, unit)| !unit.is_idle()) {
            return Err(Obstacle::Claimed);
        }
        Ok(possible)
    }

    /// Claims `range`, which is absent or an extent that may be loaded whole, and takes memory for it.
    pub(super) fn begin_load(
        &self,
        state: &mut State,
        range: Range<usize>,
        purpose: Purpose,
    ) -> Result<Load, Obstacle> {
        let (len, whole) = (range.len(), range.len() == EXTENT);
        let (resident, has_page_table) = state
            .table
            .extent_at(range.start)
            .map_or((0, false), |extent| (extent.resident, extent.has_page_table));
        if !self.admits(state, if whole { len - resident } else { len }, purpose.urgency) {
            return Err(Obstacle::Limit);
        }
        // Small pages are copied, which maps them protected in one step and keeps the frame warm.
        let becomes_unit = purpose.marker || whole && self.engine.uses(Mechanism::PageMove);
        let copy_charge = if becomes_unit { 0 } else { len };
        let frame = self.engine.frames.grant(len.next_power_of_two(), copy_charge, purpose.urgency);
        let frame = frame.ok_or(Obstacle::Budget)?;
        let may_grow =
            || self.limit(state).is_none() && state.table.totals().resident + 8 * EXTENT < self.span();
        if whole && becomes_unit && purpose.streamed && may_grow() {
            self.engine.frames.expect_growth();
        }

        let (claims, parts) = if whole {
            let (claim, parts) = state.table.merge(range.clone());
            (vec![claim], parts)
        } else {
            let pages = range.clone().step_by(self.page_size);
            (pages.map(|offset| state.table.admit(offset..offset + self.page_size)).collect(), Vec::new())
        };
        if purpose.streamed {
            claims
                .iter()
                .for_each(|claim| state.table.mark_streamed(claim, purpose.urgency == Urgency::Speculative));
        }
        self.count(Counter::Loaded, if whole { len - resident } else { len });
        self.note_miss(state, range.clone(), !parts.is_empty() && !purpose.streamed);
        let records = state.table.records(range.clone());
        let transfers = self.plan_read(range.start, &records, &frame);
        let bytes_read = transfers.iter().map(Transfer::bytes).sum();
        self.engine.loads_in_flight.fetch_add(1, Relaxed);
        let area = self.this.upgrade().expect("the caller has a reference");
        Ok(Load {
            area,
            claims,
            parts,
            frame,
            copy_charge,
            records,
            transfers,
            bytes_read,
            purpose,
            has_page_table,
        })
    }
}

impl Engine {
    pub(super) fn send_to_reader(&self, load: Load) {
        self.loads.push(load);
        self.reader.ring();
    }
}

impl Load {
    pub fn reads(&self) -> bool {
        self.bytes_read > 0
    }

    pub fn is_whole(&self) -> bool {
        self.frame.size() == EXTENT
    }

    pub fn bytes(&self) -> usize {
        self.claims.len() * self.claims[0].bytes()
    }

    /// Starts the reads. The load comes back out of `queue`, to be finished.
    pub fn submit(mut self, queue: &mut Queue<Self>) {
        let transfers = std::mem::take(&mut self.transfers);
        // SAFETY: the transfers fill the frame, which the load owns and does not touch until `finish`.
        unsafe { queue.submit(self, transfers) };
    }

    pub fn finish(mut self, read: io::Result<()>) {
        let area = self.area.clone();
        match read.and_then(|()| self.check()) {
            Ok(()) => {
                area.count(Counter::BytesRead, self.bytes_read);
                if self.absorb_parts() { self.install() } else { self.abandon() }
            }
            Err(error) if self.purpose.urgency != Urgency::Speculative && self.bytes() == area.page_size => {
                self.lose(&error);
            }
            // Whoever needs one of these pages faults again, and gets that page alone.
            Err(_) => self.abandon(),
        }
        area.engine.loads_in_flight.fetch_sub(1, Relaxed);
    }

    fn check(&mut self) -> io::Result<()> {
        let (len, blank) = (self.claims[0].bytes(), self.frame.is_blank());
        let records = self.records.chunks(len / self.area.engine.block_size);
        for ((claim, records), bytes) in
            self.claims.iter_mut().zip(records).zip(self.frame.bytes_mut().chunks_mut(len))
        {
            claim.stored = self.area.finish_read(claim.offset(), records, bytes, blank)?;
            claim.change = self.purpose.change;
        }
        Ok(())
    }

    /// Takes over the contents of the parts. False if the kernel is using one of them.
    fn absorb_parts(&mut self) -> bool {
        let (area, frames) = (&self.area, &self.area.engine.frames);
        self.parts.iter_mut().for_each(|part| area.review(part));
        if !self.parts.iter_mut().all(|part| part.change == Change::Unchanged || area.detach(part).is_ok()) {
            return false;
        }
        let whole = &mut self.claims[0];
        frames.refund(area.unmap_units(&self.parts));
        let mut detached = Vec::new();
        for part in self.parts.drain(..) {
            let range = part.range();
            let Some(frame) = part.frame else { continue };
            let bytes = &mut self.frame.bytes_mut()[range.start % EXTENT..][..range.len()];
            if bytes != frame.bytes() {
                bytes.copy_from_slice(frame.bytes());
                whole.change = Change::Written;
            }
            // After a failed write, what was read back may never have reached the disk.
            if part.stored == Stored::Unknown && part.change != Change::Unchanged {
                (whole.stored, whole.change) = (Stored::Unknown, Change::Written);
            }
            detached.push(frame);
        }
        frames.release(detached);
        true
    }

    fn install(mut self) {
        let (area, len) = (&self.area, self.bytes());
        if self.copy_charge > 0 {
            area.attach_copy(&mut self.claims, &self.frame.bytes()[..len]);
            area.engine.frames.recycle([self.frame]);
        } else {
            let claim = &mut self.claims[0];
            claim.frame = Some(self.frame);
            let drops_table = len == EXTENT && self.has_page_table && area.engine.uses(Mechanism::HugePages);
            if drops_table {
                area.drop_page_tables(vec![claim.range()]);
            }
            let mut state = area.lock();
            if drops_table {
                state.table.extent_mut(claim.offset()).has_page_table = false;
            }
            if self.purpose.marker && !state.table.is_awaited(&claim.range()) {
                return self.claims.into_iter().for_each(|claim| state.table.settle(claim));
            }
            drop(state);
            area.attach(claim);
        }
        let mut state = area.lock();
        self.claims.into_iter().for_each(|claim| state.table.settle(claim));
    }

    fn abandon(mut self) {
        let area = &self.area;
        area.engine.frames.recycle([self.frame]);
        area.engine.frames.refund(self.copy_charge);
        let mut state = area.lock();
        for claim in self.claims {
            if state.table.is_awaited(&claim.range()) {
                state.table.extent_mut(claim.offset()).careful = true;
            }
            state.table.replace(claim, std::mem::take(&mut self.parts));
        }
    }

    fn lose(mut self, cause: &io::Error) {
        let (area, claim) = (&self.area, self.claims.remove(0));
        let backing = area.describe_backing(self.records.iter().any(Option::is_some));
        let offset = claim.offset().saturating_sub(area.file.as_ref().map_or(0, |file| file.window.start));
        let action = format_args!("cannot load the page at region offset {offset} from {backing}");
        let error = Error::io(action, cause, "touching it raises SIGBUS; check the disk and the file");
        report(&error);
        area.poison(&claim);
        area.engine.frames.recycle([self.frame]);
        area.engine.frames.refund(self.copy_charge);
        let mut state = area.lock();
        state.lost = Some(error);
        state.table.lose(claim);
    }
}
