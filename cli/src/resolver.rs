//! Keeps a static command's lookups of host names within the code that it carries.

use std::ffi::{c_char, c_int};

unsafe extern "C" {
    fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
}

/// For any other service in `/etc/nsswitch.conf`, glibc would load the system's module. That brings a second C library
/// of some other version into the process, which can crash it.
pub fn use_built_in_services() {
    // SAFETY: both are C strings. It fails only for want of memory.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}
