//! A whole process under `pagetide run --memory`: its address space, its pager, its forks and the throttle.

mod job;
mod model;
mod program;
mod task;
#[cfg(test)]
mod tests;

pub use self::job::Setting;
pub use self::task::{Task, addresses};
