//! Which of the calls that the layer can do without are allowed here. A sandbox may refuse one by killing the caller, so a
//! child tries it.

use nix::errno::Errno;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::sys::{prctl, ptrace};
use nix::unistd::Pid;

/// Whether the layer can enter a program by `ptrace`.
pub fn may_trace() -> bool {
    holds_in_child(|| {
        // This may fail, as long as it does not kill.
        // SAFETY: the lists are empty.
        unsafe { libc::process_vm_writev(0, std::ptr::null(), 0, std::ptr::null(), 0, 0) };
        ptrace::seize(Pid::from_raw(0), ptrace::Options::empty()) == Err(Errno::ESRCH)
    })
}

/// Whether the layer may ask for a protection key, to hide its patches with.
pub fn may_use_keys() -> bool {
    holds_in_child(|| {
        // SAFETY: the calls change no memory, since the range is empty.
        unsafe {
            let key = libc::syscall(libc::SYS_pkey_alloc, 0usize, 0usize);
            libc::syscall(libc::SYS_pkey_mprotect, 0usize, 0usize, 0usize, key) == 0 && key > 0
        }
    })
}

/// `check` must make only async-signal-safe calls. With no room for a child now, each program tries for itself.
fn holds_in_child(check: fn() -> bool) -> bool {
    // SAFETY: the child ends below. It has no signal for that, so we can wait for it even where `SIGCHLD` is ignored.
    let child = unsafe { libc::syscall(libc::SYS_clone, 0usize, 0usize, 0usize, 0usize, 0usize) } as i32;
    if child == 0 {
        let _ = prctl::set_dumpable(false);
        // SAFETY: the call takes no pointers.
        unsafe { libc::_exit(i32::from(!check())) }
    }
    child < 0
        || matches!(waitpid(Pid::from_raw(child), Some(WaitPidFlag::__WALL)), Ok(WaitStatus::Exited(_, 0)))
}
