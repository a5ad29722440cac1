//! The stack pointer.

use std::arch::{asm, naked_asm};

use super::alt_stack::AltStack;

/// Of the stack pointer before a call.
pub const ALIGNMENT: usize = 16;

pub fn pointer() -> usize {
    let pointer;
    // SAFETY: this only reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) pointer, options(nomem, nostack, preserves_flags)) };
    pointer
}

/// Calls `function` with `argument`, on the stack that ends at `top`.
///
/// # Safety
/// That stack must be aligned and unused, and the call must be sound.
#[unsafe(naked)]
pub unsafe extern "C" fn call_on<T>(argument: &mut T, top: usize, function: unsafe extern "C" fn(&mut T)) {
    naked_asm!("push rbp; mov rbp, rsp; mov rsp, rsi; call rdx; leave; ret")
}

/// The kernel does not replace a signal stack that the thread is on, so the stack pointer is put aside meanwhile.
///
/// # Safety
/// Every signal must be blocked.
pub unsafe fn set_signal_stack(stack: &AltStack) {
    // SAFETY: nothing uses the stack before the pointer is back, and the kernel only reads `stack`.
    unsafe {
        asm!(
            "mov r8, rsp; xor esp, esp; syscall; mov rsp, r8",
            inlateout("rax") libc::SYS_sigaltstack => _,
            in("rdi") stack, in("rsi") 0,
            out("r8") _, out("rcx") _, out("r11") _,
        );
    }
}
