//! What the process was started with, as the layer sees it.

use std::ffi::{CStr, CString, c_char};
use std::sync::OnceLock;

use nix::errno::Errno;

use super::private;

static VARIABLES: OnceLock<Vec<CString>> = OnceLock::new();

/// Fixes the variables that the pager reads, each as `NAME=value`.
pub fn set(variables: Vec<CString>) {
    VARIABLES.get_or_init(|| variables);
}

private! {
    fn getenv(name: *const c_char) -> *const u8 {
        let name = CStr::from_ptr(name).to_bytes();
        let mut all = VARIABLES.get().into_iter().flatten();
        let value = all.find_map(|it| it.as_bytes_with_nul().strip_prefix(name)?.strip_prefix(b"="));
        value.map_or(std::ptr::null(), <[u8]>::as_ptr)
    }
    fn sysconf(name: i32) -> isize { if name == libc::_SC_PAGESIZE { crate::arch::PAGE as isize } else { -1 } }
    fn __xpg_strerror_r(errno: i32, text: *mut u8, room: usize) -> i32 {
        let cause = Errno::from_raw(errno).desc();
        let len = cause.len().min(room - 1);
        text.copy_from_nonoverlapping(cause.as_ptr(), len);
        text.add(len).write(0);
        0
    }
}
