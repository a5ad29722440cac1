//! `pagetide run` on real programs, as root and as an ordinary user.

mod binding;
mod command;
mod programs;
mod sandbox;
mod scenarios;
