//! The program's threads: what the layer keeps for each, and how each leaves the layer.

pub mod departure;
mod group;
mod hold;
pub mod known_files;
mod resume;
mod state;

pub use self::resume::resume;
pub use self::state::{LastingPin, Thread};
