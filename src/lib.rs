//! Memory far larger than RAM, inside a fixed budget, without root.
//!
//! A [`Pager`] hands out [`Region`]s that a program uses as ordinary slices. It catches their page
//! faults with userfaultfd, and keeps what does not fit in its budget in a private file.
//!
//! ```
//! use pagetide::Pager;
//!
//! let pager = Pager::builder().budget(32 << 20).build()?;
//! let mut region = pager.region(8 << 30)?; // zeroed; costs nothing until it is touched
//!
//! let words = region.view_mut::<u64>();
//! for index in (0..words.len()).step_by(1 << 20) {
//!     words[index] = index as u64;
//! }
//! assert_eq!(words[5 << 20], 5 << 20);
//! println!("{:?}", region.stats());
//! # Ok::<(), pagetide::Error>(())
//! ```
//!
//! - [`Allocator`] pages a program's large `Vec`s and `HashMap`s, with no other change.
//! - [`Pager::map_file`] puts a file under the same budget.
//! - [`Pager::map_source`] makes a region whose pages the program supplies on demand.
//! - [`PagerBuilder::store`] and [`PagerBuilder::compress`] put evicted pages elsewhere than on a disk.
//! - [`Region::pin`] and [`Cursor`] pass region memory to system calls as an ordinary user.
//! - [`RegionBuilder`], [`Pff`] and [`policy`] change how the budget is shared and what is evicted.
//!
//! It needs Linux 5.11 or later. `pagetide doctor` says what a machine offers.

// `internals` is the only door to much of the code. Without it the linker drops what is behind.
#![cfg_attr(not(feature = "internals"), allow(dead_code, unused_imports))]

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("pagetide needs 64-bit Linux");

// docs/architecture.md gives the order in which these import each other.
mod allocator;
mod api;
mod base;
#[cfg(target_env = "gnu")]
#[doc(hidden)]
pub mod bounce;
mod budget;
mod control;
mod control_block;
mod credit;
mod engine;
mod evict;
mod handover;
mod heap;
mod job;
pub mod policy;
mod prefetch;
mod process;
mod runtime;
#[cfg(test)]
mod sim;
mod store;
mod sys;
mod table;
mod tier;
mod vm;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

pub use allocator::Allocator;
pub use api::cursor::Cursor;
pub use api::kind::{Anonymous, FileKind, FileMode, MutableKind, ReadOnly, Writable};
pub use api::pager::Pager;
pub use api::pager_builder::PagerBuilder;
pub use api::pin::Pin;
pub use api::recording::Recording;
pub use api::region::Region;
pub use api::region_builder::RegionBuilder;
pub use api::source::Source;
pub use base::error::{Error, ErrorKind, Result};
pub use base::mechanism::{Mechanism, Mechanisms};
pub use base::settings::{Advice, OnWriteError};
pub use base::stats::Stats;
pub use control::{Pff, Replacement};
