//! The system-call instruction, and the numbers and arguments that are this processor's own.

use std::arch::{asm, global_asm};
use std::sync::atomic::AtomicU64;

pub(super) const INSTRUCTION: [u8; 2] = [0x0f, 0x05];

/// The kernel's own code for a call that is to be made again. No call returns it.
pub const RESTART: isize = -512;

/// Calls that the `libc` crate lacks. Those from 424 on have the same number on every processor.
#[allow(non_upper_case_globals)]
pub mod numbers {
    pub const SYS_kexec_file_load: i64 = 320;
    pub const SYS_io_pgetevents: i64 = 333;
    pub const SYS_uretprobe: i64 = 335;
    pub const SYS_uprobe: i64 = 336;
}

/// The arguments of `clone`, whose order depends on the processor.
pub struct CloneArgs {
    pub flags: usize,
    pub stack: usize,
    pub parent_id: usize,
    pub child_id: usize,
    pub tls: usize,
}

impl CloneArgs {
    pub fn from_array([flags, stack, parent_id, child_id, tls, _]: [usize; 6]) -> Self {
        Self { flags, stack, parent_id, child_id, tls }
    }

    pub fn to_array(&self) -> [usize; 6] {
        [self.flags, self.stack, self.parent_id, self.child_id, self.tls, 0]
    }
}

// A signal that arrives between the test and the kernel's entry, or makes the kernel rewind to the
// instruction, finds the thread between the first two labels. Its handler then sends it to the third.
global_asm!(
    ".globl pagetide_interruptible, pagetide_call_begins, pagetide_call_ends, pagetide_call_restarts",
    ".hidden pagetide_interruptible, pagetide_call_begins, pagetide_call_ends, pagetide_call_restarts",
    "pagetide_interruptible:",
    "mov rax, rcx; mov r11, rsi; mov rcx, rdx",
    "mov rsi, [rdi + 8]; mov rdx, [rdi + 16]; mov r10, [rdi + 24]; mov r8, [rdi + 32]; mov r9, [rdi + 40]",
    "mov rdi, [rdi]",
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
    fn pagetide_interruptible(args: &[usize; 6], pending: &AtomicU64, heeded: u64, number: i64) -> isize;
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

/// # Safety
/// The call must be the program's own, or sound for the layer to make.
pub unsafe fn make(number: i64, args: &[usize; 6]) -> isize {
    let returned;
    // SAFETY: the caller vouches for the call, and the kernel changes only these registers.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => returned,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            out("rcx") _, out("r11") _,
            options(nostack),
        );
    }
    returned
}

/// Returns [`RESTART`], having done nothing, once a `heeded` bit is set in `pending`.
///
/// # Safety
/// As for `make`.
#[inline(always)]
pub unsafe fn make_unless(number: i64, args: &[usize; 6], pending: &AtomicU64, heeded: u64) -> isize {
    // SAFETY: the caller vouches for the call.
    unsafe { pagetide_interruptible(args, pending, heeded, number) }
}

/// Makes a `clone` or `clone3` whose child has a stack of its own, and calls `begin` there.
///
/// # Safety
/// As for `make`. The stack must be aligned, and the child's alone.
pub unsafe fn spawn(number: i64, args: &[usize; 6], begin: unsafe extern "C" fn() -> !) -> isize {
    let returned;
    // SAFETY: the caller vouches for the call. The child never comes back to this frame.
    unsafe {
        asm!(
            "syscall; test rax, rax; jnz 2f",
            "xor ebp, ebp; call r9",
            "2:",
            inlateout("rax") number as isize => returned,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") begin,
            out("rcx") _, out("r11") _,
        );
    }
    returned
}
