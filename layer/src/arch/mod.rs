//! All that depends on the processor, which is x86-64.
//!
//! No other part of the layer has assembly or names a register, which `tests/layers.rs` checks.

pub mod access;
mod alt_stack;
pub mod boot;
mod context;
mod frame;
pub mod gateway;
mod instructions;
mod layout;
pub mod patch;
mod registers;
mod siginfo;
pub mod sigreturn;
pub mod stack;
mod strings;
pub mod symbols;
pub mod syscall;
pub mod tls;

pub use self::alt_stack::AltStack;
pub use self::context::Context;
pub use self::frame::{Frame, RED_ZONE};
pub use self::layout::{ADDRESSES, PAGE, WINDOW};
pub use self::registers::Registers;
pub use self::siginfo::{AUDIT_ARCH, Info};
