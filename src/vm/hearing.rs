//! The contract for hearing faults, and for letting their threads go on.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::time::Duration;

use super::wait_queues::WaitQueues;
use crate::sys::kernel::Trap;

/// Sleeps until a descriptor is readable, time is up, or the thread has other work.
pub type Wait<'a> = &'a mut dyn FnMut(Option<BorrowedFd<'_>>, Option<Duration>);

/// Only `wake` lets a trapped thread go on. A method that fails ends the process.
pub trait Hearing: Send + Sync {
    /// Sleeps until there may be traps to hear. A thread that `is_busy` has I/O in flight, and sleeps in `wait`.
    fn wait_for_traps(&self, is_busy: bool, wait: Wait<'_>);

    /// Has no thread sleep in `wait_for_traps` from now on, other than in its `wait`.
    fn dismiss_listeners(&self) {}

    /// Appends some of the waiting traps, without blocking. One may be stale, or be heard twice.
    fn hear(&self, traps: &mut Vec<Trap>);

    /// Lets the threads that are trapped in a range try again.
    fn wake(&self, range: Range<usize>);

    /// Where threads wait that have served their own trap as far as they can. `None` if all traps are heard.
    fn wait_queues(&self) -> Option<&WaitQueues> {
        None
    }

    /// For the handler of a `SIGSEGV` on a paged address: reports the fault, and waits until it is worth trying
    /// again. `access` is the `PROT_` bit that `thread` needs. False if this mechanism raises no such signal.
    fn raise(&self, _address: usize, _access: i32, _thread: u32) -> bool {
        false
    }
}
