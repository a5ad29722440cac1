//! A process's address space under `pagetide run --memory`. docs/layer.md gives the overview.
//!
//! [`AddressSpace`] has the one table of VMAs, the pins and the pager. The functions here are the system calls that
//! change it. Each takes the mmap lock, and is given the program's own call to make at the right moment. Nothing here
//! makes a system call but through [`Kernel`], [`Job`] and the pager's seams, so the simulation runs all of it.

mod address_space;
pub mod advice;
mod client;
pub mod fork;
pub mod growth;
mod job;
mod kernel;
pub mod mmap;
pub mod mremap;
mod pager;
#[cfg(test)]
mod tests;
pub mod vfork;
mod vma;

pub use self::address_space::AddressSpace;
pub use self::client::ProcessClient;
pub use self::job::{Job, PagerRequest};
pub use self::kernel::{Answer, Kernel};
pub use self::pager::{PagerParts, ProcessPager};
pub use self::vma::Vma;
