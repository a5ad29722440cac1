//! The supervisor's own lines on standard error.

use std::io::{self, Write};

/// One write, so that the command's output does not cut the line.
pub fn say(message: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("pagetide: {message}\n").as_bytes());
}
