//! What one region's bytes are read from and compared with: the storage, a source, or zeros.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::storage::{PendingRead, PlannedWrite, Storage};
use crate::base::settings::Changes;
use crate::base::tuning::CHECK_STRIP;
use crate::store::fingerprint::{Fingerprinter, Mac, Stored};
use crate::store::{Block, Handle, Piece, Request, Source, is_zero};

/// A block that has a handle is in the storage. Any other is the source's, or zeros.
pub struct Backing {
    storage: Arc<Storage>,
    source: Option<Box<dyn Source>>,
    changes: Changes,
    block_size: usize,
    fingerprinter: Fingerprinter,
}

fn head(unit: &[u8]) -> [u8; 4] {
    *unit.first_chunk().expect("a unit is a page at least")
}

impl Backing {
    pub fn new(
        storage: Arc<Storage>,
        source: Option<(Box<dyn Source>, Changes)>,
        block_size: usize,
        fingerprinter: Fingerprinter,
    ) -> Self {
        let (source, changes) = source.unzip();
        Self { storage, source, changes: changes.unwrap_or(Changes::ToSwap), block_size, fingerprinter }
    }

    pub fn source(&self) -> Option<&dyn Source> {
        self.source.as_deref()
    }

    pub fn changes(&self) -> Changes {
        self.changes
    }

    pub fn is_read_only(&self) -> bool {
        self.changes == Changes::Forbidden
    }

    pub fn window(&self) -> Range<usize> {
        self.source().map_or(0..0, Source::window)
    }

    /// What a message calls the store, or else the source.
    pub fn name(&self, store: bool) -> &str {
        self.source().filter(|_| !store).map_or(self.storage.store().name(), Source::name)
    }

    /// What a message advises when the store fails, or else the source.
    pub fn remedy(&self, store: bool, is_full: bool) -> &str {
        self.source()
            .filter(|_| !store)
            .map_or(self.storage.store().remedy(is_full), |source| source.remedy(is_full))
    }

    /// See [`Store::runs_anywhere`](crate::store::Store::runs_anywhere).
    pub fn runs_anywhere(&self) -> bool {
        self.storage.store().runs_anywhere() && self.source().is_none_or(Source::runs_anywhere)
    }

    /// Whether any of the blocks from `offset` on, which have these `handles`, takes a read.
    pub fn needs_read(&self, offset: usize, handles: &[Option<Handle>]) -> bool {
        let end = self.window().end;
        let mut blocks = handles.iter().zip((offset..).step_by(self.block_size));
        blocks.any(|(handle, start)| handle.map_or(start < end, |handle| handle != Handle::ZEROS))
    }

    /// Starts to fill `blocks`, which are those from `offset` on and have these `handles`. The requests do the
    /// rest, and [`Storage::finish_read`] must follow them.
    pub fn start_read(
        &self,
        offset: usize,
        handles: &[Option<Handle>],
        blocks: &mut [u8],
        may_refuse: bool,
    ) -> (PendingRead, Vec<Request>) {
        let (pending, mut plan) = self.storage.start_read(handles, blocks, may_refuse);
        let Some(source) = self.source() else { return (pending, plan) };
        let address = blocks.as_mut_ptr() as usize;
        let last = source.window().end.next_multiple_of(self.block_size);
        let mut start = offset;
        for run in handles.chunk_by(|a, b| a.is_some() == b.is_some()) {
            let end = start + run.len() * self.block_size;
            if run[0].is_none() && start < last {
                plan.push(source.plan_read(start..end.min(last), address + (start - offset)));
            }
            start = end;
        }
        (pending, plan)
    }

