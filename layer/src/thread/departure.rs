//! Takes a process out of the layer for good, so that it runs as it would without us.
//!
//! Some seccomp filters leave no room for the layer's own calls, and a tracer stops it at each of our signals. So
//! before the program installs the one or asks for the other, its memory goes back to the kernel, and each thread
//! hands the kernel the signal state that it has kept as data. The threads do that together, since they share
//! one table of handlers: neither may a trap find the program's handler, nor a signal ours in a thread that has left.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::state::Thread;
use crate::arch::{self, Context, gateway, sigreturn};
use crate::kernel::{Answer, RESTART, change_mask, dispatch};
use crate::patches;
use crate::signals::{RESERVED, carrier};

/// A thread that has not counted itself off by then is past its last call of ours, in a handler that does not return.
const STRAGGLING: Duration = Duration::from_secs(5);

/// Begins it, once nothing is paged. The program then makes its call again, and this time the kernel gets it.
pub fn ask(thread: &Thread) -> Answer {
    patches::stop();
    let group = thread.group();
    thread.has_asked_to_depart.set(true);
    if !group.is_departing.swap(true, SeqCst) {
        for other in group.others(&thread.member) {
            carrier::nudge(other.id.load(SeqCst));
        }
    }
    Err(RESTART)
}

/// Each thread's part. After it, the thread must do nothing but return to `context`.
pub fn finish(thread: &Thread, context: &mut Context) {
    let group = thread.group();
    let signals = &thread.signals;
    thread.watch_parent(false);
    change_mask(libc::SIG_SETMASK, !RESERVED);
    if !thread.has_asked_to_depart.get() {
        let room = thread.stack.room();
        // SAFETY: our frames take far less than half of the stack, and it is never freed from now on.
        unsafe { sigreturn::count_off_on_resuming(context, room.start + room.len() / 2) };
    }
    // Once all are here, every carrier has been sent. One that is waiting arrives as the next call returns.
    group.meet(|| ());
    let filters = thread.member.filters.get();
    let is_common = group.with_members(|members| members.iter().all(|member| member.filters.is(filters)));
    change_mask(libc::SIG_SETMASK, !RESERVED);
    change_mask(libc::SIG_SETMASK, !0);
    group.meet(|| signals.actions().hand_back_all());

    signals.hand_back(!0);
    context.mask = signals.mask(context);
    context.stack = signals.stack.get().seen_from(0);
    // SAFETY: every signal has been blocked above.
    unsafe { arch::stack::set_signal_stack(&context.stack) };
    // SAFETY: no stack is named.
    unsafe { gateway::set_landing(None) };
    dispatch::disarm();
    thread.member.hold.end();
    if thread.has_asked_to_depart.get() {
        await_others();
    }
    // Threads that each installed their own could never be given a common filter again.
    if let Some(chain) = filters.filter(|_| !is_common || thread.has_asked_to_depart.get()) {
        chain.end_exemption(is_common);
    }
}

/// The filter that this thread is about to install may be for all threads, and may refuse the `rt_sigreturn` with which
/// each of the others leaves. So they count themselves off after that call.
fn await_others() {
    let start = Instant::now();
    while !sigreturn::have_all_counted_off() && start.elapsed() < STRAGGLING {
        std::thread::sleep(Duration::from_micros(100));
    }
}
