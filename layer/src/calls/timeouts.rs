//! Keeps the deadline of a call that is made again, where the kernel would start its timeout anew.

#![allow(non_upper_case_globals)]

use std::cell::Cell;
use std::time::Duration;

use libc::*;

use crate::arch::syscall::numbers::SYS_io_pgetevents;
use crate::kernel::{Answer, Call, Moment, RESTART, access, call, error, socket_timeout, terminal_timeout};
use crate::thread::Thread;

/// `struct timespec` or `struct timeval`.
pub type Time = [u64; 2];

pub fn to_timespec(time: Duration) -> Time {
    [time.as_secs().min(i64::MAX as u64), time.subsec_nanos().into()]
}

/// `None` if the kernel will refuse it.
pub fn from_timespec([seconds, nanoseconds]: Time) -> Option<Duration> {
    let is_valid = seconds as i64 >= 0 && nanoseconds < 1_000_000_000;
    is_valid.then(|| Duration::new(seconds, nanoseconds as u32))
}

/// How a call takes its timeout.
#[derive(Clone, Copy, PartialEq)]
enum Form {
    Milliseconds,
    Timespec,
    /// The kernel leaves the remaining time in these two.
    UpdatedTimespec,
    UpdatedTimeval,
    /// A `timespec`. If the call is interrupted, the kernel writes the remaining time where the next argument says.
    Sleep,
    /// The same, of processor time. Only the kernel knows how much of that has passed.
    ProcessorSleep,
}

/// A relative timeout among a call's arguments. The kernel gets an address in it, so it must not move between calls.
pub struct Timeout {
    call: Call,
    index: usize,
    form: Form,
    deadline: Moment,
    /// What the kernel gets in the place of the program's structure.
    left: Cell<Time>,
    is_replaced: Cell<bool>,
}

impl Timeout {
    pub fn of(call: Call) -> Option<Self> {
        let [first, second, ..] = call.args.map(|arg| arg as i32);
        let (index, form) = match call.number {
            SYS_poll => (2, Form::Milliseconds),
            SYS_epoll_wait | SYS_epoll_pwait => (3, Form::Milliseconds),
            SYS_rt_sigtimedwait => (2, Form::Timespec),
            SYS_epoll_pwait2 | SYS_semtimedop => (3, Form::Timespec),
            SYS_futex if second & FUTEX_CMD_MASK == FUTEX_WAIT => (3, Form::Timespec),
            SYS_io_getevents | SYS_io_pgetevents => (4, Form::Timespec),
            SYS_ppoll => (2, Form::UpdatedTimespec),
            SYS_pselect6 | SYS_recvmmsg => (4, Form::UpdatedTimespec),
            SYS_select => (4, Form::UpdatedTimeval),
            SYS_nanosleep => (0, Form::Sleep),
            SYS_clock_nanosleep if second & TIMER_ABSTIME != 0 => return None,
            SYS_clock_nanosleep if first < 0 || first == CLOCK_PROCESS_CPUTIME_ID => {
                (2, Form::ProcessorSleep)
            }
            SYS_clock_nanosleep => (2, Form::Sleep),
            _ => return None,
        };
        let arg = call.args[index];
        let time = match form {
            Form::Milliseconds => Duration::from_millis((arg as i32).try_into().ok()?),
            Form::UpdatedTimeval => {
                let [seconds, microseconds]: Time = access::read_optional(arg).ok()??;
                from_timespec([seconds, 0])?.checked_add(Duration::from_micros(microseconds))?
            }
            _ => from_timespec(access::read_optional(arg).ok()??)?,
        };
        let deadline = Moment::now().after(time);
        Some(Self { call, index, form, deadline, left: to_timespec(time).into(), is_replaced: false.into() })
    }

    fn is_sleep(&self) -> bool {
        matches!(self.form, Form::Sleep | Form::ProcessorSleep)
    }

    /// A sleep that only nudges interrupt must leave the program's remainder alone, which is often its request too.
    pub fn first_call(&self) -> Call {
        if self.is_sleep() { self.call.with(self.index + 1, self.left.as_ptr() as usize) } else { self.call }
    }

