//! A process's address space under `pagetide run --memory`. docs/layer.md gives the overview.
//!
//! [`AddressSpace`] has the one table of VMAs, the gates, the pins and the pager. The functions here are the system calls that
//! change it. Each takes the mmap lock, and is given the program's own call to make at the right moment. Nothing here
//! makes a system call but through [`Kernel`], [`Job`] and the pager's seams, so the simulation runs all of it.

pub mod access;
mod address_space;
mod adoption;
pub mod advice;
mod audit;
mod chunk;
mod client;
pub mod fork;
mod gates;
mod gating;
pub mod growth;
mod job;
mod keeper;
mod kernel;
pub mod mmap;
pub mod mremap;
mod overhead;
mod pager;
mod presence;
mod shortage;
#[cfg(test)]
mod tests;
pub mod unpageable;
pub mod vfork;
mod vma;

pub use self::address_space::AddressSpace;
pub use self::client::ProcessClient;
pub use self::job::{Job, PagerRequest};
pub use self::keeper::Keeper;
pub use self::kernel::{Answer, Kernel};
pub use self::pager::{PagerParts, ProcessPager};
pub use self::presence::Presence;
pub use self::vma::{Unpageable, Vma};
