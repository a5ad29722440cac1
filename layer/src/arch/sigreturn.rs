//! The ways back from a signal handler.

use std::arch::{global_asm, naked_asm};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use super::context::Context;
use super::stack;

/// What our handler returns to. Debuggers know a signal frame by these very instructions.
#[unsafe(naked)]
pub extern "C" fn restorer() {
    naked_asm!("mov rax, 15; syscall")
}

/// What is called with the context, in place of returning to it.
type Again = extern "C" fn(&mut Context) -> !;

// A signal that is noted after the test, and before the kernel is entered, finds the thread between the last two
// labels. Its handler then sends it to the last.
global_asm!(
    ".globl pagetide_return, pagetide_return_begins, pagetide_return_again",
    ".hidden pagetide_return, pagetide_return_begins, pagetide_return_again",
    "pagetide_return: mov r8, rcx; mov rsp, rdi",
    "pagetide_return_begins: test [rsi], rdx; jnz pagetide_return_again",
    "mov eax, 15; syscall",
    "pagetide_return_again: mov rdi, rsp; sub rsp, 16; and rsp, -16; call r8",
);

unsafe extern "C" {
    fn pagetide_return(context: &mut Context, pending: &AtomicU64, heeded: u64, again: Again) -> !;
    safe fn pagetide_return_begins();
    safe fn pagetide_return_again();
}

/// Goes on at `context`, or calls `again` once a `heeded` bit is set in `pending`.
///
/// # Safety
/// The context must be in a signal frame on this stack, and nothing below it may be needed any more.
pub unsafe fn resume_unless(context: &mut Context, pending: &AtomicU64, heeded: u64, again: Again) -> ! {
    // SAFETY: the caller vouches for the frame.
    unsafe { pagetide_return(context, pending, heeded, again) }
}

/// Where a thread that a signal has found at `address` must go so as not to resume without it.
pub fn detour(address: usize) -> Option<usize> {
    let [begins, again] = [pagetide_return_begins, pagetide_return_again].map(|label| label as usize);
    (begins..again).contains(&address).then_some(again)
}

static UNCOUNTED: AtomicUsize = AtomicUsize::new(0);

// This runs after `rt_sigreturn`, with the program's registers. `iretq` then gives the thread back its flags and its
// stack, and goes on with the program.
global_asm!(
    ".globl pagetide_count_off",
    ".hidden pagetide_count_off",
    "pagetide_count_off: lock dec qword ptr [rip + {uncounted}]; iretq",
    uncounted = sym UNCOUNTED,
);

unsafe extern "C" {
    fn pagetide_count_off();
}

/// Has the thread count itself off once it has resumed, before it goes on at `context`.
///
/// # Safety
/// The memory around `scratch` must stay ours, and serves as a stack meanwhile.
pub unsafe fn count_off_on_resuming(context: &mut Context, scratch: usize) {
    let place = scratch / stack::ALIGNMENT * stack::ALIGNMENT;
    // SAFETY: the caller vouches for the place.
    unsafe { (place as *mut [usize; 5]).write(context.interrupt_frame()) };
    UNCOUNTED.fetch_add(1, SeqCst);
    context.set_stack_pointer(place);
    context.set_instruction_pointer(pagetide_count_off as *const () as usize);
}

/// Whether every thread that was to count itself off has done so.
pub fn have_all_counted_off() -> bool {
    UNCOUNTED.load(SeqCst) == 0
}
