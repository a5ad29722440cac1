//! Measures what a process has in RAM that no gate and no budget answers for: stacks, the data of libraries, the
//! layer's own memory, and what the kernel keeps for it.

use crate::base::tuning::{FORK_TOUCHES, LATER_TOUCHES, PROCESS_KERNEL_BYTES, THREAD_KERNEL_BYTES};
use crate::sys::usage::Usage;

/// In bytes.
#[derive(Clone, Copy)]
pub(super) struct Overhead {
    pub unpaged: usize,
    pub kernel: usize,
}

impl Overhead {
    /// Of the process's anonymous memory, `accounted` bytes are charged otherwise, or to the parent that it has them from.
    pub fn of(usage: Usage, accounted: usize) -> Self {
        let later = usage.threads.saturating_sub(1) * LATER_TOUCHES;
        Self {
            unpaged: usage.anonymous.saturating_sub(accounted).max(FORK_TOUCHES) + later,
            kernel: PROCESS_KERNEL_BYTES + usage.threads * THREAD_KERNEL_BYTES + usage.page_tables,
        }
    }

    /// What a fork of a process with `usage` begins with.
    pub fn of_child(usage: Usage) -> Self {
        Self::of(Usage { anonymous: 0, threads: 1, ..usage }, 0)
    }

    pub fn sum(self) -> usize {
        self.unpaged + self.kernel
    }
}
