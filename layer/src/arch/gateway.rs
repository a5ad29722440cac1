//! The way into the layer, and out again, for a system call that raises no signal.
//!
//! A [patched](super::patch) site jumps here. The `gs` register, which Linux leaves to the program and few programs use,
//! points at the thread's [`Landing`]. The registers go there, and the layer runs on the stack below it.
//!
//! A signal may come at any instruction. One that comes before the stack is changed finds the call not yet made. One
//! that comes after the last look at the pending signals finds it done. Between the two the thread is in the layer, as
//! after a trap. Where the layer needs a true signal frame, it raises a signal with `hlt`.

use std::arch::{asm, global_asm};
use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::context::{self, Context};
use super::layout::WINDOW;

/// The floating-point controls that compiled code expects.
static USUAL_MXCSR: u32 = 0x1f80;
static IS_OPEN: AtomicBool = AtomicBool::new(false);

/// Of the vector registers it has only what SSE can change. The layer's own code uses no more on the program's threads.
#[repr(C, align(16))]
pub struct Landing {
    vectors: [u128; 16],
    /// Its instruction pointer is the continuation in the site's slot. The layer fills in the mask.
    pub context: Context,
    mxcsr: u64,
    /// The thread leaves by a signal frame unless this word is zero.
    pub pending: *const AtomicU64,
    /// The call is yet to be made, with that frame.
    pub is_deferred: bool,
}

// The test of `gs` changes no flag, as `syscall` changes none, and has only `rcx` to work in. Four times an address in
// the window has these three highest bytes.
const WINDOW_MARK: u32 = (((WINDOW.start * 4) >> 32) as u32).swap_bytes() << 8;
const _: () =
    assert!((WINDOW.end - WINDOW.start) * 4 == 1 << 40 && (WINDOW.start * 4).is_multiple_of(1 << 40));

macro_rules! each_register {
    ($before:literal, $between:literal, $after:literal) => {
        concat!(
            ".set place, 0; .irp name, r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax; ",
            $before,
            $between,
            $after,
            "; .set place, place + 8; .endr"
        )
    };
}

global_asm!(
    ".globl pagetide_gateway, pagetide_no_landing, pagetide_landed, pagetide_leaving, pagetide_by_frame, pagetide_left",
    ".hidden pagetide_gateway, pagetide_no_landing, pagetide_landed, pagetide_leaving, pagetide_by_frame, pagetide_left",
    "pagetide_gateway:",
    "rdgsbase rcx; lea rcx, [4 * rcx]; bswap rcx; lea ecx, [8 * rcx]; lea ecx, [8 * rcx]; lea ecx, [4 * rcx - {mark}]",
    "jrcxz 2f",
    "pagetide_no_landing: hlt",
    "2: rdgsbase rcx; mov [rcx + {rsp}], rsp; mov rsp, rcx",
    "pagetide_landed:",
    "pushfq; pop rcx; mov [rsp + {flags}], rcx; mov [rsp + {rip}], r11; cld",
    each_register!("mov ", "[rsp + {r8} + place], ", "\\name"),
    ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; movaps [rsp + 16 * \\n], xmm\\n; .endr",
    "stmxcsr [rsp + {mxcsr}]; ldmxcsr [rip + {usual_mxcsr}]",
    "mov rdi, rsp; call pagetide_serve_cheaply",
    "ldmxcsr [rsp + {mxcsr}]",
    ".irp n, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15; movaps xmm\\n, [rsp + 16 * \\n]; .endr",
    each_register!("mov ", "\\name, ", "[rsp + {r8} + place]"),
    "mov r11, [rsp + {flags}]; push r11; popfq",
    "pagetide_leaving:",
    "mov rcx, [rsp + {pending}]; mov rcx, [rcx]; jrcxz 3f",
    "pagetide_by_frame: hlt",
    "3: mov rcx, [rsp + {rip}]; mov rsp, [rsp + {rsp}]",
    "pagetide_left: jmp rcx",
    mark = const WINDOW_MARK,
    r8 = const offset_of!(Landing, context) + context::FIRST_REGISTER,
    rsp = const offset_of!(Landing, context) + context::STACK_POINTER,
    rip = const offset_of!(Landing, context) + context::INSTRUCTION_POINTER,
    flags = const offset_of!(Landing, context) + context::FLAGS,
    mxcsr = const offset_of!(Landing, mxcsr),
    pending = const offset_of!(Landing, pending),
    usual_mxcsr = sym USUAL_MXCSR,
);

