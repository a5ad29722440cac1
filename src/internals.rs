//! What the command and the preload library share with this crate. Not API: any release may change it.

pub use crate::api::diagnosis::{Diagnosis, Finding, diagnose};
pub use crate::base::size::{SizeError, format_size, parse_size};
pub use crate::base::{EVERYTHING, within};
pub use crate::control::{Controller, Demand, Simulation, validate as validate_pff};
pub use crate::engine::snapshot::Unwritten;
pub use crate::heap::fork::Snapshot;
pub use crate::heap::worker::{Reservation, Worker, leave_descriptors};
pub use crate::heap::{Heap, LEAST_THRESHOLD, Runner, THRESHOLD, is_paged, reset_access};
pub use crate::runtime::stores::cannot_reach;
pub use crate::store::choice::{COMPRESS, Choice, PASSWORD, Place, STORE};
#[cfg(feature = "redis")]
pub use crate::store::redis::proxy::Proxy;
pub use crate::store::{Handle, Inheritance};
pub use crate::sys::executable::{Executable, Privilege};
pub use crate::sys::fault_signal::right_needed;
pub use crate::sys::fork::install_fork_hooks;
pub use crate::sys::limits::{Attempt, data_limit, limit_behind};
pub use crate::sys::memory::page_size as system_page_size;
pub use crate::sys::process::{
    REPORTER, address_limit, claim_last_words, die, memory_file, random_key, report,
};
pub use crate::sys::sched::{lock, now};
pub use crate::sys::thread::{Inside, defer_cancellation, is_inside, spawn};
pub use swapfile::{Injector, Mishap, Operation};

use crate::{Pager, PagerBuilder};

/// What the processes of a job under `pagetide run --memory` share with its supervisor.
pub mod control_block {
    pub use crate::control_block::*;
}

/// The job's account of its memory.
pub mod credit {
    pub use crate::base::tuning::{LEAST_GRANT, LEAST_PAGED, LEFT_FOR_SMALL, SUPERVISION_LAPSE};
    pub use crate::credit::*;
}

/// A process's address space under `pagetide run --memory`.
pub mod process {
    pub use crate::process::*;
    pub use crate::sys::memory::{MADV_GUARD_INSTALL, MADV_GUARD_REMOVE};
    pub use crate::sys::mm::{MapCalls, SystemCalls};
    pub use crate::sys::usage;
}

/// Such a process as one of a job.
pub mod job {
    pub use crate::job::*;
}

/// Locks that have a rank.
pub mod lock {
    pub use crate::sys::lock::{Monitor, Mutex, MutexGuard};
}

/// The ranks.
pub mod lock_order {
    pub use crate::sys::lock_order::*;
}

/// What `pagetide run --budget` tells the library that it preloads.
pub mod handover {
    pub use crate::handover::*;
}

/// As [`Pager::builder`], for a library that must not link the Redis client.
pub fn builder_without_client() -> PagerBuilder {
    PagerBuilder { settings: Default::default(), wanted: Default::default() }
}

/// What messages call a pager's store, and whether it has a compressed tier.
pub fn store_of(pager: &Pager) -> (&str, bool) {
    let storage = &pager.engine().parts().storage;
    (storage.store().name(), storage.tier().is_some())
}

/// Has `injector` decide which of the pager's disk operations fail.
pub fn inject(mut builder: PagerBuilder, injector: Injector) -> PagerBuilder {
    builder.wanted.injector = Some(injector);
    builder
}

/// Makes the pager act as if the machine's pages had this size, a multiple of the real one.
pub fn pretend_page_size(mut builder: PagerBuilder, bytes: usize) -> PagerBuilder {
    builder.wanted.page_size = Some(bytes);
    builder
}

/// A region's first byte and length, got without making a reference to its contents.
pub fn raw_parts<K>(region: &crate::Region<K>) -> *mut [u8] {
    region.raw_parts()
}

/// [`Region::discard`](crate::Region::discard), while other threads use the rest of the region.
///
/// # Safety
/// Nobody else may use the bytes of `range` meanwhile.
pub unsafe fn discard(region: &crate::Region, range: std::ops::Range<usize>) -> crate::Result<()> {
    // SAFETY: the caller makes the same promise.
    unsafe { region.discard_shared(range) }
}

/// Whether migrating a pager's huge pages on purpose could crash this kernel.
pub fn huge_pages_are_fragile() -> bool {
    crate::sys::flaws::Flaws::of_this_kernel().map_or(true, |flaws| flaws.huge_migration)
}

/// The bytes of the budget and of the swap file that are in use. Both are zero without regions.
pub fn holdings(pager: &Pager) -> (usize, u64) {
    let parts = pager.engine().parts();
    (parts.budget.used(), parts.storage.store().stored_bytes())
}
