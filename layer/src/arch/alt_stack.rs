//! An alternate signal stack.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

const SS_AUTODISARM: u32 = 1 << 31;

/// `stack_t`. One without a size is disabled.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct AltStack {
    start: usize,
    flags: u32,
    padding: u32,
    size: usize,
}

impl AltStack {
    pub fn new(range: Range<usize>) -> Self {
        Self { start: range.start, size: range.len(), ..Self::default() }
    }

    pub fn range(&self) -> Range<usize> {
        self.start..self.start.wrapping_add(self.size)
    }

    pub fn disarms(&self) -> bool {
        self.flags & SS_AUTODISARM != 0
    }

    pub fn is_under(&self, pointer: usize) -> bool {
        !self.disarms() && self.range().contains(&pointer.wrapping_sub(1))
    }

    /// As `sigaltstack` shows it to a thread with this stack pointer.
    pub fn seen_from(mut self, pointer: usize) -> Self {
        let state = if self.size == 0 { libc::SS_DISABLE } else { self.is_under(pointer).into() };
        self.flags = self.flags & SS_AUTODISARM | state as u32;
        self
    }

    /// What `sigaltstack` makes of a request for `new`, or its errno.
    pub fn replaced_by(&self, new: Self, pointer: usize) -> Result<Self, i32> {
        match (new.flags & !SS_AUTODISARM) as i32 {
            _ if self.is_under(pointer) => Err(libc::EPERM),
            libc::SS_DISABLE => Ok(Self { flags: new.flags, ..Self::default() }),
            0 | libc::SS_ONSTACK if new.size < libc::MINSIGSTKSZ => Err(libc::ENOMEM),
            0 | libc::SS_ONSTACK => Ok(Self { padding: 0, ..new }),
            _ => Err(libc::EINVAL),
        }
    }
}
