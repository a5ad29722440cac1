//! Paging by protection and `SIGSEGV`, for where there is no userfaultfd.
//!
//! An absent page is `PROT_NONE`. It is filled while it is so, and thus appears in one step when it gets its
//! protection. A whole extent moves in and out as a VMA of its own.

mod backend;
mod boundaries;
mod domain;
mod layout;
mod library;
mod regions;
mod traps;
mod view;

pub use self::backend::Protection;
pub use self::domain::Domain;
pub use self::library::{for_regions, is_protected, serve_fault};
pub use self::view::effective;
