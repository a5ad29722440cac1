//! Takes a heap through `fork`, for the preload library.

use std::ops::Range;

use super::Heap;
use super::mapping::Mapping;
use crate::base::error::{Error, Result};
use crate::engine::snapshot::{Frozen, Image, Unwritten};
use crate::store::{Inheritance, Lease};

/// A heap's contents, kept unchanged until this is dropped. It is made and dropped by the heap's runner.
pub struct Snapshot {
    /// With whether each is of an arena.
    images: Vec<(Image, bool)>,
    /// The blocks in the arenas. All the rest of those is zeros.
    carved: Vec<Range<usize>>,
    lease: Lease,
    _frozen: Frozen,
}

impl Snapshot {
    /// Opens the files that the child needs. The thread that forks calls this.
    pub fn open(&self) -> Result<Inheritance> {
        self.lease.open().map_err(cannot_share)
    }
}

fn cannot_share(cause: std::io::Error) -> Error {
    Error::io("cannot share the swap file", &cause, "mount /proc, and raise `ulimit -n`")
}

impl Heap {
    /// Lets [`Snapshot::open`] work even after the process has given up root.
    pub fn expect_forks(&self) {
        self.pager.engine().parts().storage.store().expect_leases();
    }

    /// `None` if nothing is allocated. Runs on the runner's thread, which must run nothing else
    /// until the fork is over.
    pub fn snapshot(&self) -> Result<Option<Snapshot>> {
        let mut blocks = self.blocks();
        blocks.may_be_forking = true;
        let is_carved = |block: &Range<usize>| blocks.mapping_at(block.start).is_arena;
        let carved = blocks.parts(&(0..usize::MAX)).filter(is_carved).collect();
        let spare = blocks.holes.take_spare_beyond(0);
        drop(blocks);
        self.release(spare);
        let (areas, kinds): (Vec<_>, Vec<_>) =
            self.blocks().mappings().map(|it| (it.region.area().clone(), it.is_arena)).unzip();
        if areas.is_empty() {
            return Ok(None);
        }
        let frozen = Frozen::new(self.pager.engine(), areas);
        let (images, lease) = frozen.images().map_err(cannot_share)?;
        Ok(Some(Snapshot { images: images.into_iter().zip(kinds).collect(), carved, lease, _frozen: frozen }))
    }

    /// Gives an unused heap the parent's blocks. Runs on the runner's thread.
    ///
    /// # Safety
    /// This must be the child of the fork for which `snapshot` was made.
    pub unsafe fn inherit(&self, snapshot: Snapshot, files: Inheritance) -> Result<Unwritten> {
        let Snapshot { images, carved, lease, _frozen: frozen } = snapshot;
        // Its areas are the parent's, and their locks may have been held at the fork.
        std::mem::forget(frozen);
        let storage = &self.pager.engine().parts().storage;
        let failed = |cause| Error::io("cannot open the parent's swap file", &cause, "raise `ulimit -n`");
        storage.inherit(lease, files).map_err(failed)?;
        let mut unwritten = Vec::new();
        for (image, is_arena) in images {
            // The mapping's addresses are reserved already, and there may be no room for as many again.
            let builder = self.pager.region_builder();
            let mut region = if is_arena { builder.build_arena(0) } else { builder.build(0) }?;
            // SAFETY: the caller vouches for the fork.
            unwritten.extend(unsafe { region.restore(image) }?);
            self.blocks().add(Mapping::new(region, is_arena));
        }
        carved.iter().for_each(|block| drop(self.blocks().carve(block.start, block)));
        Ok(unwritten)
    }
}
