//! A process as one of a job under `pagetide run --memory`: its dealings with the supervisor and with the job's
//! other processes, through the control block.

mod birth;
mod enrolment;
mod member;
mod membership;
mod neighbours;
mod slot;
pub mod threads;
mod visit;

pub use self::birth::Fork;
pub use self::enrolment::mappings_keep_locks;
pub use self::member::{Layer, Member};
pub use self::membership::Membership;
pub use self::neighbours::{NUDGE_CODE, NUDGE_SIGNAL, Neighbours};
pub use self::visit::{Purpose, Visit};
