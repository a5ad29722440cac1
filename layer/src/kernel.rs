//! System calls made from this library's own text, which is exempt from trapping.

use std::arch::{asm, global_asm};
use std::sync::atomic::AtomicU64;

/// The kernel's own code for a call that is to be made again. No call returns it.
pub const RESTART: isize = -512;

/// A system call and its arguments.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Call {
    pub number: i64,
    pub args: [usize; 6],
}

/// What a call returns, with a failure set apart as the negated errno.
pub type Answer = Result<usize, isize>;

pub fn answer(returned: isize) -> Answer {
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

// A signal that arrives between the test and the kernel's entry, or makes the kernel rewind to the
// instruction, finds the thread between the first two labels. Its handler then sends it to the third.
global_asm!(
    ".globl pagetide_interruptible, pagetide_call_begins, pagetide_call_ends, pagetide_call_restarts",
    ".hidden pagetide_interruptible, pagetide_call_begins, pagetide_call_ends, pagetide_call_restarts",
    "pagetide_interruptible:",
    "mov r11, rsi; mov rcx, rdx; mov rax, [rdi]",
    "mov rsi, [rdi + 16]; mov rdx, [rdi + 24]; mov r10, [rdi + 32]; mov r8, [rdi + 40]; mov r9, [rdi + 48]",
    "mov rdi, [rdi + 8]",
    "pagetide_call_begins:",
    "test [r11], rcx; jnz pagetide_call_restarts",
    "syscall",
    "pagetide_call_ends:",
    "ret",
    "pagetide_call_restarts:",
    "mov rax, {restart}; ret",
    restart = const RESTART,
);

unsafe extern "C" {
    fn pagetide_interruptible(call: &Call, pending: &AtomicU64, heeded: u64) -> isize;
    safe fn pagetide_call_begins();
    safe fn pagetide_call_ends();
    safe fn pagetide_call_restarts();
}

/// Where a thread that a signal has found at `address` must go so as not to begin its call.
pub fn detour(address: usize) -> Option<usize> {
    let [begins, ends, restarts] =
        [pagetide_call_begins, pagetide_call_ends, pagetide_call_restarts].map(|label| label as usize);
    (begins..ends).contains(&address).then_some(restarts)
}

/// Whether a signal that finds a thread at `address` was waiting for a call of `make_unless` to return.
pub fn is_end_of_call(address: usize) -> bool {
    address == pagetide_call_ends as *const () as usize
}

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
        let ([a, b, c, d, e, f], returned);
        [a, b, c, d, e, f] = self.args;
        // SAFETY: the caller vouches for the call, and the kernel changes only these registers.
        unsafe {
            asm!(
                "syscall",
                inlateout("rax") self.number as isize => returned,
                in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
                out("rcx") _, out("r11") _,
                options(nostack),
            );
        }
        answer(returned)
    }

    /// Fails with [`RESTART`], having done nothing, once a `heeded` bit is set in `pending`.
    ///
    /// # Safety
    /// As for `make`.
    pub unsafe fn make_unless(&self, pending: &AtomicU64, heeded: u64) -> Answer {
        // SAFETY: the caller vouches for the call.
        answer(unsafe { pagetide_interruptible(self, pending, heeded) })
    }

    /// Makes a `clone` or `clone3` whose child has a stack of its own, and calls `begin` there.
    ///
    /// # Safety
    /// As for `make`. The stack must be aligned, and the child's alone.
    pub unsafe fn spawn(self, begin: unsafe extern "C" fn() -> !) -> Answer {
        let ([a, b, c, d, e, _], returned);
        [a, b, c, d, e, _] = self.args;
        // SAFETY: the caller vouches for the call. The child never comes back to this frame.
        unsafe {
            asm!(
                "syscall; test rax, rax; jnz 2f",
                "xor ebp, ebp; call r9",
                "2:",
                inlateout("rax") self.number as isize => returned,
                in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") begin,
                out("rcx") _, out("r11") _,
            );
        }
        answer(returned)
    }
}

pub fn file_status(fd: usize) -> Option<libc::stat> {
    // SAFETY: the structure is plain integers, which the call fills in.
    unsafe {
        let mut status = std::mem::zeroed::<libc::stat>();
        call!(SYS_fstat, fd, &raw mut status).make().ok()?;
        Some(status)
    }
}

/// The file type bits of a descriptor, and its device number.
pub fn file_kind(fd: usize) -> Option<(u32, u64)> {
    file_status(fd).map(|status| (status.st_mode & libc::S_IFMT, status.st_rdev))
}

/// Whether a thread has gone so far that the kernel is done with its memory.
pub fn has_ended(thread: usize) -> bool {
    // SAFETY: signal zero is not sent.
    unsafe { call!(SYS_tkill, thread, 0).make() == Err(error(libc::ESRCH)) }
}

/// Whether `thread` is one of `process`'s.
pub fn is_thread_of(process: usize, thread: usize) -> bool {
    // SAFETY: signal zero is not sent.
    let answer = unsafe { call!(SYS_tgkill, process, thread, 0).make() };
    answer.is_ok() || answer == Err(error(libc::EPERM))
}

pub fn thread_id() -> usize {
    // SAFETY: the call takes no pointers.
    unsafe { call!(SYS_gettid).make() }.unwrap_or(0)
}

pub fn is_own_thread(id: usize) -> bool {
    is_thread_of(std::process::id() as usize, id)
}

/// Changes the kernel's mask until the layer is left, and returns the old one.
pub fn change_mask(how: i32, mut mask: u64) -> u64 {
    // SAFETY: the kernel reads and writes the local.
    let _ = unsafe { call!(SYS_rt_sigprocmask, how, &raw mut mask, &raw mut mask, 8).make() };
    mask
}

/// Ends the process as `signal` does by default.
pub fn end_by(signal: i32) -> ! {
    let default_action = [0u64; 4];
    // SAFETY: the kernel reads the local, which names no handler.
    let _ = unsafe { call!(SYS_rt_sigaction, signal, &raw const default_action, 0, 8).make() };
    change_mask(libc::SIG_UNBLOCK, 1 << (signal - 1));
    loop {
        // SAFETY: the calls take no pointers. The first process of a container cannot kill itself.
        unsafe {
            let _ = call!(SYS_tkill, thread_id(), signal).make();
            let _ = call!(SYS_exit_group, 128 + signal).make();
        }
    }
}
