//! Hides nudges from the program: a call that only a nudge has interrupted goes on once the thread has attended to it.
//!
//! The thread stays in the layer meanwhile, so it still knows how far the call has got and when it is to end.

#![allow(non_upper_case_globals)]

use libc::*;

use super::timeouts::{DescriptorTimeout, Timeout};
use crate::kernel::{Answer, Call, Moment, RESTART, error};
use crate::thread::Thread;

const INTERRUPTED: Answer = Err(error(EINTR));

/// Attends to a nudge, if nothing else is due, and returns whether the call may go on. The thread's pins end first, and
/// it must hold no lock.
pub fn attend(thread: &Thread) -> bool {
    let signals = &thread.signals;
    if !signals.is_only_nudged() || thread.is_called_out() {
        return false;
    }
    thread.pins.unpin_all();
    let was_rewound = signals.was_rewound.take();
    signals.was_disturbed.set(false);
    thread.attend();
    // The nudge that calls it out may have been forgotten with this one.
    if thread.is_called_out() {
        signals.was_rewound.set(was_rewound);
        signals.was_disturbed.set(true);
        return false;
    }
    signals.temporary_mask.set(None);
    true
}

/// Whether only a nudge has made a call fail with `refusal`, and the thread can attend to it.
pub fn is_cause_of(thread: &Thread, refusal: isize) -> bool {
    [RESTART, error(EINTR)].contains(&refusal) && thread.signals.is_only_nudged() && !thread.is_called_out()
}

/// Whether the kernel makes the call again after any handler. None of these has a relative timeout.
fn always_restarts(call: Call) -> bool {
    match call.number {
        SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork | SYS_execve | SYS_execveat => true,
        SYS_futex => {
            matches!(
                call.args[1] as i32 & FUTEX_CMD_MASK,
                FUTEX_LOCK_PI | FUTEX_LOCK_PI2 | FUTEX_WAIT_REQUEUE_PI
            )
        }
        _ => false,
    }
}

/// Has `attempt` make the call, and again after each nudge. It is told when the program has made it.
#[inline(always)]
pub fn outlast(thread: &Thread, call: Call, mut attempt: impl FnMut(Call, Moment) -> Answer) -> Answer {
    // Reading the clock is a good part of what a cheap call costs.
    let began = if DescriptorTimeout::may_apply_to(call) { Moment::about_now() } else { Moment::default() };
    let was_rewound = &thread.signals.was_rewound;
    let timeout = Timeout::of(call);
    let mut answer = attempt(timeout.as_ref().map_or(call, Timeout::first_call), began);
    // `close` has had its effect even when it is interrupted, and a handler returns whatever its frame says.
    if always_restarts(call) || matches!(call.number, SYS_close | SYS_rt_sigreturn) {
        was_rewound.set(false);
    } else if answer == INTERRUPTED || answer == Err(RESTART) {
        answer = go_on(thread, call, began, timeout.as_ref(), answer, &mut attempt);
    }
    timeout.as_ref().map_or(answer, |timeout| timeout.finish(answer))
}

#[cold]
fn go_on(
    thread: &Thread,
    call: Call,
    began: Moment,
    timeout: Option<&Timeout>,
    mut answer: Answer,
    attempt: &mut dyn FnMut(Call, Moment) -> Answer,
) -> Answer {
    let was_rewound = &thread.signals.was_rewound;
    let mut descriptor_timeout = DescriptorTimeout::new(call, began);
    while (answer == INTERRUPTED || answer == Err(RESTART) && was_rewound.get()) && attend(thread) {
        let again = || attempt(timeout.map_or(call, Timeout::later_call), began);
        match descriptor_timeout.wait(thread).unwrap_or_else(again) {
            // A signal has come between two attempts. Without us it would have found the call asleep, and ended it as
            // the nudge has.
            Err(RESTART) => was_rewound.set(answer != INTERRUPTED),
            later => answer = later,
        }
    }
    answer
}
