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
//! - [`Region::pin`] and [`Cursor`] pass region memory to system calls as an ordinary user.
//! - [`RegionBuilder`], [`Pff`] and [`policy`] change how the budget is shared and what is evicted.
//!
//! It needs Linux 5.11 or later. `pagetide doctor` says what a machine offers.

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
compile_error!("pagetide needs 64-bit Linux");

mod allocator;
#[cfg(target_env = "gnu")]
#[doc(hidden)]
pub mod bounce;
mod control;
mod cursor;
#[cfg(feature = "internals")]
mod diagnosis;
mod engine;
mod error;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod handover;
mod heap;
mod kind;
mod mechanism;
mod pager;
mod pager_builder;
mod pin;
mod platform;
pub mod policy;
mod recording;
mod region;
mod region_builder;
mod settings;
#[cfg_attr(not(feature = "internals"), allow(dead_code))]
mod size;
mod stats;
mod streams;
mod swap_dir;
mod sys;
mod table;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

pub use allocator::Allocator;
pub use control::{Pff, Replacement};
pub use cursor::Cursor;
pub use error::{Error, ErrorKind, Result};
pub use kind::{Anonymous, FileKind, FileMode, MutableKind, ReadOnly, Writable};
pub use mechanism::{Mechanism, Mechanisms};
pub use pager::Pager;
pub use pager_builder::PagerBuilder;
pub use pin::Pin;
pub use recording::Recording;
pub use region::Region;
pub use region_builder::RegionBuilder;
pub use settings::{Advice, OnWriteError};
pub use stats::Stats;
