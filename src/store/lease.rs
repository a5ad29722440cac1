//! What a store hands to a forked child.

use std::any::Any;
use std::io;

/// A promise that some handles stay readable. It lasts until this and its [`Inheritance`] are gone.
pub type Lease = Box<dyn Lent>;

pub trait Lent: Any + Send + Sync {
    /// Opens what the child needs, for the calling thread, which may have a descriptor table of its own.
    fn open(&self) -> io::Result<Inheritance>;

    /// The lease as a forked child would find it in its copy of the memory, for a child that is simulated.
    #[cfg(test)]
    fn copy_as_fork_would(&self) -> Lease {
        panic!("only a real fork can copy the lease of a real store")
    }
}

/// The open files that a child needs to read leased handles.
pub struct Inheritance {
    descriptors: Vec<i32>,
    owner: Box<dyn Any + Send>,
}

impl Inheritance {
    pub(crate) fn new(descriptors: Vec<i32>, owner: impl Any + Send) -> Self {
        Self { descriptors, owner: Box::new(owner) }
    }

    /// The descriptors that this owns.
    pub fn descriptors(&self) -> Vec<i32> {
        self.descriptors.clone()
    }

    pub(crate) fn into_owner<T: Any>(self) -> io::Result<T> {
        unpack(self.owner)
    }
}

/// Takes back what a store of the same kind has put in a lease or an inheritance.
pub fn unpack<T: Any>(packed: Box<dyn Any>) -> io::Result<T> {
    packed.downcast().map(|value| *value).map_err(|_| io::Error::other("its store is of another kind"))
}
