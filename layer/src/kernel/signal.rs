//! The signal actions and the mask that the kernel has, as opposed to those that the program sees.

use bytemuck::{Pod, Zeroable};

use super::syscall::call;
use super::tasks::thread_id;

/// A signal's bit in a mask.
pub const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

/// The kernel's `struct sigaction`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Action {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: u64,
}

impl Action {
    pub fn has(&self, flag: i32) -> bool {
        self.flags as i32 & flag != 0
    }

    pub fn is_handled(&self) -> bool {
        self.handler > libc::SIG_IGN
    }

    /// Gives it to the kernel, and returns the one that was there.
    pub fn swap_in(mut self, signal: i32) -> Result<Self, isize> {
        // SAFETY: the kernel reads and writes the local, whose handler is ours, none or the program's own.
        unsafe { call!(SYS_rt_sigaction, signal, &raw mut self, &raw mut self, 8).make() }.map(|_| self)
    }

    pub fn in_kernel(signal: i32) -> Result<Self, isize> {
        let mut action = Self::default();
        // SAFETY: the kernel writes the local.
        unsafe { call!(SYS_rt_sigaction, signal, 0, &raw mut action, 8).make() }.map(|_| action)
    }
}

/// Changes the kernel's mask until the layer is left, and returns the old one.
pub fn change_mask(how: i32, mut mask: u64) -> u64 {
    // SAFETY: the kernel reads and writes the local.
    let _ = unsafe { call!(SYS_rt_sigprocmask, how, &raw mut mask, &raw mut mask, 8).make() };
    mask
}

/// Ends the process as `signal` does by default.
pub fn end_by(signal: i32) -> ! {
    let _ = Action::default().swap_in(signal);
    change_mask(libc::SIG_UNBLOCK, bit(signal));
    loop {
        // SAFETY: the calls take no pointers. The first process of a container cannot kill itself.
        unsafe {
            let _ = call!(SYS_tkill, thread_id(), signal).make();
            let _ = call!(SYS_exit_group, 128 + signal).make();
        }
    }
}
