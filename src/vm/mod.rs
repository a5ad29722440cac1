//! How pages are mapped and how faults are heard, with userfaultfd or page protection behind both.

mod adoption;
mod hearing;
mod paging;
mod pin_slots;
mod pins;
pub mod protection;
mod running;
pub mod userfault;
mod vmas;
mod wait_queues;

pub use self::adoption::{Adoption, Registration};
pub use self::hearing::{Hearing, Wait};
pub use self::paging::{Cause, Stopped, Vm};
pub use self::pins::{Exclusion, Pins};
pub use self::running::{Running, Standstill};
pub use self::vmas::{PagedVma, Stage, Vmas};
pub use self::wait_queues::WaitQueues;
pub use crate::sys::kernel::{Role, Trap};
pub use crate::sys::memory::Mapping;

/// One mechanism's side of all three contracts.
pub trait Backend: Vm + Hearing + Adoption {}

impl<T: Vm + Hearing + Adoption> Backend for T {}
