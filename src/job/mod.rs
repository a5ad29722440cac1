//! A process as one of a job under `pagetide run --memory`: its dealings with the supervisor and with the job's
//! other processes, through the control block.

mod birth;
mod member;
mod membership;
mod slot;
pub mod threads;
mod visit;
mod watcher;

pub use self::birth::Fork;
pub use self::member::{Layer, Member};
pub use self::membership::Membership;
pub use self::visit::Visit;
