//! What the command and the preload library share with this crate. Not API: any release may change it.

pub use crate::size::{SizeError, format_size, parse_size};
