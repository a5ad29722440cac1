//! What an area's bytes are read from and compared with: the swap file, a mapped file, or zeros.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use swapfile::{Device, Direction, Record, Transfer};

use super::Area;
use super::frames::Frame;
use crate::settings::Changes;
use crate::sys::probe::page_size;
use crate::table::Stored;

/// Checking and fingerprinting this much at a time keeps it in the cache between the two.
const STRIP: usize = 32 << 10;

/// The file behind a file region.
pub struct MappedFile {
    pub device: Arc<Device>,
    /// What messages call it.
    pub name: String,
    /// Where in the file the area's first page starts.
    pub start: u64,
    /// The offsets that the program asked for. No other byte of the file is written.
    pub window: Range<usize>,
    pub changes: Changes,
}

impl MappedFile {
    /// Plans writing `range` of the area, as far as it lies in the window, from `address`.
    pub(super) fn plan_write(&self, range: Range<usize>, address: usize) -> Option<Transfer> {
        let (start, end) = (range.start.max(self.window.start), range.end.min(self.window.end));
        let (position, address) = (self.start + start as u64, address + (start - range.start));
        (start < end).then(|| Transfer::new(&self.device, Direction::Write, position, address, end - start))
    }

    /// Reads one of the system's pages at `offset` of the area, and waits for it.
    pub(super) fn read_page(&self, offset: usize) -> io::Result<Vec<u8>> {
        let (page, mut buffer) = (page_size(), vec![0; 2 * page_size()]);
        let aligned = buffer.as_ptr().align_offset(page);
        let (bytes, needed) =
            (&mut buffer[aligned..][..page], self.window.end.saturating_sub(offset).min(page));
        if self.device.file().read_at(bytes, self.start + offset as u64)? < needed {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, format!("{} was truncated", self.name)));
        }
        bytes[needed..].fill(0);
        Ok(bytes.to_vec())
    }

    /// A write past the end of a truncated file would grow it again, with zeros in the gap.
    pub(super) fn check_length(&self) -> io::Result<()> {
        let (length, needed) = (self.device.length()?, self.start + self.window.end as u64);
        if length < needed {
            let message = format!("the file was truncated from {needed} bytes or more to {length}");
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, message));
        }
        Ok(())
    }
}

fn head(unit: &[u8]) -> [u8; 4] {
    *unit.first_chunk().expect("a unit is a page at least")
}

impl Area {
    /// Plans reading the blocks from `offset` on, which have these `records`, into `frame`.
    pub(super) fn plan_read(
        &self,
        offset: usize,
        records: &[Option<Record>],
        frame: &Frame,
    ) -> Vec<Transfer> {
        let mut plan = self.engine.swap.plan_read(records, frame.address());
        let Some(file) = &self.file else { return plan };
        let (block_size, mut start) = (self.engine.block_size, offset);
        for run in records.chunk_by(|a, b| a.is_some() == b.is_some()) {
            let end = (start + run.len() * block_size).min(file.window.end.next_multiple_of(block_size));
            if run[0].is_none() && start < end {
                let (position, address) = (file.start + start as u64, frame.address() + (start - offset));
                let read = Transfer::new(&file.device, Direction::Read, position, address, end - start);
                plan.push(read.optional_tail(end.saturating_sub(file.window.end)));
            }
            start += run.len() * block_size;
        }
        plan
    }

    /// Checks a unit that has been read, and clears the parts that had nothing to read.
    pub(super) fn finish_read(
        &self,
        offset: usize,
        records: &[Option<Record>],
        bytes: &mut [u8],
        blank: bool,
    ) -> io::Result<Stored> {
        let block_size = self.engine.block_size;
        let in_file = self.file.as_ref().map_or(0, |file| file.window.end.saturating_sub(offset));
        let is_zeros = in_file == 0 && records.iter().all(Option::is_none);
        if is_zeros && !blank {
            bytes.fill(0);
            return Ok(Stored::Zeros);
        }
        let mut mac =
            (!is_zeros && self.changes() != Changes::Forbidden).then(|| self.engine.fingerprinter.begin());
        let mut records = records.iter().zip((0..).step_by(block_size));
        for strip in bytes.chunks_mut(STRIP.max(block_size)) {
            for (block, (record, start)) in strip.chunks_mut(block_size).zip(&mut records) {
                match *record {
                    Some(record) => self.engine.swap.finish_read(record, block)?,
                    // One store gives a blank frame its page, so that the program does not fault for it.
                    None if blank && start >= in_file => *std::hint::black_box(&mut block[0]) = 0,
                    None if start + block_size <= in_file => {}
                    None => block[in_file.saturating_sub(start)..].fill(0),
                }
            }
            mac.iter_mut().for_each(|mac| mac.update(strip));
        }
        let unchecked = if is_zeros { Stored::Zeros } else { Stored::Unknown };
        Ok(mac.map_or(unchecked, |mac| Stored::Fingerprint { tag: mac.finalize(), head: head(bytes) }))
    }

    pub(super) fn fingerprint(&self, bytes: &[u8]) -> Stored {
        let mut mac = self.engine.fingerprinter.begin();
        mac.update(bytes);
        Stored::Fingerprint { tag: mac.finalize(), head: head(bytes) }
    }

    /// Whether `bytes` are the ones that `stored` describes.
    pub(super) fn matches(&self, stored: Stored, bytes: &[u8]) -> bool {
        match stored {
            Stored::Zeros => swapfile::is_zero(bytes),
            Stored::Fingerprint { head: known, .. } => {
                known == head(bytes) && self.fingerprint(bytes) == stored
            }
            Stored::Unknown => false,
        }
    }

    /// Names the backing in a message.
    pub(super) fn describe_backing(&self, swap: bool) -> String {
        match &self.file {
            Some(file) if !swap => file.name.clone(),
            _ => format!("the swap file in {:?}", self.engine.swap_dir),
        }
    }
}
