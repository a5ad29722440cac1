//! Failures on demand, so that tests reach every error path.

use std::sync::Arc;

/// A point at which a [`Device`](crate::Device) can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// One read request.
    Read,
    /// One write request.
    Write,
    /// Making writes durable.
    Sync,
    /// Changing the file's length or reserving blocks.
    Allocate,
    /// Returning blocks to the filesystem.
    Punch,
}

/// What goes wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// The operation does nothing and fails with this errno.
    Errno(i32),
    /// A read or write moves only about half of its bytes.
    Short,
    /// A read succeeds with one bit flipped.
    Corrupt,
}

/// Asked before each operation, with its offset and length in bytes.
pub type Injector = Arc<dyn Fn(Operation, u64, u64) -> Option<Mishap> + Send + Sync>;
