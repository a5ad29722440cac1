//! Takes a process out of the layer for good, so that it runs as it would without us.
//!
//! A seccomp filter may end a process for the layer's own calls, and a tracer stops it at each of our signals. So
//! before the program installs the one or asks for the other, its memory goes back to the kernel, and each thread
//! hands the kernel the signal state that it has kept as data. The threads do that together, since they share
//! one table of handlers: neither may a trap find the program's handler, nor a signal ours in a thread that has left.

use std::arch::global_asm;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::frame::{Context, RED_ZONE};
use super::{RESERVED, carrier, change_mask, requeue};
use crate::kernel::{Answer, RESTART, call};
use crate::memory::access;
use crate::thread::Thread;
use crate::trap::PR_SET_SYSCALL_USER_DISPATCH;

/// The threads that have yet to make their last call of ours, other than those that have asked to depart.
static STRAGGLERS: AtomicUsize = AtomicUsize::new(0);
/// A thread that has not counted itself off by then is past that call, in a handler that does not return.
const STRAGGLING: Duration = Duration::from_secs(5);

// The last call is `rt_sigreturn`, so a thread counts itself off with the program's registers, on its stack.
global_asm!(
    ".globl pagetide_count_off",
    ".hidden pagetide_count_off",
    "pagetide_count_off: pushfq; lock dec qword ptr [rip + {stragglers}]; popfq; ret {red_zone}",
    stragglers = sym STRAGGLERS,
    red_zone = const RED_ZONE,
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
fn count_off_first(context: &mut Context) {
    let place = context.rsp.wrapping_sub(RED_ZONE + size_of::<usize>());
    // SAFETY: a signal's frame could go there too.
    if unsafe { access::write(place, &[context.rip]) }.is_ok() {
        STRAGGLERS.fetch_add(1, SeqCst);
        context.rsp = place;
        context.rip = pagetide_count_off as *const () as usize;
    }
}

/// Each thread's part. After it, the thread must do nothing but return to `context`.
pub fn finish(thread: &Thread, context: &mut Context) {
    let group = thread.group();
    let signals = &thread.signals;
    change_mask(libc::SIG_SETMASK, !RESERVED);
    if !thread.has_asked_to_depart.get() {
        count_off_first(context);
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
    // SAFETY: the call takes no pointers.
    let _ = unsafe { call!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH).make() };
    // A filter may be for all threads.
    let start = Instant::now();
    while thread.has_asked_to_depart.get() && STRAGGLERS.load(SeqCst) > 0 && start.elapsed() < STRAGGLING {
        std::thread::sleep(Duration::from_micros(100));
    }
}
