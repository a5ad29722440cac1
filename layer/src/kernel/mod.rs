//! The layer's own use of the kernel. Its calls are made from this library's text, which is exempt from trapping.

pub mod access;
pub mod clock;
pub mod dispatch;
mod files;
pub mod futex;
mod signal;
mod syscall;
mod tasks;

pub use self::clock::Moment;
pub use self::files::{
    file_identity, file_kind, file_status, is_blocking, is_terminal, queued_bytes, socket_option,
    socket_timeout, terminal_timeout,
};
pub use self::signal::{Action, bit, change_mask, end_by};
pub(crate) use self::syscall::call;
pub use self::syscall::{Answer, Call, error};
pub use self::tasks::{has_ended, is_own_thread, thread_id};
pub use crate::arch::syscall::RESTART;
