//! The pager on a kernel that does not leave pages where they are.

pub mod churn;
mod held;
mod merging;
pub mod stir;
mod swap;
