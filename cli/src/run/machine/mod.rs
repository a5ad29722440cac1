//! What the kernel tells of the memory around a job.

pub mod cgroups;
pub mod charges;
pub mod code;
pub mod gauge;
pub mod holdings;
pub mod listing;
#[cfg(test)]
pub mod mock;
pub mod unseen;
