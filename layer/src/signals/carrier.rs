//! How the layer signals another thread of the process.
//!
//! The kernel keeps one `SIGSYS` or `SIGSEGV` waiting for a thread, and drops a second. So one that the program
//! sends could be lost behind a trap or a fault of ours. It travels inside a real-time signal instead, which is
//! queued. The same signal with nothing inside is a *nudge*.

use pagetide::internals::die;
use pagetide::internals::job::NUDGE_CODE;

use super::reserved::{CARRIER, RESERVED_SIGNALS};
use crate::arch::Info;
use crate::kernel::{Answer, bit, call, change_mask, error};

/// Has `thread` take `info` as a signal that was sent to it.
pub fn send(thread: usize, info: &Info) -> Answer {
    send_to(std::process::id(), thread, info)
}

/// Nudges a thread of the process whose memory this one runs in. False if that has failed.
pub fn nudge_in(process: u32, thread: usize) -> bool {
    send_to(process, thread, &Info::default()).is_ok()
}

fn send_to(process: u32, thread: usize, info: &Info) -> Answer {
    let mut parcel = Info::default();
    parcel.signal = CARRIER;
    parcel.code = NUDGE_CODE;
    parcel.errno = info.code << 8 | info.signal;
    parcel.fields[..4].copy_from_slice(&info.fields[..4]);
    // SAFETY: the kernel only reads the local.
    unsafe { call!(SYS_rt_tgsigqueueinfo, process, thread, CARRIER, &raw const parcel).make() }
}

/// Has one of the program's threads end its call and look up, or one of our own answer an echo.
pub fn nudge(thread: usize) {
    if send(thread, &Info::default()) == Err(error(libc::EAGAIN)) {
        die("cannot signal a thread, as too many signals are queued; raise `ulimit -i`");
    }
}

/// Has this thread take a nudge that is waiting for the process, whichever thread the kernel has chosen for it. That
/// one may be about to end, and the next program would die of the signal.
pub fn take_pending() {
    change_mask(libc::SIG_BLOCK, bit(CARRIER));
    change_mask(libc::SIG_UNBLOCK, bit(CARRIER));
}

/// What `send` was given, if `parcel` is one of ours. A nudge has no signal.
pub fn unpack(parcel: &Info) -> Option<Info> {
    let mut info = *parcel;
    info.signal = parcel.errno & 0xff;
    info.code = parcel.errno >> 8;
    info.errno = 0;
    let is_valid = info.signal == 0 || RESERVED_SIGNALS.contains(&info.signal);
    (parcel.signal == CARRIER && parcel.code == NUDGE_CODE && is_valid).then_some(info)
}

/// Has the kernel send a carrier when this thread's parent ends, or no longer. One that the program has asked for in
/// that way goes first.
///
/// A child of `vfork` uses the layer's locks in its parent's memory. If the parent is killed while one of its
/// threads has a lock, only a signal ends the child's wait.
pub fn watch_parent(watches: bool) {
    let mut current = 0i32;
    // SAFETY: the kernel writes the local.
    unsafe {
        let _ = call!(SYS_prctl, libc::PR_GET_PDEATHSIG, &raw mut current).make();
        if [0, CARRIER].contains(&current) {
            let _ = call!(SYS_prctl, libc::PR_SET_PDEATHSIG, if watches { CARRIER } else { 0 }).make();
        }
    }
}

/// Whether it is what `watch_parent` has asked for. glibc sends its own to a thread.
pub fn is_parents_end(info: &Info) -> bool {
    info.signal == CARRIER && info.is_for_process()
}
