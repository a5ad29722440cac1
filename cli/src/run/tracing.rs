//! Whether the job's processes may use `ptrace`, by which the layer enters a program.

use nix::errno::Errno;
use nix::sys::prctl;
use nix::sys::ptrace;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// A sandbox may refuse the call by killing the caller, so a child tries it.
pub fn is_allowed() -> bool {
    // SAFETY: the child makes only async-signal-safe calls. It has no signal for its end, so we can wait for it even
    // where `SIGCHLD` is ignored.
    let child = unsafe { libc::syscall(libc::SYS_clone, 0usize, 0usize, 0usize, 0usize, 0usize) } as i32;
    if child == 0 {
        let _ = prctl::set_dumpable(false);
        let is_heard = ptrace::seize(Pid::from_raw(0), ptrace::Options::empty()) == Err(Errno::ESRCH);
        // SAFETY: the call takes no pointers.
        unsafe { libc::_exit(i32::from(!is_heard)) }
    }
    // With no room for a child now, each program tries for itself.
    child < 0
        || matches!(waitpid(Pid::from_raw(child), Some(WaitPidFlag::__WALL)), Ok(WaitStatus::Exited(_, 0)))
}
