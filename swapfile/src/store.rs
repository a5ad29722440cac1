//! The store: which slots blocks go to, and what becomes of freed ones.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use crate::device::Device;
use crate::lease::{Inheritance, Lease, Sharing};
use crate::record::{Record, is_zero};
use crate::slots::Slots;
use crate::sync::lock;
use crate::transfer::{Direction, Transfer};

/// The file's length runs this far ahead, since ext4 serialises direct writes that extend a file.
const GROWTH: u64 = 256 << 20;
/// Each hole takes a slow call, so one trim punches only so many that are shorter than this.
const MOST_SHORT_HOLES: usize = 256;
const SHORT_HOLE: u64 = 1 << 20;

/// A block on its way to the store.
pub struct Block<'a> {
    /// Its place among its neighbours: blocks with consecutive numbers are stored side by side.
    pub number: u64,
    /// Its contents.
    pub data: &'a [u8],
    /// Where it is stored. [`SwapFile::plan_write`] reuses or frees the old slot and fills in the new.
    pub record: Option<Record>,
}

/// A growing and shrinking set of equal-sized slots in one unnamed file.
pub struct SwapFile {
    device: Arc<Device>,
    block_size: usize,
    slots: Mutex<Slots>,
    sharing: Sharing,
    /// The file's length. Whoever changes it holds this lock, and takes `slots` after it.
    len: Mutex<u64>,
    /// Keeps reserving and trimming apart: each has slots in hand that the other must count.
    resizing: Mutex<()>,
}

impl SwapFile {
    /// A store of `block_size`-byte blocks on an empty `device`.
    pub fn new(device: Device, block_size: usize) -> Self {
        let (slots, sharing, len, resizing) = Default::default();
        Self { device: Arc::new(device), block_size, slots, sharing, len, resizing }
    }

    /// The file underneath.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The bytes in slots that are in use.
    pub fn stored_bytes(&self) -> u64 {
        self.offset(lock(&self.slots).used())
    }

