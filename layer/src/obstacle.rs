//! The programs that the layer must not enter, or must leave, as they would not run as they do without it.

use std::fmt;

use crate::runtime::image::Image;
use crate::runtime::imports;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// The layer's signals and threads are made to get along with glibc's.
    OtherLibc,
    /// Its runtime must be the first library, and takes most of the address space.
    Sanitizer,
    /// The tracer would stop at each of the layer's signals.
    Tracer,
    /// A thread's system calls can be trapped only by that thread, and nothing of ours runs in these.
    EarlierThreads,
    /// A seccomp filter that it installs knows nothing of the layer's own calls.
    Filter,
}

impl Obstacle {
    /// `memcpy` is the address that the loader has given us for that function.
    pub fn find(program: Option<&Image>, memcpy: usize) -> Option<Self> {
        let status = std::fs::read("/proc/self/status").unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        match () {
            () if !imports::has_glibc() => Some(Self::OtherLibc),
            () if imports::has_sanitizer() || program.is_some_and(|it| contains_sanitizer(it, memcpy)) => {
                Some(Self::Sanitizer)
            }
            () if field("TracerPid:").is_some_and(|id| id != "0") => Some(Self::Tracer),
            () if field("Threads:").is_some_and(|count| count != "1") => Some(Self::EarlierThreads),
            () => None,
        }
    }
}

/// A runtime that gcc has linked in exports only what it replaces, but it imports hooks with names of its own.
fn contains_sanitizer(program: &Image, memcpy: usize) -> bool {
    let is_hook = |name: &[u8]| name.starts_with(b"__sanitizer_symbolize");
    program.addresses().contains(&memcpy)
        && program.symbol_names().is_some_and(|names| names.split(|&byte| byte == 0).any(is_hook))
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::OtherLibc => "it uses musl or another C library than glibc; use a build for glibc",
            Self::Sanitizer => {
                "it has a sanitizer, so the programs that it starts are not paged either; use a build without one"
            }
            Self::Tracer => {
                "a debugger is tracing it, so the programs that it starts are not paged either; run it without one"
            }
            Self::Filter => {
                "it installs a seccomp filter, so the programs that it starts are not paged either; choose a limit that they fit in"
            }
            Self::EarlierThreads => {
                "a library had started threads before pagetide could enter, which glibc before 2.34 allows; use a \
                 later glibc"
            }
        })
    }
}
