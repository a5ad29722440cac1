//! The pager on a kernel that does not leave pages where they are.

pub mod churn;
mod merging;
mod referenced;
pub mod stir;
mod swap;
