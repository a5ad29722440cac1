//! Takes claimed units out: detaches them, finds which have changed, and has those written.
//!
//! A unit is compared and written only once it is detached, so no store can slip in between.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::Sender;

use swapfile::{Block, Queue, Record, Transfer};

use super::frames::Frame;
use super::trouble::WRITE_RETRY;
use super::{Area, Claim};
use crate::error::{Error, ErrorKind};
use crate::mechanism::Mechanism;
use crate::settings::Changes;
use crate::stats::Counter;
use crate::sys::process::now;
use crate::table::{Change, EXTENT, Stored};

/// What becomes of the units.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// They leave to make room, so their frames will soon be wanted.
    Replaced,
    /// They leave, and their memory goes back to the system.
    Released,
    /// They stay, on standby and clean.
    Cleaned,
    /// They stay, and this range of them reaches the mapped file.
    Flushed(Range<usize>),
}

impl Fate {
    fn leaves(&self) -> bool {
        matches!(self, Self::Replaced | Self::Released)
    }
}

/// Whoever waits for some writes. It hears of each failure, and is done when every copy is dropped.
pub type Ticket = Sender<Error>;

/// Units that are being written.
pub struct WriteBack {
    area: Arc<Area>,
    claims: Vec<Claim>,
    fate: Fate,
    /// The new record of each block, unless the write goes to the mapped file.
    records: Option<Vec<Option<Record>>>,
    bytes_written: usize,
    ticket: Option<Ticket>,
}

impl Area {
    /// Sends units to their fate. Returns how many bytes have left or are being written.
    pub(super) fn write_back(
        &self,
        mut claims: Vec<Claim>,
        fate: &Fate,
        ticket: Option<&Ticket>,
        queue: &mut Queue<WriteBack>,
    ) -> usize {
        claims.sort_unstable_by_key(Claim::offset);
        let flushes = matches!(fate, Fate::Flushed(_));
        let recycles = *fate == Fate::Replaced && self.engine.uses(Mechanism::HugePages);
        let (mut stuck, mut clean, mut changed) = (Vec::new(), Vec::new(), Vec::new());
        for mut claim in claims {
            self.review(&mut claim);
            // An unchanged unit could just be freed, but the kernel would have to clear its replacement.
            let wants_frame = claim.change != Change::Unchanged || recycles && claim.bytes() == EXTENT;
            let detached = wants_frame && !claim.pinned && self.detach(&mut claim).is_ok()
                || claim.change == Change::Unchanged;
            if detached {
                self.compare(&mut claim);
            }
            let in_swap = || self.lock().table.stored_blocks(claim.range()).next().is_some();
            if !detached && !flushes {
                stuck.push(claim);
            } else if claim.change != Change::Unchanged || flushes && in_swap() {
                changed.push(claim);
            } else {
                clean.push(claim);
            }
        }
        let moved = clean.iter().chain(&changed).map(Claim::bytes).sum();
        self.dispose(stuck, &Fate::Cleaned, 0);
        self.dispose(clean, fate, 0);
        // Each whole extent gets consecutive slots of its own, and all small pages share one run.
        let (whole, small): (Vec<_>, Vec<_>) = changed.into_iter().partition(|claim| claim.bytes() == EXTENT);
        for claims in
            whole.into_iter().map(|claim| vec![claim]).chain([small]).filter(|claims| !claims.is_empty())
        {
            let area = self.this.upgrade().expect("the caller has a reference");
            let (fate, ticket) = (fate.clone(), ticket.cloned());
            WriteBack { area, claims, fate, records: None, bytes_written: 0, ticket }.start(queue);
        }
        moved
    }

    /// Settles whether a detached unit has changed: it ends up `Unchanged` or `Written`.
    pub(super) fn compare(&self, claim: &mut Claim) {
        if let (Change::Unseen | Change::Expected, Some(frame)) = (claim.change, &claim.frame) {
            claim.change =
                if self.matches(claim.stored, frame.bytes()) { Change::Unchanged } else { Change::Written };
        }
    }

    /// Gives back units that need no more writing. `leaving` bytes were counted as on their way out.
    fn dispose(&self, claims: Vec<Claim>, fate: &Fate, leaving: usize) {
        if claims.is_empty() {
            return;
        }
        let frames = &self.engine.frames;
        let unmapped = if fate.leaves() { self.unmap_units(&claims) } else { 0 };
        let mut freed: Vec<Frame> = Vec::new();
        let mut state = self.lock();
        for mut claim in claims {
            // A unit that someone has touched meanwhile would only be read straight back.
            if !fate.leaves() || claim.frame.is_some() && state.table.is_awaited(&claim.range()) {
                if let (Change::Unchanged, Stored::Unknown, Some(frame)) =
                    (claim.change, claim.stored, &claim.frame)
                {
                    claim.stored = self.fingerprint(frame.bytes());
                }
                state.table.settle(claim);
            } else {
                self.note_eviction(&mut state, claim.range());
                self.count(Counter::Evictions, 1);
                freed.extend(state.table.remove(claim));
            }
        }
        state.leaving -= leaving;
        drop(state);
        frames.refund(unmapped);
        if *fate == Fate::Replaced {
            frames.recycle(freed)
        } else {
            frames.release(freed)
        }
        frames.add_leaving(-(leaving as isize));
        self.sweep_page_tables();
    }
}

