//! Makes the sites of frequent system calls jump into the layer, which costs far less than a trap.
//!
//! docs/layer.md says why that is safe beside running threads, code that reads itself and code that is rewritten.

mod areas;
mod code;
mod mappings;
mod patcher;
mod sites;
mod uses;

pub use self::patcher::{
    Change, begin, begin_process, expose, freeze, note_closed, note_code_mapped, note_sharing, note_trap,
    serve_fault, stop, suspend_until_closed,
};
pub use self::sites::{bypass, locate};
