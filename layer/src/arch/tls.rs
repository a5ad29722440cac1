//! Thread-local storage.
//!
//! The layer never sets the thread pointer of one of the program's threads. Its own variables are reached through
//! `__tls_get_addr`, which it defines.

/// The argument of `__tls_get_addr`.
#[repr(C)]
pub struct Index {
    module: usize,
    pub offset: usize,
}

/// Compiled code reads the words just above the thread pointer, such as the stack protector's. So that of one of our
/// own threads points at this many bytes.
pub const THREAD_HEADER: usize = 256;