impl WriteBack {
    fn leaving(&self) -> usize {
        if self.fate.leaves() { self.claims.iter().map(Claim::bytes).sum() } else { 0 }
    }

    fn start(mut self, queue: &mut Queue<Self>) {
        self.area.lock().leaving += self.leaving();
        self.area.engine.frames.add_leaving(self.leaving() as isize);
        let to_file = self.area.changes() == Changes::ToFile || matches!(self.fate, Fate::Flushed(_));
        match if to_file { self.plan_for_file() } else { self.plan_for_swap() } {
            Ok(transfers) => {
                self.bytes_written = transfers.iter().map(Transfer::bytes).sum();
                // SAFETY: the transfers only read the units, whose claims and frames the job owns.
                unsafe { queue.submit(self, transfers) };
            }
            Err(error) => self.finish(Err(error)),
        }
    }

    fn plan_for_swap(&mut self) -> io::Result<Vec<Transfer>> {
        let (area, block_size) = (&self.area, self.area.engine.block_size);
        let mut blocks = Vec::new();
        let state = area.lock();
        for claim in &self.claims {
            let data =
                claim.frame.as_ref().expect("only detached units go to swap").bytes().chunks(block_size);
            let numbered =
                ((claim.offset() / block_size) as u64..).zip(data).zip(state.table.records(claim.range()));
            blocks.extend(numbered.map(|((number, data), record)| Block { number, data, record }));
        }
        drop(state);
        let plan = area.engine.swap.plan_write(&mut blocks);
        self.records = Some(blocks.iter().map(|block| block.record).collect());
        plan
    }

    fn plan_for_file(&self) -> io::Result<Vec<Transfer>> {
        let file = self.area.file.as_ref().expect("only a file region is flushed");
        file.check_length()?;
        let mut plan = Vec::new();
        for claim in &self.claims {
            let (range, part) = (claim.range(), self.part_to_write(claim));
            // A pinned unit is written from where it is.
            let address = claim.frame.as_ref().map_or(self.area.address(range.start), Frame::address);
            if let Some(write) = file.plan_write(part.clone(), address + (part.start - range.start)) {
                write.unstable(claim.frame.is_none()).join(&mut plan);
            }
        }
        Ok(plan)
    }

    fn part_to_write(&self, claim: &Claim) -> Range<usize> {
        match (&self.fate, claim.range()) {
            (Fate::Flushed(asked), unit) => unit.start.max(asked.start)..unit.end.min(asked.end),
            (_, unit) => unit,
        }
    }

    pub fn finish(mut self, result: io::Result<()>) {
        let (area, leaving) = (self.area.clone(), self.leaving());
        let to_swap = self.records.is_some();
        let mut claims = std::mem::take(&mut self.claims);
        let mut released = Vec::new();
        let mut records = self.records.take().unwrap_or_default().into_iter();
        for claim in &mut claims {
            let complete = result.is_ok() && self.part_to_write(claim) == claim.range();
            if to_swap {
                let records = records.by_ref().take(claim.bytes() / area.engine.block_size);
                // Without a file underneath, no record means zeros.
                let records = records
                    .map(|record| record.filter(|&record| record != Record::ZERO || area.file.is_some()));
                area.lock().table.set_records(claim.range(), records);
            }
            // Swap is of no more use once the file has it all, or once a write to it has failed.
            if to_swap != complete {
                area.lock().table.take_records(claim.range(), &mut released);
            }
            if claim.change != Change::Unchanged {
                claim.stored = Stored::Unknown;
                if complete && claim.frame.is_some() {
                    claim.change = Change::Unchanged;
                }
            }
            // Doing this now keeps it from being done under the area's lock.
            if let (false, Change::Unchanged, Some(frame)) = (self.fate.leaves(), claim.change, &claim.frame)
            {
                claim.stored = area.fingerprint(frame.bytes());
            }
        }
        area.engine.swap.release(released);
        match result {
            Ok(()) => {
                area.count(Counter::BytesWritten, self.bytes_written);
                area.dispose(claims, &self.fate, leaving);
            }
            Err(cause) => {
                self.fail(&cause, to_swap);
                area.dispose(claims, &Fate::Cleaned, leaving);
            }
        }
    }

    fn fail(&self, cause: &io::Error, to_swap: bool) {
        let area = &self.area;
        let action = format!("cannot write to {}", area.describe_backing(to_swap));
        let mut error = Error::io(&action, cause, "check the disk and the file");
        if error.kind() == ErrorKind::StorageFull {
            error = Error::io(&action, cause, "free some space there");
        }
        area.gauges.no_writes_until.store(now() + WRITE_RETRY, Relaxed);
        if to_swap {
            area.engine.swap.trim();
        }
        match &self.ticket {
            Some(ticket) if ticket.send(error.clone()).is_ok() => {}
            _ => area.engine.trouble.raise(&error),
        }
    }
}
