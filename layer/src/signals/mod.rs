//! The program's signals, which it must not be able to tell from the kernel's.
//!
//! The kernel knows one handler, ours, and one alternate stack for each thread, ours. A signal is noted there,
//! and passed to the program's handler as the layer is left. So the program's code never runs above ours.

pub mod actions;
pub mod carrier;
pub mod delivery;
mod reserved;
mod state;

pub use self::reserved::{CARRIER, RESERVED};
pub use self::state::Signals;
