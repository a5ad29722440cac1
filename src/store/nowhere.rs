//! The [`Store`] with room for nothing, behind a compressed tier that must do alone.

use std::io;

use super::lease::Lent;
use super::real_queue::RealQueue;
use super::{Block, Handle, Inheritance, Lease, Queue, Request, Snapshots, Store};

pub struct Nowhere {
    pub io_uring: bool,
}

fn full() -> io::Error {
    io::Error::new(io::ErrorKind::StorageFull, "the data no longer fits in the budget, even compressed")
}

impl Store for Nowhere {
    fn name(&self) -> &str {
        "the store `none`"
    }

    fn remedy(&self, _: bool) -> &str {
        "give it more memory, or choose a store that has room, such as `disk`"
    }

    fn open_queue(&self) -> io::Result<Box<dyn Queue>> {
        RealQueue::open(self.io_uring, None)
    }

    fn plan_write(&self, _: &mut [Block<'_>]) -> io::Result<Vec<Request>> {
        Err(full())
    }

    fn plan_read(&self, _: &[Option<Handle>], _: usize) -> Vec<Request> {
        Vec::new()
    }

    fn verify(&self, _: Handle, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn release(&self, _: Vec<Handle>) {}

    fn stored_bytes(&self) -> u64 {
        0
    }
}

impl Lent for () {
    fn open(&self) -> io::Result<Inheritance> {
        Ok(Inheritance::new(Vec::new(), ()))
    }
}

impl Snapshots for Nowhere {
    fn lease(&self, _: &mut dyn Iterator<Item = Handle>) -> io::Result<Lease> {
        Ok(Box::new(()))
    }

    fn inherit(&self, _: Lease, inheritance: Inheritance) -> io::Result<()> {
        inheritance.into_owner()
    }
}
