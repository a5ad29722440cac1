//! Takes a process out of the layer for good, so that it runs as it would without us.
//!
//! A seccomp filter may end a process for the layer's own calls, and a tracer stops it at each of our signals. So
//! before the program installs the one or asks for the other, its memory goes back to the kernel, and each thread
//! hands the kernel the signal state that it has kept as data. The threads do that together, since they share
//! one table of handlers: neither may a trap find the program's handler, nor a signal ours in a thread that has left.

use std::arch::{asm, global_asm};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::frame::{AltStack, Context};
use super::{RESERVED, carrier, requeue};
use crate::kernel::{Answer, RESTART, call, change_mask};
use crate::thread::Thread;
use crate::trap::PR_SET_SYSCALL_USER_DISPATCH;

/// The threads that have yet to make their last call of ours, other than those that have asked to depart.
static STRAGGLERS: AtomicUsize = AtomicUsize::new(0);
/// A thread that has not counted itself off by then is past that call, in a handler that does not return.
const STRAGGLING: Duration = Duration::from_secs(5);

// The last call is `rt_sigreturn`, so a thread counts itself off with the program's registers. `iretq` then gives
// it back its flags and its stack, and goes on with the program.
global_asm!(
    ".globl pagetide_count_off",
    ".hidden pagetide_count_off",
    "pagetide_count_off: lock dec qword ptr [rip + {stragglers}]; iretq",
    stragglers = sym STRAGGLERS,
);

unsafe extern "C" {
    fn pagetide_count_off();
}

/// Begins it, once nothing is paged. The program then makes its call again, and this time the kernel gets it.
pub fn ask(thread: &Thread) -> Answer {
    let group = thread.group();
    thread.has_asked_to_depart.set(true);
    if !group.is_departing.swap(true, SeqCst) {
        group.others(&thread.member).iter().for_each(|other| carrier::nudge(other.id.load(SeqCst)));
    }
    Err(RESTART)
}

/// Has the thread go on at `context` by way of the count.
fn count_off_first(thread: &Thread, context: &mut Context) {
    let room = thread.stack.room();
    let place = room.start + room.len() / 2 / 16 * 16;
    // SAFETY: our frames take little of the stack, and it is never freed from now on.
    unsafe { (place as *mut [usize; 5]).write(context.interrupt_frame()) };
    STRAGGLERS.fetch_add(1, SeqCst);
    context.rsp = place;
    context.rip = pagetide_count_off as *const () as usize;
}

/// The kernel does not replace a signal stack that the thread is on, so the stack pointer is put aside meanwhile.
///
/// # Safety
/// Every signal must be blocked.
unsafe fn set_signal_stack(stack: &AltStack) {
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

/// Each thread's part. After it, the thread must do nothing but return to `context`.
pub fn finish(thread: &Thread, context: &mut Context) {
    let group = thread.group();
    let signals = &thread.signals;
    thread.watch_parent(false);
    change_mask(libc::SIG_SETMASK, !RESERVED);
    if !thread.has_asked_to_depart.get() {
        count_off_first(thread, context);
    }
    // Once all are here, every carrier has been sent. One that is waiting arrives as the next call returns.
    group.meet(|| ());
    change_mask(libc::SIG_SETMASK, !RESERVED);
    change_mask(libc::SIG_SETMASK, !0);
    group.meet(|| signals.actions().hand_back_all());

    while let Some(info) = signals.take(!0) {
        requeue(&info);
    }
    context.mask = signals.mask(context);
    context.stack = signals.stack.get().seen_from(0);
    // SAFETY: every signal has been blocked above.
    unsafe { set_signal_stack(&context.stack) };
    // SAFETY: the call takes no pointers.
    let _ = unsafe { call!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH).make() };
    // A filter may be for all threads.
    let start = Instant::now();
    while thread.has_asked_to_depart.get() && STRAGGLERS.load(SeqCst) > 0 && start.elapsed() < STRAGGLING {
        std::thread::sleep(Duration::from_micros(100));
    }
}
