//! Takes a heap through `fork`, for the preload library.

use swapfile::{Inheritance, Lease};

use super::Heap;
use super::block::Block;
use crate::engine::snapshot::{Frozen, Image};
use crate::error::{Error, Result};

/// A heap's contents, kept unchanged until this is dropped. It is made and dropped by the heap's runner.
pub struct Bequest {
    images: Vec<Image>,
    lease: Lease,
    _frozen: Frozen,
}

/// Bytes that the child must store itself, by address.
pub type Unwritten = Vec<(usize, Vec<u8>)>;

impl Bequest {
    /// Opens the files that the child needs. The thread that forks calls this.
    pub fn open(&self) -> Result<Inheritance> {
        self.lease.open().map_err(cannot_share)
    }
}

fn cannot_share(cause: std::io::Error) -> Error {
    Error::io("cannot share the swap file", &cause, "mount /proc, and raise `ulimit -n`")
}

impl Heap {
    /// Lets [`Bequest::open`] work even after the process has given up root.
    pub fn expect_forks(&self) {
        self.pager.runtime.engine.prepare_for_leases();
    }

    /// `None` if nothing is allocated. Runs on the runner's thread, which must run nothing else
    /// until the fork is over.
    pub fn bequeath(&self) -> Result<Option<Bequest>> {
        let mut blocks = self.blocks();
        let spare = std::mem::take(&mut blocks.spare);
        let areas: Vec<_> = blocks.live.values().map(|block| block.region.home.area.clone()).collect();
        drop(blocks);
        drop(spare);
        if areas.is_empty() {
            return Ok(None);
        }
        let frozen = Frozen::new(areas);
        let (images, lease) = frozen.images(&self.pager.runtime.engine).map_err(cannot_share)?;
        Ok(Some(Bequest { images, lease, _frozen: frozen }))
    }

    /// Gives an unused heap the parent's blocks. Runs on the runner's thread.
    ///
    /// # Safety
    /// This must be the child of the fork for which `bequest` was made.
    pub unsafe fn inherit(&self, bequest: Bequest, files: Inheritance) -> Result<Unwritten> {
        let Bequest { images, _frozen: frozen, .. } = bequest;
        // Its areas are the parent's, and their locks may have been held at the fork.
        std::mem::forget(frozen);
        self.pager.runtime.engine.inherit(files)?;
        let mut unwritten = Vec::new();
        for image in images {
            // The block's addresses are reserved already, and there may be no room for as many again.
            let mut region = self.pager.region(0)?;
            // SAFETY: the caller vouches for the fork, and the image is used up here.
            unsafe { region.home.adopt(&image) }?;
            region.resize(image.len)?;
            self.blocks().add(Block::new(region));
            unwritten.extend(image.unwritten);
        }
        Ok(unwritten)
    }
}
