//! The pager's own threads, and the program's threads while they run the pager's code.

use std::cell::Cell;
use std::ffi::c_int;
use std::io;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::unistd::Pid;

use super::process::die;
use super::sched::{self, Thread};

const CANCEL_DISABLE: c_int = 1;
const CANCEL_DEFERRED: c_int = 0;

// Both act on a pending request if they make the thread cancellable at any instruction.
unsafe extern "C-unwind" {
    safe fn pthread_setcancelstate(state: c_int, old: &mut c_int) -> c_int;
    safe fn pthread_setcanceltype(kind: c_int, old: &mut c_int) -> c_int;
}

thread_local! {
    static INSIDE: Cell<bool> = const { Cell::new(false) };
}

/// Whether this thread is running the pager's code, and so must not be given paged memory.
pub fn is_inside() -> bool {
    INSIDE.get()
}

/// Runs `allocate` so that a paging allocator gives it ordinary memory.
pub fn unpaged<T>(allocate: impl FnOnce() -> T) -> T {
    let _inside = Inside::enter();
    allocate()
}

/// Runs `work` with asynchronous cancellation put off until it returns or calls a cancellation point.
///
/// Rust aborts when a frame that has something to drop, or a debug check, is unwound from anywhere but a call.
/// So a stand-in for a C function does all but the simplest tests within `work`, which must itself own nothing
/// that needs dropping.
#[inline]
pub fn defer_cancellation<T: Copy>(mut work: impl FnMut() -> T) -> T {
    #[inline(never)]
    fn in_own_frame<T>(work: &mut impl FnMut() -> T) -> T {
        work()
    }
    let mut kind = CANCEL_DEFERRED;
    pthread_setcanceltype(CANCEL_DEFERRED, &mut kind);
    let result = in_own_frame(&mut work);
    pthread_setcanceltype(kind, &mut 0);
    result
}

/// While this lives, the thread may take the pager's locks. Signals wait, because a signal handler
/// that faulted would need those locks to be served. So does cancellation.
pub struct Inside {
    /// The signal mask and the cancellation state to restore, if this is the outermost guard.
    outer: Option<(SigSet, c_int)>,
    _this_thread: PhantomData<*const ()>,
}

impl Inside {
    /// Guards may nest.
    pub fn enter() -> Self {
        let block = || {
            let mut signals = SigSet::all();
            // Blocking these would not delay them, only hide the crash from its handler.
            for signal in [Signal::SIGSEGV, Signal::SIGBUS, Signal::SIGILL, Signal::SIGFPE, Signal::SIGSYS] {
                signals.remove(signal);
            }
            let mask = signals.thread_swap_mask(SigmaskHow::SIG_BLOCK);
            let mut state = 0;
            pthread_setcancelstate(CANCEL_DISABLE, &mut state);
            (mask.expect("the mask is valid"), state)
        };
        let outer = (!is_inside()).then(block);
        INSIDE.set(true);
        Self { outer, _this_thread: PhantomData }
    }

    /// Lets waiting signals through, so that Ctrl-C ends a long wait. The caller has no lock or claim.
    pub fn admit_signals(&self) {
        if let Some((mask, _)) = self.outer {
            INSIDE.set(false);
            let _ =
                mask.thread_swap_mask(SigmaskHow::SIG_SETMASK).and_then(|blocked| blocked.thread_set_mask());
            INSIDE.set(true);
        }
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        if let Some((mask, state)) = self.outer {
            INSIDE.set(false);
            pthread_setcancelstate(state, &mut 0);
            let _ = mask.thread_set_mask();
        }
    }
}

/// Starts a thread that takes no signals, and whose panic ends the process instead of hanging it.
pub fn spawn(name: &'static str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let _signals_blocked = Inside::enter();
    sched::start(name, move || {
        INSIDE.set(true);
        if catch_unwind(AssertUnwindSafe(work)).is_err() {
            die(format_args!("the thread {name} panicked, so faults can no longer be served"));
        }
    })
}

/// The CPUs that the process or this thread may run on. Empty if the kernel will not say.
pub fn allowed_cpus() -> Vec<usize> {
    let sets: Vec<_> = [Pid::this(), Pid::from_raw(0)].into_iter().flat_map(sched_getaffinity).collect();
    (0..CpuSet::count()).filter(|&cpu| sets.iter().any(|set| set.is_set(cpu) == Ok(true))).collect()
}

/// Keeps this thread on `cpus`, if the kernel agrees.
pub fn run_on(cpus: &[usize]) {
    let mut set = CpuSet::new();
    if cpus.iter().all(|&cpu| set.set(cpu).is_ok()) {
        let _ = sched_setaffinity(Pid::from_raw(0), &set);
    }
}

/// Keeps this thread from preempting others when it wakes. Its share of the CPU stays the same.
pub fn never_preempt() {
    // SAFETY: the structure is plain integers, and the call is given its address.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}
