//! The pager's own threads, and the program's threads while they run the pager's code.

use std::cell::Cell;
use std::io;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use nix::unistd::Pid;

use super::process::die;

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

/// While this lives, the thread may take the pager's locks. Signals wait, because a signal handler
/// that faulted would need those locks to be served.
pub struct Inside {
    /// The signal mask to restore, if this is the outermost guard.
    outer: Option<SigSet>,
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
            signals.thread_swap_mask(SigmaskHow::SIG_BLOCK).expect("the mask is valid")
        };
        let outer = (!is_inside()).then(block);
        INSIDE.set(true);
        Self { outer, _this_thread: PhantomData }
    }

    /// Lets waiting signals through, so that Ctrl-C ends a long wait. The caller has no lock or claim.
    pub fn admit_signals(&self) {
        if let Some(mask) = self.outer {
            INSIDE.set(false);
            let _ =
                mask.thread_swap_mask(SigmaskHow::SIG_SETMASK).and_then(|blocked| blocked.thread_set_mask());
            INSIDE.set(true);
        }
    }
}

impl Drop for Inside {
    fn drop(&mut self) {
        if let Some(mask) = self.outer {
            INSIDE.set(false);
            let _ = mask.thread_set_mask();
        }
    }
}

/// Starts a thread that takes no signals, and whose panic ends the process instead of hanging it.
pub fn spawn(name: &'static str, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let _signals_blocked = Inside::enter();
    std::thread::Builder::new().name(name.into()).spawn(move || {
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