    /// Checks a unit that has been read, and clears the parts that had nothing to read. `blank` says that
    /// they are clear already, but have no pages.
    pub fn check_unit(
        &self,
        offset: usize,
        handles: &[Option<Handle>],
        bytes: &mut [u8],
        blank: bool,
    ) -> io::Result<Stored> {
        let block_size = self.block_size;
        let in_source = self.window().end.saturating_sub(offset);
        let is_zeros = in_source == 0 && handles.iter().all(Option::is_none);
        if is_zeros && !blank {
            bytes.fill(0);
            return Ok(Stored::Zeros);
        }
        let mut mac = (!is_zeros && !self.is_read_only()).then(|| self.fingerprinter.begin());
        let mut handles = handles.iter().zip((0..).step_by(block_size));
        for strip in bytes.chunks_mut(CHECK_STRIP.max(block_size)) {
            for (block, (handle, start)) in strip.chunks_mut(block_size).zip(&mut handles) {
                match *handle {
                    Some(Handle::ZEROS) => block.fill(0),
                    Some(handle) => self.storage.verify(handle, block)?,
                    // One write gives a blank frame its page, so that the program does not fault for it.
                    None if blank && start >= in_source => *std::hint::black_box(&mut block[0]) = 0,
                    None if start + block_size <= in_source => {}
                    None => block[in_source.saturating_sub(start)..].fill(0),
                }
            }
            if let Some(mac) = &mut mac {
                mac.update(strip);
            }
        }
        let unchecked = if is_zeros { Stored::Zeros } else { Stored::Unknown };
        Ok(mac.map(Mac::finalize).map_or(unchecked, |tag| Stored::Fingerprint { tag, head: head(bytes) }))
    }

    /// Starts to write `units`, by offset, to the storage. `handles` has one entry for each of their blocks, and
    /// gets the new handles even if this fails.
    pub fn start_write<'a>(
        &self,
        units: impl Iterator<Item = (usize, &'a [u8])>,
        handles: &mut [Option<Handle>],
        is_stream: bool,
        headroom: &mut usize,
    ) -> io::Result<PlannedWrite> {
        let size = self.block_size;
        let numbered = units.flat_map(|(offset, bytes)| ((offset / size) as u64..).zip(bytes.chunks(size)));
        let mut blocks: Vec<_> =
            numbered.zip(&*handles).map(|((number, data), &handle)| Block { number, data, handle }).collect();
        let plan = self.storage.start_write(&mut blocks, is_stream, headroom);
        for (handle, block) in handles.iter_mut().zip(blocks) {
            // Without a source underneath, no handle means zeros.
            *handle = block.handle.filter(|&handle| handle != Handle::ZEROS || self.source.is_some());
        }
        plan
    }

    /// Plans writing `pieces` to the source, as far as they lie in its window.
    pub fn plan_write_to_source(&self, pieces: impl Iterator<Item = Piece>) -> io::Result<Vec<Request>> {
        let window = self.window();
        let clip = |piece: Piece| {
            let offsets = piece.offsets.start.max(window.start)..piece.offsets.end.min(window.end);
            let address = piece.address + (offsets.start - piece.offsets.start);
            (!offsets.is_empty()).then_some(Piece { offsets, address, ..piece })
        };
        let source = self.source().expect("only a file region is flushed");
        source.plan_write(&pieces.filter_map(clip).collect::<Vec<_>>())
    }

    /// Describes `bytes`, which are what the backing has. A read-only region is never compared.
    pub fn fingerprint(&self, bytes: &[u8]) -> Stored {
        if self.is_read_only() {
            return Stored::Unknown;
        }
        let mut mac = self.fingerprinter.begin();
        mac.update(bytes);
        Stored::Fingerprint { tag: mac.finalize(), head: head(bytes) }
    }

    /// Whether `bytes` are the ones that `stored` describes.
    pub fn matches(&self, stored: Stored, bytes: &[u8]) -> bool {
        match stored {
            Stored::Zeros => is_zero(bytes),
            Stored::Fingerprint { head: known, .. } => {
                known == head(bytes) && self.fingerprint(bytes) == stored
            }
            Stored::Unknown => false,
        }
    }
}
