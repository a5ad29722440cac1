//! The moments from which the timeouts of the program's calls run.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// The coarse clock is behind by up to one of the kernel's ticks, and none has longer ones.
const LONGEST_TICK: Duration = Duration::from_millis(10);

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Default)]
pub struct Moment(Duration);

impl Moment {
    fn of(clock: ClockId) -> Self {
        let time = clock_gettime(clock);
        Self(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    pub fn now() -> Self {
        Self::of(ClockId::Monotonic)
    }

    /// Now, or up to a tick later. The vDSO has this clock on every machine, so it never costs a system call.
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
