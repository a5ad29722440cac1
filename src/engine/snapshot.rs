//! Hands anonymous areas to a forked child as they were at the fork, through the swap file.
//!
//! The parent closes the areas, writes what has changed and leases the records. The child adopts
//! them at the same addresses, in an engine of its own.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::Arc;
use std::sync::mpsc::channel;

use swapfile::{Inheritance, Lease, Queue, Record};

use super::reclaim::{BATCH_UNITS, MOST_WRITES};
use super::write_back::{Fate, WriteBack};
use super::{Area, Claim, Engine, Home};
use crate::error::{Error, Result};
use crate::mechanism::Mechanism;
use crate::sys::fork::GuardedMapping;
use crate::sys::memory::Mapping;
use crate::table::{EXTENT, Place, extent_of};

/// The contents of one area.
pub struct Image {
    pub addresses: Range<usize>,
    pub len: usize,
    /// By the offset of their extent.
    records: Vec<(usize, Vec<Option<Record>>)>,
    /// What could not be written, by address: the disk is full, or the pages would not move.
    pub unwritten: Vec<(usize, Vec<u8>)>,
}

/// Keeps areas from changing until it is dropped. Threads that need a change wait.
pub struct Frozen(Vec<Arc<Area>>);

impl Frozen {
    pub fn new(areas: Vec<Arc<Area>>) -> Self {
        areas.iter().for_each(|area| drop(area.close()));
        Self(areas)
    }

    pub fn images(&self, engine: &Engine) -> io::Result<(Vec<Image>, Lease)> {
        let mut queue = Queue::new(engine.uses(Mechanism::IoUring)).or_else(|_| Queue::new(false))?;
        self.0.iter().for_each(|area| area.clean(&mut queue));
        finish_writes(&mut queue, 0);
        let images: Vec<_> = self.0.iter().map(|area| area.image()).collect();
        let records = images.iter().flat_map(|image| &image.records).flat_map(|(_, records)| records);
        let lease = engine.swap.lease(records.flatten().copied())?;
        Ok((images, lease))
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        for area in &self.0 {
            for claim in area.claim_changed() {
                area.freeze(&claim, false);
                area.lock().table.settle(claim);
            }
            area.lock().closed = false;
            area.engine.evictor.ring();
        }
    }
}

fn finish_writes(queue: &mut Queue<WriteBack>, most_left: usize) {
    loop {
        match queue.finished() {
            Some((job, result)) => job.finish(result),
            None if queue.pending() <= most_left => return,
            None => queue.wait(None, None),
        }
    }
}

impl Area {
    /// Claims every unit of a closed area that is not proven to be stored.
    fn claim_changed(&self) -> Vec<Claim> {
        let mut state = self.close();
        let changed = state
            .table
            .units_in(0..self.capacity())
            .filter(|(_, unit)| self.may_have_changed(unit) && !matches!(unit.place, Place::Lost));
        let starts: Vec<_> = changed.map(|(start, _)| start).collect();
        starts.into_iter().filter_map(|start| state.table.claim(start)).collect()
    }

    /// Starts writing the changed units. They stay in RAM, on standby.
    fn clean(&self, queue: &mut Queue<WriteBack>) {
        // With a ticket, a failed write is not the pager's trouble. Its units show up as unwritten.
        let (ticket, _failures) = channel();
        let (mut batch, mut bytes) = (Vec::new(), 0);
        let mut claims = self.claim_changed().into_iter().peekable();
        while let Some(claim) = claims.next() {
            bytes += claim.bytes();
            batch.push(claim);
            if bytes >= EXTENT || batch.len() == BATCH_UNITS || claims.peek().is_none() {
                self.write_back(std::mem::take(&mut batch), &Fate::Cleaned, Some(&ticket), queue);
                finish_writes(queue, MOST_WRITES);
                bytes = 0;
            }
        }
    }

    fn image(&self) -> Image {
        let mut unwritten = Vec::new();
        for mut claim in self.claim_changed() {
            unwritten.push((self.address(claim.offset()), self.contents(&mut claim)));
            self.lock().table.settle(claim);
        }
        let (state, mut records, mut cursor) = (self.lock(), Vec::new(), 0);
        while let Some(offset) = state.table.stored_blocks(cursor..self.capacity()).next() {
            let extent = extent_of(offset);
            cursor = extent.end;
            records.push((extent.start, state.table.records(extent)));
        }
        let addresses = self.address(0)..self.address(self.capacity());
        Image { addresses, len: self.span(), records, unwritten }
    }

    fn contents(&self, claim: &mut Claim) -> Vec<u8> {
        if let Some(frame) = &claim.frame {
            return frame.bytes().to_vec();
        }
        self.fill_holes(claim, claim.range());
        // It is pinned or will not move. A store between now and the fork would be missing in the child.
        self.freeze(claim, true);
        let (address, mut bytes) = (self.address(claim.offset()), vec![0; claim.bytes()]);
        // This way works even on pages that the program has made unreadable.
        let memory = File::open("/proc/thread-self/mem");
        if memory.and_then(|memory| memory.read_exact_at(&mut bytes, address as u64)).is_err() {
            // SAFETY: the pages are mapped, and stay so while we have the claim.
            unsafe { std::ptr::copy_nonoverlapping(address as *const u8, bytes.as_mut_ptr(), bytes.len()) };
        }
        bytes
    }
}

impl Engine {
    /// Lets leases be opened even after the process has given up root. A file without a name can be
    /// reached only through a process that has it open, so its mode protects nothing.
    pub fn prepare_for_leases(&self) {
        let file = self.swap.device().file();
        if file.metadata().is_ok_and(|file| file.uid() == 0 && file.nlink() == 0) {
            let _ = file.set_permissions(PermissionsExt::from_mode(0o644));
        }
    }

    /// Makes the parent's leased records readable. The engine must be unused.
    pub fn inherit(&self, inheritance: Inheritance) -> Result<()> {
        let failed = |cause| Error::io("cannot open the parent's swap file", &cause, "raise `ulimit -n`");
        self.swap.inherit(inheritance).map_err(failed)
    }
}

impl Home {
    /// Moves an untouched area to the addresses of `image`, and gives it the stored part of its contents.
    ///
    /// # Safety
    /// This must be a child forked while `image` was current, and it may adopt each image only once.
    pub unsafe fn adopt(&mut self, image: &Image) -> Result<()> {
        let (addresses, huge) = (&image.addresses, self.area.wants_huge_pages(image.len));
        // SAFETY: the fork left the addresses reserved and unused.
        let mapping = unsafe { Mapping::over(addresses.clone(), huge) }.and_then(|mapping| {
            self.area.engine.uffd.register_region(addresses.start, addresses.len())?;
            Ok(GuardedMapping::new(mapping))
        });
        let failed = |cause| Error::io("cannot map the parent's memory", &cause, "raise vm.max_map_count");
        self.relocate(mapping.map_err(failed)?)?;
        let mut state = self.area.lock();
        for (start, records) in &image.records {
            state.table.set_records(extent_of(*start), records.iter().copied());
        }
        Ok(())
    }
}
