//! What the library's pagers in one process share, since it has one `SIGSEGV` and one limit on VMAs.

use std::io;
use std::sync::Arc;

use super::backend::Protection;
use super::domain::Domain;
use super::traps::Stop;
use crate::sys::mm::Linux;
use crate::sys::per_process::PerProcess;
use crate::vm::Vmas;

static DOMAIN: PerProcess<Arc<Domain>> = PerProcess::new();

/// One for a pager of regions. Someone must pass faults to [`serve_fault`].
pub fn for_regions(has_huge_pages: bool) -> io::Result<Protection> {
    let domain = DOMAIN.get_or_make(|| Domain::of_regions(Arc::new(Linux::default())))?;
    Ok(Protection::new(domain.clone(), Arc::new(Linux::for_filling()), has_huge_pages))
}

/// For a handler of `SIGSEGV`: waits for the page if the fault is a pager's, and returns whether it is.
pub fn serve_fault(address: usize, access: i32) -> bool {
    let thread = nix::unistd::gettid().as_raw() as u32;
    DOMAIN.get().is_some_and(|domain| domain.regions().raise(Stop { address, thread, access }))
}

/// Whether the protection of this address is a pager's to set.
pub fn is_protected(address: usize) -> bool {
    DOMAIN.get().is_some_and(|domain| domain.regions().paged_at(address).is_some())
}
