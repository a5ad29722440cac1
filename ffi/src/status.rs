//! Turns errors and panics into codes and messages.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use pagetide::ErrorKind;

/// PAGETIDE_OK or a PAGETIDE_ERROR code. Later versions may add codes.
pub type pagetide_status = c_int;

/// Success.
pub const PAGETIDE_OK: pagetide_status = 0;
/// An argument or option makes no sense.
pub const PAGETIDE_ERROR_INVALID_INPUT: pagetide_status = 1;
/// A range reaches outside its region or file.
pub const PAGETIDE_ERROR_OUT_OF_BOUNDS: pagetide_status = 2;
/// The budget or a resident maximum is too small for what was asked.
pub const PAGETIDE_ERROR_BUDGET: pagetide_status = 3;
/// The kernel, the user's privileges or this version of the library do not offer what is needed.
pub const PAGETIDE_ERROR_UNSUPPORTED: pagetide_status = 4;
/// The swap directory cannot hold a swap file.
pub const PAGETIDE_ERROR_SWAP_DIR: pagetide_status = 5;
/// The disk or a quota is full.
pub const PAGETIDE_ERROR_STORAGE_FULL: pagetide_status = 6;
/// A read, a write or another system call failed.
pub const PAGETIDE_ERROR_IO: pagetide_status = 7;
/// The pager belongs to the process that this one was forked from.
pub const PAGETIDE_ERROR_FORKED: pagetide_status = 8;
/// A bug in the library.
pub const PAGETIDE_ERROR_INTERNAL: pagetide_status = 9;

const MESSAGE_BYTES: usize = 1024;

thread_local! {
    /// It has no destructor, so it still works in `atexit` handlers.
    static MESSAGE: Cell<[u8; MESSAGE_BYTES]> = const { Cell::new([0; MESSAGE_BYTES]) };
}

/// cbindgen:ignore
#[allow(unused_doc_comments)]
unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}
const PTHREAD_CANCEL_DISABLE: c_int = 1;

pub(crate) type Result<T = ()> = std::result::Result<T, Failure>;

pub(crate) struct Failure {
    pub(crate) status: pagetide_status,
    pub(crate) message: String,
}

impl Failure {
    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self { status: PAGETIDE_ERROR_INVALID_INPUT, message: message.into() }
    }

    fn record(mut self) -> pagetide_status {
        while self.message.len() >= MESSAGE_BYTES {
            self.message.pop();
        }
        let mut bytes = [0; MESSAGE_BYTES];
        bytes[..self.message.len()].copy_from_slice(self.message.as_bytes());
        MESSAGE.set(bytes);
        self.status
    }
}

impl From<pagetide::Error> for Failure {
    fn from(error: pagetide::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::InvalidInput => PAGETIDE_ERROR_INVALID_INPUT,
            ErrorKind::OutOfBounds => PAGETIDE_ERROR_OUT_OF_BOUNDS,
            ErrorKind::Budget => PAGETIDE_ERROR_BUDGET,
            ErrorKind::Unsupported => PAGETIDE_ERROR_UNSUPPORTED,
            ErrorKind::SwapDir => PAGETIDE_ERROR_SWAP_DIR,
            ErrorKind::StorageFull => PAGETIDE_ERROR_STORAGE_FULL,
            ErrorKind::Forked => PAGETIDE_ERROR_FORKED,
            _ => PAGETIDE_ERROR_IO,
        };
        Self { status, message: error.to_string() }
    }
}

/// Runs the body of an exported function, so that nothing unwinds into or through it.
pub(crate) fn guard(body: impl FnOnce() -> Result) -> pagetide_status {
    let mut cancel_state = 0;
    // SAFETY: the pointer is to a local.
    unsafe { pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &mut cancel_state) };
    let result = catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("a panic");
        let message = format!("internal error: {text}; please report this bug");
        Err(Failure { status: PAGETIDE_ERROR_INTERNAL, message })
    });
    let status = result.map_or_else(Failure::record, |()| PAGETIDE_OK);
    // SAFETY: as above.
    unsafe { pthread_setcancelstate(cancel_state, &mut cancel_state) };
    status
}

/// The cause of this thread's last failure and its remedy, or "" if there has been none. The string
/// lasts as long as the thread, and the thread's next failure overwrites it.
///
/// Threads: any; each has its own message.
#[unsafe(no_mangle)]
pub extern "C" fn pagetide_last_error() -> *const c_char {
    MESSAGE.with(Cell::as_ptr).cast()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn last_error() -> String {
        // SAFETY: the message ends with a zero.
        unsafe { std::ffi::CStr::from_ptr(pagetide_last_error()) }.to_str().unwrap().to_owned()
    }

    #[test]
    fn a_panic_becomes_a_code() {
        assert_eq!(guard(|| panic!("fixed text")), PAGETIDE_ERROR_INTERNAL);
        assert!(last_error().contains("fixed text"));
        assert_eq!(guard(|| panic!("{}", std::hint::black_box(42))), PAGETIDE_ERROR_INTERNAL);
        assert!(last_error().contains("42"));
    }

    #[test]
    fn a_long_message_is_cut_between_characters() {
        guard(|| Err(Failure::invalid("é".repeat(MESSAGE_BYTES))));
        assert_eq!(last_error(), "é".repeat(MESSAGE_BYTES / 2 - 1));
    }
}
