//! The programs that the layer must not enter, or must leave, as they would not run as they do without it.

use std::fmt;

use crate::runtime::image::Image;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    /// AddressSanitizer refuses to start after a preloaded library.
    Sanitizer,
    /// The tracer would stop at each of the layer's signals.
    Tracer,
    /// A thread's system calls can be trapped only by that thread, and nothing of ours runs in these.
    EarlierThreads,
    /// Its seccomp filter can have no exemption for the layer's own calls, or has another process decide.
    Filter,
    /// It runs another program under a seccomp filter of its own.
    FilteredProgram,
}

/// A number in the calling thread's status.
fn status(name: &str) -> Option<usize> {
    let status = std::fs::read("/proc/thread-self/status").ok()?;
    String::from_utf8_lossy(&status).lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok())
}

pub fn is_traced() -> bool {
    status("TracerPid:").is_some_and(|id| id != 0)
}

impl Obstacle {
    /// For a process that has preloaded the layer, before the `other_preloads`.
    pub fn find(program: Option<&Image>, other_preloads: &[u8]) -> Option<Self> {
        let names = program.and_then(Image::symbol_names).unwrap_or_default();
        let has_sanitizer = names.split(|&byte| byte == 0).any(|name| name == b"__asan_init")
            || String::from_utf8_lossy(other_preloads).contains("asan");
        match () {
            () if has_sanitizer => Some(Self::Sanitizer),
            () if is_traced() => Some(Self::Tracer),
            () if status("Threads:").is_some_and(|count| count != 1) => Some(Self::EarlierThreads),
            () => None,
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Sanitizer => {
                "it has AddressSanitizer and could not be traced as it started, so the programs that it starts are not paged \
                 either; allow ptrace, and use no debugger"
            }
            Self::Tracer => {
                "a debugger is tracing it, so the programs that it starts are not paged either; run it without one"
            }
            Self::Filter => {
                "its kind of seccomp filter leaves no room for a pager, so the programs that it starts are not paged \
                 either; choose a limit that they fit in"
            }
            Self::FilteredProgram => {
                "it runs a program under a seccomp filter of its own, which is not paged either; choose a limit that it \
                 fits in"
            }
            Self::EarlierThreads => {
                "a library had started threads before pagetide could enter, which glibc before 2.34 allows; allow \
                 ptrace, or use a later glibc"
            }
        })
    }
}
