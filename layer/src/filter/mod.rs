//! The seccomp filters that the program installs.
//!
//! A filter knows nothing of the layer's own calls, and Syscall User Dispatch takes the program's before it sees them.
//! So the layer runs the filter itself, on each call as the program has made it. The kernel gets the filter too, behind
//! an *exemption* for calls from the layer's addresses. A thread that leaves the layer first takes that back.

mod bpf;
mod chain;

pub use self::bpf::Instruction;
pub use self::chain::{Chain, Filters, Verdict, exempting_layer};