    /// Gives each block a record, and plans the writes that make the records true.
    ///
    /// `blocks` are in order of number. If this or any of the transfers fails, no block's old or new
    /// contents can be read back: [`release`](Self::release) the records.
    pub fn plan_write(&self, blocks: &mut [Block<'_>]) -> io::Result<Vec<Transfer>> {
        self.end_leases(false);
        let mut stale = Vec::new();
        let mut homeless = Vec::new();
        let mut placed = Vec::with_capacity(blocks.len());
        let mut first = 0;
        for neighbours in blocks.chunk_by_mut(|a, b| a.number + 1 == b.number) {
            let mut kept = Vec::with_capacity(neighbours.len());
            for (index, block) in (first..).zip(neighbours.iter_mut()) {
                let mut old = block.record.replace(Record::ZERO).and_then(Record::slot);
                stale.extend(old.take_if(|slot| self.sharing.is_shared(*slot)));
                if is_zero(block.data) { stale.extend(old) } else { kept.push((index, old)) }
            }
            first += neighbours.len();
            // Overwriting in place keeps a block beside neighbours that are not being written.
            let runs = kept.chunk_by(|a, b| a.1.map(|slot| slot + 1) == b.1).count();
            if runs <= 1 + kept.len() / 128 && kept.iter().all(|(_, old)| old.is_some()) {
                placed.extend(kept.iter().filter_map(|&(index, old)| Some((old?, index))));
            } else {
                stale.extend(kept.iter().filter_map(|&(_, old)| old));
                homeless.extend(kept.iter().map(|&(index, _)| index));
            }
        }
        self.free(stale);
        let housed = self.allocate(&homeless, &mut placed);

        placed.sort_unstable();
        let mut plan = Vec::new();
        for (slot, index) in placed {
            let block = &mut blocks[index];
            block.record = Some(Record::new(slot, block.data));
            self.plan(&mut plan, Direction::Write, slot, block.data.as_ptr() as usize);
        }
        housed.map(|()| plan)
    }

    fn allocate(&self, mut homeless: &[usize], placed: &mut Vec<(u32, usize)>) -> io::Result<()> {
        while !homeless.is_empty() {
            let run = lock(&self.slots).allocate(homeless.len() as u32).ok_or_else(out_of_slots)?;
            self.grow(run.end);
            let (housed, rest) = homeless.split_at(run.len());
            placed.extend(run.zip(housed.iter().copied()));
            homeless = rest;
        }
        Ok(())
    }

    fn grow(&self, end: u32) {
        let mut len = lock(&self.len);
        if self.offset(end) > *len {
            *len = self.offset(end).next_multiple_of(GROWTH);
            // If this fails the write extends the file, or fails with the better message.
            let _ = self.device.set_len(*len);
        }
    }

    /// Plans the reads of consecutive blocks into `buffer`. Blocks without a slot are left alone.
    pub fn plan_read(
        &self,
        records: impl IntoIterator<Item = Option<Record>>,
        buffer: usize,
    ) -> Vec<Transfer> {
        let mut plan = Vec::new();
        for (index, record) in records.into_iter().enumerate() {
            if let Some(slot) = record.and_then(Record::slot) {
                self.plan(&mut plan, Direction::Read, slot, buffer + index * self.block_size);
            }
        }
        plan
    }

    fn plan(&self, plan: &mut Vec<Transfer>, direction: Direction, slot: u32, address: usize) {
        let (device, offset) = (self.sharing.device_of(slot).unwrap_or(&self.device), self.offset(slot));
        match plan.last_mut() {
            Some(last) if last.is_continued_by(device, offset) => last.append(address, self.block_size),
            _ => plan.push(Transfer::new(device, direction, offset, address, self.block_size)),
        }
    }

    /// Fails unless a block that has been read from its slot is what was written there.
    pub fn verify(&self, record: Record, block: &[u8]) -> io::Result<()> {
        match record.slot() {
            Some(slot) if !record.matches(block) => {
                let message = format!("checksum mismatch at file offset {}", self.offset(slot));
                Err(io::Error::new(io::ErrorKind::InvalidData, message))
            }
            _ => Ok(()),
        }
    }

    /// Frees the records' slots for reuse. Their disk blocks stay until [`trim`](Self::trim).
    pub fn release(&self, records: impl IntoIterator<Item = Record>) {
        self.free(records.into_iter().filter_map(Record::slot).collect());
    }

    fn free(&self, mut freed: Vec<u32>) {
        self.sharing.withhold(&mut freed);
        freed.sort_unstable();
        for run in freed.chunk_by(|a, b| a + 1 == *b) {
            lock(&self.slots).free(run[0]..run[0] + run.len() as u32);
        }
    }

    /// Keeps `records` readable for another process. No write may be in flight or begin meanwhile.
    pub fn lease(&self, records: impl Iterator<Item = Record>) -> io::Result<Lease> {
        self.end_leases(true);
        let end = lock(&self.slots).end();
        self.sharing.lease(records, self.device.file(), end)
    }

    /// Makes the leased records of another store valid in this one, which must be unused.
    pub fn inherit(&self, inheritance: Inheritance) -> io::Result<()> {
        let first = self.sharing.inherit(inheritance, &self.device)?;
        lock(&self.slots).start_at(first);
        Ok(())
    }

    /// Frees the slots that only ended leases were keeping. Unless `now`, it does so only now and then.
    fn end_leases(&self, now: bool) {
        if let Some(withheld) = self.sharing.end_leases(self.device.file(), now) {
            self.free(withheld);
        }
    }

    /// Returns the blocks of free slots to the filesystem, except those that are reserved and, where
    /// there are hundreds of short runs, the shortest.
    pub fn trim(&self) {
        self.end_leases(true);
        let _resizing = lock(&self.resizing);
        let take_surplus = || lock(&self.slots).take_surplus();
        let (mut trimmed, mut short) = (false, 0);
        while short < MOST_SHORT_HOLES
            && let Some(run) = take_surplus()
        {
            short += usize::from(self.span(&run) < SHORT_HOLE);
            // Where holes cannot be punched the slots are still reused, and the tail is still cut.
            let _ = self.device.punch(self.offset(run.start), self.span(&run));
            lock(&self.slots).add_hole(run);
            trimmed = true;
        }
        if trimmed {
            let mut len = lock(&self.len);
            let needed = self.offset(lock(&self.slots).end()).next_multiple_of(GROWTH);
            if needed < *len && self.device.set_len(needed).is_ok() {
                *len = needed;
            }
        }
    }

    /// Sets disk blocks aside for `bytes` more, so that writing that much cannot find the disk full.
    pub fn reserve(&self, bytes: u64) -> io::Result<()> {
        let count = u32::try_from(bytes.div_ceil(self.block_size as u64)).map_err(|_| out_of_slots())?;
        lock(&self.slots).reserve(count).ok_or_else(out_of_slots)?;
        self.back_reservation().inspect_err(|_| self.unreserve(bytes))
    }

    fn back_reservation(&self) -> io::Result<()> {
        let _resizing = lock(&self.resizing);
        let needed = self.offset(lock(&self.slots).shortfall());
        // Finding out by trying would fill the disk for everyone else for a moment.
        if let Ok(disk) = nix::sys::statvfs::fstatvfs(self.device.file())
            && disk.blocks() > 0
            && needed > disk.blocks_free().saturating_mul(disk.fragment_size())
        {
            return Err(io::Error::from_raw_os_error(libc::ENOSPC));
        }
        loop {
            let run = {
                let mut slots = lock(&self.slots);
                match slots.shortfall() {
                    0 => return Ok(()),
                    count => slots.take_unbacked(count).ok_or_else(out_of_slots)?,
                }
            };
            self.grow(run.end);
            let result = self.device.allocate(self.offset(run.start), self.span(&run));
            // Even after a failure some of the run may own blocks, which a trim must find.
            lock(&self.slots).add_backed(run);
            result?;
        }
    }

    /// Undoes a [`reserve`](Self::reserve) of the same size.
    pub fn unreserve(&self, bytes: u64) {
        lock(&self.slots).unreserve(bytes.div_ceil(self.block_size as u64) as u32);
        self.trim();
    }

    fn offset(&self, slot: u32) -> u64 {
        u64::from(slot) * self.block_size as u64
    }

    fn span(&self, run: &Range<u32>) -> u64 {
        self.offset(run.end - run.start)
    }
}

fn out_of_slots() -> io::Error {
    io::Error::new(io::ErrorKind::FileTooLarge, "one swap file holds at most 2^32 pages")
}
