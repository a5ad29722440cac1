//! The paths that pages take: fault, load and write back. docs/architecture.md gives the overview.
//!
//! A path is a function that borrows the pager's [`Parts`] and one [`Area`]. Neither points at the other, or
//! at the [`Engine`] that owns both. Nothing here starts a thread; `runtime` does.

mod area;
mod backing;
mod client;
mod dirty_bits;
mod discard;
pub mod dispatch;
pub mod fault;
pub mod fault_tap;
mod feedback;
pub mod hit;
pub mod load;
mod mapper;
mod owned_area;
mod page_tables;
mod parts;
mod pin;
mod placement;
pub mod range_job;
pub mod read_ahead;
pub mod reclaim;
mod registry;
mod regulation;
pub mod regulator;
mod requests;
pub mod snapshot;
pub mod sparse;
pub mod storage;
mod ticket;
mod tiering;
mod token;
mod whole;
pub mod write_back;
mod write_errors;

pub use area::{Area, AreaSettings};
pub use client::{Client, Regions};
pub use owned_area::OwnedArea;
pub use parts::Parts;
pub use whole::{Engine, Platform, Settings};