unsafe extern "C" {
    safe fn pagetide_gateway();
    safe fn pagetide_no_landing();
    safe fn pagetide_landed();
    safe fn pagetide_leaving();
    safe fn pagetide_by_frame();
    safe fn pagetide_left();
}

fn at(label: extern "C" fn()) -> usize {
    label as usize
}

pub(super) fn address() -> usize {
    at(pagetide_gateway)
}

/// What a signal has found a thread doing.
#[derive(Clone, Copy, PartialEq)]
pub enum Passage {
    /// Nothing of the gateway's, or else the layer's own work.
    Elsewhere,
    /// It has yet to make its call.
    Entering,
    /// The same, and the signal is the gateway's, unless another process has sent it: the program has taken `gs`.
    Refused,
    /// It is back in the program.
    Leaving,
    /// The same, and the signal is the gateway's, unless another process has sent it.
    Framed { is_deferred: bool },
}

/// Takes a thread out of the gateway. If it was entering or leaving, its instruction pointer is then the continuation
/// in the site's slot, or wherever the layer has sent it.
///
/// # Safety
/// The context must be that of a signal which the calling thread is handling.
pub unsafe fn settle(context: &mut Context) -> Passage {
    let address = context.instruction_pointer();
    if (at(pagetide_gateway)..at(pagetide_landed)).contains(&address) {
        context.set_instruction_pointer(context.continuation());
        return if address == at(pagetide_no_landing) { Passage::Refused } else { Passage::Entering };
    }
    if address == at(pagetide_left) {
        context.set_instruction_pointer(context.jump_target());
        return Passage::Leaving;
    }
    if !(at(pagetide_leaving)..at(pagetide_left)).contains(&address) {
        return Passage::Elsewhere;
    }
    // SAFETY: the stack pointer is the landing's address between those labels, and the signal's frame is below that.
    let landing = unsafe { &*(context.stack_pointer() as *const Landing) };
    context.set_instruction_pointer(landing.context.instruction_pointer());
    context.set_stack_pointer(landing.context.stack_pointer());
    context.mask = landing.context.mask;
    let is_deferred = landing.is_deferred;
    match address == at(pagetide_by_frame) {
        true => Passage::Framed { is_deferred },
        false if is_deferred => Passage::Entering,
        false => Passage::Leaving,
    }
}

/// Opens the gateway, if this kernel and this build allow. `capabilities` is `AT_HWCAP2`.
pub fn open(capabilities: usize) {
    const HWCAP2_FSGSBASE: usize = 2;
    // Code that is compiled for AVX clears the parts of the registers that a landing has no room for.
    IS_OPEN.store(capabilities & HWCAP2_FSGSBASE != 0 && !cfg!(target_feature = "avx"), Relaxed);
}

pub fn is_open() -> bool {
    IS_OPEN.load(Relaxed)
}

/// Has this thread land just below `top`, or nowhere, unless the program uses `gs` itself.
///
/// # Safety
/// That must be the top of the thread's signal stack.
pub unsafe fn set_landing(top: Option<usize>) {
    if !is_open() {
        return;
    }
    let landing = top.filter(|top| WINDOW.contains(top)).map_or(0, |top| top - size_of::<Landing>());
    let base: usize;
    // SAFETY: the kernel allows these instructions, and the register is not the program's.
    unsafe {
        asm!("rdgsbase {}", out(reg) base, options(nomem, nostack, preserves_flags));
        if base == 0 || WINDOW.contains(&base) {
            asm!("wrgsbase {}", in(reg) landing, options(nomem, nostack, preserves_flags));
        }
    }
}

/// Whether the call would show the program where its thread lands.
pub fn is_shown_by(number: i64, first_argument: usize) -> bool {
    const ARCH_GET_GS: i32 = 0x1004;
    number == libc::SYS_arch_prctl && first_argument as i32 == ARCH_GET_GS
}
