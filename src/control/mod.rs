//! Page-fault-frequency control: how one budget is divided among regions.
//!
//! Nothing here does I/O or reads a clock, so the simulator and the live pager drive the same code.
//! Sizes are in frames, and times are durations since any fixed moment.
//!
//! The driver feeds each region's [`Meter`] as pages come and go. Now and then it describes every
//! region in a [`Demand`] and calls [`Controller::tick`], which answers with a plan.

#![forbid(unsafe_code)]

mod account;
mod controller;
mod curve;
mod load;
mod market;
mod meter;
mod returns;
mod settings;
mod simulation;
#[cfg(test)]
mod tests;
mod words;

pub use account::Demand;
use controller::Plan;
pub use controller::{Controller, Share};
pub use meter::{Meter, Reading};
pub use returns::Returns;
pub use settings::{Pff, Replacement, validate};
pub use simulation::Simulation;
