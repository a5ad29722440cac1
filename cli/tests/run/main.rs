//! `pagetide run` on real programs, as root and as an ordinary user.

mod binding;
mod command;
mod compare;
mod control_block;
mod credit;
mod early;
mod entry;
mod filler;
mod jobs;
mod programs;
mod sandbox;
mod scenario_program;
mod scenarios;
mod soak;
mod stores;
mod tree;
mod unserved;
mod whole;