    /// The call, for the time that is left. It is rounded up, as no call may end early.
    pub fn later_call(&self) -> Call {
        let left = self.deadline.time_left();
        match self.form {
            Form::Milliseconds => {
                return self.call.with(self.index, left.as_nanos().div_ceil(1_000_000) as usize);
            }
            Form::UpdatedTimeval => {
                let [seconds, nanoseconds] = to_timespec(left + Duration::from_nanos(999));
                self.left.set([seconds, nanoseconds / 1000]);
            }
            Form::ProcessorSleep => {}
            _ => self.left.set(to_timespec(left)),
        }
        self.is_replaced.set(true);
        self.first_call().with(self.index, self.left.as_ptr() as usize)
    }

    /// Tells the program how much time is left, where the kernel would have.
    pub fn finish(&self, answer: Answer) -> Answer {
        // SAFETY: the kernel would have written it there.
        let tell = |index: usize| unsafe { access::write(self.call.args[index], &[self.left.get()]) };
        if self.is_sleep() && answer == Err(error(EINTR)) && self.call.args[self.index + 1] != 0 {
            tell(self.index + 1)?;
        }
        if matches!(self.form, Form::UpdatedTimespec | Form::UpdatedTimeval) && self.is_replaced.get() {
            // A timeout may lie in memory that cannot be written.
            let _ = tell(self.index);
        }
        answer
    }
}

/// Sleeps until `fd` has one of `events`, and returns those that it has: none once the deadline has passed.
pub fn await_events(thread: &Thread, fd: usize, events: i16, deadline: Option<Moment>) -> Result<i16, isize> {
    let mut wanted = pollfd { fd: fd as i32, events, revents: 0 };
    let mut left = deadline.map(|deadline| to_timespec(deadline.time_left()));
    let left = left.as_mut().map_or(0, |left| &raw mut *left as usize);
    // SAFETY: the kernel writes the locals.
    unsafe { thread.make(call!(SYS_ppoll, &raw mut wanted, 1, left)) }?;
    Ok(wanted.revents)
}

/// A timeout that a call gets from its socket or terminal. Whether there is one is asked only after a nudge.
pub struct DescriptorTimeout {
    call: Call,
    began: Moment,
    /// The call has been made once more after its deadline.
    is_overdue: bool,
}

impl DescriptorTimeout {
    pub fn new(call: Call, began: Moment) -> Self {
        Self { call, began, is_overdue: false }
    }

    /// The events that end the call's sleep, if it is one that a descriptor can give a timeout.
    #[inline]
    fn events_for(call: Call) -> Option<i16> {
        match call.number {
            SYS_read | SYS_readv | SYS_preadv2 | SYS_recvfrom | SYS_recvmsg | SYS_recvmmsg | SYS_accept
            | SYS_accept4 => Some(POLLIN),
            SYS_write | SYS_writev | SYS_pwritev2 | SYS_sendto | SYS_sendmsg | SYS_sendmmsg
            | SYS_sendfile | SYS_connect => Some(POLLOUT),
            _ => None,
        }
    }

    #[inline]
    pub fn may_apply_to(call: Call) -> bool {
        Self::events_for(call).is_some()
    }

    /// Those events, how long it waits for them, and what it answers then.
    fn terms(&self) -> Option<(i16, Duration, Answer)> {
        let [fd, address, ..] = self.call.args;
        let events = Self::events_for(self.call)?;
        let on_socket = |errno| Some((events, socket_timeout(fd, events == POLLIN)?, Err(error(errno))));
        match self.call.number {
            SYS_read | SYS_readv | SYS_preadv2 => {
                on_socket(EAGAIN).or_else(|| Some((events, terminal_timeout(fd)?, Ok(0))))
            }
            SYS_connect if access::read::<u16>(address) != Ok(AF_UNIX as u16) => on_socket(EINPROGRESS),
            _ => on_socket(EAGAIN),
        }
    }

    /// Does the call's waiting for it. `None` once it is to be made again, and else its answer, which is `RESTART` if a
    /// signal has come.
    pub fn wait(&mut self, thread: &Thread) -> Option<Answer> {
        let (events, time, expiry) = self.terms()?;
        let deadline = self.began.after(time);
        // A descriptor can seem ready while the call sleeps on.
        if self.is_overdue {
            return Some(expiry);
        }
        match await_events(thread, self.call.args[0], events, Some(deadline)) {
            Ok(0) => Some(expiry),
            Ok(_) => {
                self.is_overdue = deadline.time_left().is_zero();
                None
            }
            Err(_) => Some(Err(RESTART)),
        }
    }
}
