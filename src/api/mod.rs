//! The public interface: `Pager`, `Region` and what goes with them.

pub mod cursor;
pub mod diagnosis;
pub mod kind;
pub mod pager;
pub mod pager_builder;
pub mod pin;
pub mod recording;
pub mod region;
pub mod region_builder;
mod shared;
pub mod source;
