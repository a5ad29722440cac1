//! What the command and the preload library share with this crate. Not API: any release may change it.

pub use crate::control::{Controller, Demand, Simulation, validate as validate_pff};
pub use crate::size::{SizeError, format_size, parse_size};
