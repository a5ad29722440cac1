//! Lets the pager of a stopped process run, so that it can give its memory up.
//!
//! A stop is for all of a process's threads, but a tracer may let single ones go on. The program's threads stay as they
//! are, and its parent is told nothing. Once we let go of a thread, or end, the kernel stops it again if the rest still
//! are. Where tracing is refused, the process keeps what it has.

use std::collections::BTreeSet;

use nix::errno::Errno;
use nix::sys::ptrace::{self, Options};
use nix::unistd::Pid;

use crate::run::procfs;

#[derive(Default)]
pub struct StoppedPagers {
    traced: BTreeSet<Pid>,
}

fn pager_threads(process: u32) -> impl Iterator<Item = Pid> {
    // The program may have any name, and its first thread is never ours.
    let is_pagers = move |&thread: &u32| {
        let name = procfs::read(format!("/proc/{process}/task/{thread}/comm")).unwrap_or_default();
        thread != process && name.starts_with("pagetide-")
    };
    procfs::threads(process).filter(is_pagers).map(|thread| Pid::from_raw(thread as i32))
}

impl StoppedPagers {
    /// Whether it must be called again soon: a thread that is traced stops when its process is continued.
    pub fn is_tracing(&self) -> bool {
        !self.traced.is_empty()
    }

    /// Has the pagers of these stopped `processes` run, and lets go of all others.
    pub fn run_only(&mut self, processes: impl Iterator<Item = u32>) {
        let wanted: BTreeSet<_> = processes.flat_map(pager_threads).collect();
        // Only a thread that has stopped for us can be let go. One that cannot be stopped has ended.
        self.traced.retain(|&thread| {
            wanted.contains(&thread)
                || ptrace::detach(thread, None) == Err(Errno::ESRCH) && ptrace::interrupt(thread).is_ok()
        });
        for thread in wanted {
            if self.traced.contains(&thread) || ptrace::seize(thread, Options::empty()).is_ok() {
                self.traced.insert(thread);
                let _ = ptrace::cont(thread, None);
            }
        }
    }
}
