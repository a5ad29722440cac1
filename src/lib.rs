//! Demand paging in user space.

#[allow(dead_code, unused_imports)]
mod control;
pub mod policy;

pub use control::{Pff, Replacement};

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
#[cfg(feature = "internals")]
mod size;
