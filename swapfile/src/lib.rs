//! A file-backed store for pages of memory, and the queue that moves them.
//!
//! A [`SwapFile`] decides where blocks go and checks what comes back. It does no reads or writes
//! itself: it plans [`Transfer`]s, which a [`Queue`] carries out many at a time.
//!
//! This crate is a part of `pagetide`, which depends on one exact version of it. Programs should use
//! `pagetide`; the items here are not a stable interface.

mod codec;
mod device;
mod doorbell;
mod inject;
mod lease;
mod lz4;
mod medium;
mod queue;
mod record;
mod runs;
mod slots;
mod store;
mod sync;
mod transfer;
mod unnamed;
mod verdicts;
mod workers;

pub use codec::{Compressor, decompress};
pub use device::Device;
pub use doorbell::Doorbell;
pub use inject::{Injector, Mishap, Operation};
pub use lease::{Inheritance, Lease};
pub use medium::is_in_ram;
pub use queue::{Queue, Request};
pub use record::{Record, is_zero};
pub use slots::Slots;
pub use store::{Block, SwapFile};
pub use transfer::{Direction, Transfer};
