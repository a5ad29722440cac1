//! Puts the layer in the next program before its first instruction.
//!
//! A thread that is about to `exec` starts an *injector*: a small process that traces it until the kernel has mapped
//! the new program. The injector leaves a *parcel* there, points the thread at that, and ends. So the process is what
//! the kernel has made it, with its own file, arguments, environment and auxiliary vector.

mod injector;
mod parcel;
mod tracee;
pub mod vdso;

pub use self::injector::{Injector, may_have_caused, note_namespace_change, reap};
pub use self::parcel::invitation_after;
