//! What a remote store needs of whatever reaches the servers.

use std::io::{self, Write};
use std::ops::Range;

use crate::store::{Inheritance, Lease};

/// One pager's share of a job's values.
pub trait Link: Send + Sync {
    /// What messages call the servers.
    fn name(&self) -> &str;

    /// Numbers for values, which nobody in the job has had or will have.
    fn numbers(&self) -> io::Result<Range<u64>>;

    /// With `haste` it fails rather than wait for a server that is in trouble.
    fn open(&self, haste: bool) -> io::Result<Box<dyn Session>>;

    /// This pager no longer needs `values`.
    fn forget(&self, values: &[u64]);

    /// Keeps `values` for a forked child.
    fn lease(&self, _values: Vec<u64>) -> io::Result<Lease> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Takes over the values of a lease. The link must be unused.
    fn inherit(&self, _inheritance: Inheritance) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// Some bytes of a value.
pub struct Part {
    pub value: u64,
    pub bytes: Range<usize>,
}

/// Writes the part with this index. It may be asked again.
pub type Body<'a> = &'a dyn Fn(usize, &mut dyn Write) -> io::Result<()>;

/// Takes whatever a server has of the part with this index.
pub type Sink<'a> = &'a mut dyn FnMut(usize, &[u8]);

/// Connections for one thread at a time. Each call is one pipeline.
pub trait Session: Send {
    /// Each part is a whole value.
    fn put(&mut self, parts: &[Part], body: Body<'_>) -> io::Result<()>;

    fn get(&mut self, parts: &[Part], sink: Sink<'_>) -> io::Result<()>;
}
