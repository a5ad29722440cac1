//! The layer's side of the program's address space, which `pagetide::internals::process` owns.

pub mod pins;
mod process;
pub mod robust;
mod seams;

pub use self::process::Memory;
