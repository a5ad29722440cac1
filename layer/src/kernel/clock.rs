//! The clock, and the moments from which the timeouts of the program's calls run.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use rustix::time::{ClockId, Timespec, clock_gettime};

use super::syscall::call;
use crate::arch::PAGE;

/// Where the vDSO begins, or zero once the program may have taken it away.
static VDSO: AtomicUsize = AtomicUsize::new(0);

pub fn note_vdso(address: usize) {
    VDSO.store(address, SeqCst);
}

/// For a call that is about to change the mappings of `range`. Valgrind unmaps the vDSO as it starts.
pub fn note_change(range: &Range<usize>) {
    let vdso = VDSO.load(SeqCst);
    // Its data ends where it begins.
    if range.start < vdso + PAGE && vdso.saturating_sub(PAGE) < range.end {
        VDSO.store(0, SeqCst);
    }
}

pub fn read(clock: ClockId) -> Timespec {
    if VDSO.load(SeqCst) != 0 {
        return clock_gettime(clock);
    }
    let mut time = Timespec::default();
    // SAFETY: the kernel writes the local.
    let _ = unsafe { call!(SYS_clock_gettime, clock as i32, &raw mut time).make() };
    time
}

/// The coarse clock is behind by up to one of the kernel's ticks, and none has longer ones.
const LONGEST_TICK: Duration = Duration::from_millis(10);

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Default)]
pub struct Moment(Duration);

impl Moment {
    fn of(clock: ClockId) -> Self {
        let time = read(clock);
        Self(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    pub fn now() -> Self {
        Self::of(ClockId::Monotonic)
    }

    /// Now, or up to a tick later. The vDSO has this clock on every machine, so it costs no system call.
    pub fn about_now() -> Self {
        Self::of(ClockId::MonotonicCoarse).after(LONGEST_TICK)
    }

    pub fn after(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time))
    }

    /// Zero once it has passed.
    pub fn time_left(self) -> Duration {
        self.0.saturating_sub(Self::now().0)
    }
}
