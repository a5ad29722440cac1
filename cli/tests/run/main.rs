//! `pagetide run` on real programs, as root and as an ordinary user.

mod command;
mod programs;
mod sandbox;
mod scenarios;
