//! The library that `pagetide run --memory` puts in each process. It traps every system call of the program.
//!
//! That shows it each mapping, whoever makes it, and lets it have each buffer in RAM before the kernel needs
//! it. It exports and imports nothing. docs/layer.md has the design.
//!
//! The variables that every process writes stand together in the section `.data.written`. A fork copies each page that
//! has one, and a job may have hundreds of forks.

// It replaces parts of the C library, so a test harness could not run with it.
#![cfg(all(target_arch = "x86_64", target_env = "gnu", not(test)))]

mod arch;
mod calls;
mod entry;
mod filter;
mod injection;
mod job;
mod kernel;
mod memory;
mod messages;
mod obstacle;
mod patches;
mod runtime;
mod signals;
mod thread;
