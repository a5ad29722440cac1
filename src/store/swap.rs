//! A [`Store`] in one unnamed file.

use std::io;
use std::path::{Path, PathBuf};

use swapfile::{Device, Injector, Record, SwapFile};

use super::real_queue::RealQueue;
use super::{Block, Handle, Queue, Request, Store, swap_dir};
use crate::base::error::Result;

pub struct Swap {
    file: SwapFile,
    dir: PathBuf,
    name: String,
    io_uring: bool,
}

/// Which of the optional ways to reach the disk to try.
#[derive(Clone, Copy)]
pub struct Access {
    pub direct: bool,
    pub io_uring: bool,
}

fn record(handle: Handle) -> Record {
    Record::from_bits(handle.0)
}

pub fn io_uring_works() -> bool {
    swapfile::Queue::<()>::new(true).is_ok()
}

impl Swap {
    /// Makes the file in `dir`, or else in the first usual place that will do.
    pub fn create(
        dir: Option<&Path>,
        block_size: usize,
        access: Access,
        injector: Option<Injector>,
    ) -> Result<Self> {
        let create = |dir: &_| Device::create(dir, block_size, access.direct, injector.clone());
        let (dir, device) = swap_dir::open(dir, create)?;
        let name = format!("the swap file in {dir:?}");
        Ok(Self { file: SwapFile::new(device, block_size), dir, name, io_uring: access.io_uring })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn is_direct(&self) -> bool {
        self.file.device().is_direct()
    }
}

impl Store for Swap {
    fn name(&self) -> &str {
        &self.name
    }

    fn open_queue(&self) -> io::Result<Box<dyn Queue>> {
        RealQueue::open(self.io_uring, None)
    }

    fn plan_write(&self, blocks: &mut [Block<'_>]) -> io::Result<Vec<Request>> {
        let convert =
            |&Block { number, data, handle }| swapfile::Block { number, data, record: handle.map(record) };
        let mut placed: Vec<_> = blocks.iter().map(convert).collect();
        let plan = self.file.plan_write(&mut placed);
        for (block, placed) in blocks.iter_mut().zip(placed) {
            block.handle = placed.record.map(|record| Handle(record.to_bits()));
        }
        Ok(plan?.into_iter().map(Into::into).collect())
    }

    fn plan_read(&self, handles: &[Option<Handle>], address: usize) -> Vec<Request> {
        let records = handles.iter().map(|handle| handle.map(record));
        self.file.plan_read(records, address).into_iter().map(Into::into).collect()
    }

    fn verify(&self, handle: Handle, block: &[u8]) -> io::Result<()> {
        self.file.verify(record(handle), block)
    }

    fn release(&self, handles: Vec<Handle>) {
        self.file.release(handles.into_iter().map(record));
    }

    fn trim(&self) {
        self.file.trim();
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.file.reserve(bytes)
    }

    fn unreserve(&self, bytes: u64) {
        self.file.unreserve(bytes);
    }

    fn stored_bytes(&self) -> u64 {
        self.file.stored_bytes()
    }
}

impl super::Snapshots for Swap {
    fn expect_leases(&self) {
        self.file.device().outlast_root();
    }

    fn lease(&self, handles: &mut dyn Iterator<Item = Handle>) -> io::Result<super::Lease> {
        Ok(Box::new(self.file.lease(handles.map(record))?))
    }

    fn inherit(&self, _: super::Lease, inheritance: super::Inheritance) -> io::Result<()> {
        self.file.inherit(inheritance.into_owner()?)
    }
}

impl super::lease::Lent for swapfile::Lease {
    fn open(&self) -> io::Result<super::Inheritance> {
        self.open().map(|files| super::Inheritance::new(files.descriptors(), files))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_have_one_name() {
        assert_eq!(record(Handle::ZEROS), Record::ZERO);
    }
}
