//! Demand paging in user space.

pub mod policy;
