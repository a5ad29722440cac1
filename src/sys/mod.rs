//! System calls, with no judgement of their answers. Nothing here knows what a region is.

pub mod executable;
pub mod fault_signal;
pub mod flaws;
pub mod fork;
#[cfg_attr(test, path = "futex_simulated.rs")]
pub mod futex;
pub mod kernel;
pub mod limits;
pub mod lock;
pub mod lock_order;
pub mod memory;
pub mod mm;
pub mod pagemap;
pub mod per_process;
pub mod probe;
pub mod process;
pub mod remap;
#[cfg_attr(test, path = "sched_simulated.rs")]
pub mod sched;
pub mod shared_futex;
pub mod soft_dirty;
pub mod thread;
pub mod uffd;
pub mod usage;
