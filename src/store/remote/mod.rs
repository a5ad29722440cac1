//! A store in other machines' RAM, whatever protocol reaches them.
//!
//! Blocks that are written together form a *value*, which never changes, and whose number is never used
//! again in the job. A handle is that number and an index, and the seal binds each block to both. So a
//! server that answers with anything but the block that was written cannot be believed by mistake.

pub mod link;
pub mod relay;
mod seal;
mod transport;
mod values;
pub mod wire;

pub use values::Remote;
