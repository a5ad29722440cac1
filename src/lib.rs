//! Demand paging in user space.

pub mod policy;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
#[cfg(feature = "internals")]
mod size;
