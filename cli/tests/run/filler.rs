//! Builds the programs in `entry/`.

use std::path::PathBuf;
use std::process::Command;

use crate::sandbox::Sandbox;

/// As `filler`. `None` if the compiler, or the library that a flag needs, is missing.
pub fn build(sandbox: &Sandbox, compiler: &str, source: &str, flags: &[&str]) -> Option<PathBuf> {
    let program = sandbox.path("filler");
    let mut cc = Command::new(compiler);
    cc.args(["-O1", "-g", "-Wall", "-Wextra", &format!("tests/run/entry/{source}"), "-o"])
        .arg(&program)
        .args(flags);
    cc.status().is_ok_and(|status| status.success()).then_some(program)
}
