//! The library that `pagetide run --memory` preloads. It traps every system call of the program.
//!
//! That shows it each mapping, whoever makes it, and lets it have each buffer in RAM before the kernel needs
//! it. It exports nothing. docs/layer.md has the design.

#![cfg(all(target_arch = "x86_64", target_env = "gnu"))]

mod calls;
mod group;
mod job;
mod kernel;
mod memory;
mod messages;
mod obstacle;
mod runtime;
mod signals;
mod start;
mod thread;
mod trap;

const PAGE: usize = 4096;
