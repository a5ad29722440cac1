//! A whole process under `pagetide run --memory`: its address space, its pager, its forks and their credit.

mod job;
mod model;
mod program;
mod task;
#[cfg(test)]
mod tests;
mod tree;

pub use self::job::Setting;
pub use self::task::{Task, addresses};
