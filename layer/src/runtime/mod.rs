//! What lets Rust's standard library and the pager run without the program's C library.
//!
//! The layer runs in the middle of any of the program's calls, on threads that the C library may not know,
//! and the C library's own state lies in paged memory. There may be none at all. So each C function that
//! is used is defined here again, hidden from the program. A test checks that nothing is imported.

pub mod addresses;
pub mod environment;
pub mod heap;
pub mod image;
pub mod stack;
mod system_calls;
pub mod threads;

/// Defines C functions for this library alone.
macro_rules! private {
    ($(fn $name:ident $(| $alias:ident)* ($($arg:tt: $kind:ty),*) -> $result:ty $body:block)*) => {$(
        #[allow(non_snake_case)]
        unsafe extern "C" fn $name($($arg: $kind),*) -> $result {
            // SAFETY: the caller keeps the contract of the C function of this name.
            #[allow(unused_unsafe)]
            unsafe { $body }
        }
        $crate::arch::symbols::hidden_names!($name: $name $($alias)*);
    )*};
}
use private;
