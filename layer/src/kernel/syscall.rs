//! A system call as a value, and the ways of making one.

use std::sync::atomic::AtomicU64;

use crate::arch::syscall;

/// A system call and its arguments.
#[derive(Clone, Copy)]
pub struct Call {
    pub number: i64,
    pub args: [usize; 6],
}

/// What a call returns, with a failure set apart as the negated errno.
pub type Answer = Result<usize, isize>;

fn answer(returned: isize) -> Answer {
    if (-4095..0).contains(&returned) { Err(returned) } else { Ok(returned as usize) }
}

pub const fn error(errno: i32) -> isize {
    -(errno as isize)
}

/// A [`Call`] whose other arguments are zero.
macro_rules! call {
    ($number:ident $(, $arg:expr)*) => {
        $crate::kernel::Call::new(libc::$number, &[$($arg as usize),*])
    };
}
pub(crate) use call;

impl Call {
    pub fn new(number: i64, given: &[usize]) -> Self {
        let mut args = [0; 6];
        args[..given.len()].copy_from_slice(given);
        Self { number, args }
    }

    pub fn with(mut self, index: usize, arg: usize) -> Self {
        self.args[index] = arg;
        self
    }

    /// # Safety
    /// The call must be the program's own, or sound for the layer to make.
    pub unsafe fn make(self) -> Answer {
        // SAFETY: the caller vouches for the call.
        answer(unsafe { syscall::make(self.number, &self.args) })
    }

    /// Fails with `RESTART`, having done nothing, once a `heeded` bit is set in `pending`.
    ///
    /// # Safety
    /// As for `make`.
    #[inline(always)]
    pub unsafe fn make_unless(&self, pending: &AtomicU64, heeded: u64) -> Answer {
        // SAFETY: the caller vouches for the call.
        answer(unsafe { syscall::make_unless(self.number, &self.args, pending, heeded) })
    }

    /// Makes a `clone` or `clone3` whose child has a stack of its own, and calls `begin` there.
    ///
    /// # Safety
    /// As for `make`. The stack must be aligned, and the child's alone.
    pub unsafe fn spawn(self, begin: unsafe extern "C" fn() -> !) -> Answer {
        // SAFETY: the caller vouches for the call and the stack.
        answer(unsafe { syscall::spawn(self.number, &self.args, begin) })
    }
}
