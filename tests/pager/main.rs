//! The pager on the real kernel: real faults, real files, real threads.

mod budget;
mod errors;
mod files;
mod model;
mod support;
mod threads;
