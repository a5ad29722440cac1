//! Waits on locks that lie in paged memory.
//!
//! The kernel reads a futex when the wait begins, and again after a stop or a signal. If the page is absent
//! then, an ordinary user gets `EFAULT`, and glibc aborts. So the page is pinned while a thread waits.

use std::ffi::c_void;

use libc::{clockid_t, pthread_cond_t, pthread_mutex_t, pthread_rwlock_t, sem_t, timespec};
use pagetide::Mechanism;
use pagetide::internals::is_paged;

use crate::pins::Ticket;
use crate::process::{sheltered, with_paging};

type Time = *const timespec;
type Mutex = *mut pthread_mutex_t;
type Condition = *mut pthread_cond_t;
type RwLock = *mut pthread_rwlock_t;

const THRD_BUSY: i32 = 1;

/// The first and last address of an object, which lies on at most two pages.
#[inline]
pub fn ends<T>(object: *const T) -> [usize; 2] {
    [object as usize, (object as usize).wrapping_add(size_of::<T>() - 1)]
}

/// Runs `wait` with those of `objects` pinned that are paged.
#[inline]
pub fn pinned<T: Copy, const N: usize>(objects: [[usize; 2]; N], wait: impl FnOnce() -> T + Copy) -> T {
    if objects.iter().any(|[first, _]| is_paged(*first as *const c_void)) {
        pin_and_wait(objects, wait)
    } else {
        wait()
    }
}

/// The tickets are raw, as the thread may be cancelled at any instruction. It then leaves its pages
/// pinned until their block is freed.
#[inline(never)]
fn pin_and_wait<T: Copy, const N: usize>(objects: [[usize; 2]; N], wait: impl FnOnce() -> T + Copy) -> T {
    let tickets = with_paging(|paging| {
        let pin = |address| {
            is_paged(address as *const c_void).then(|| paging.pins().pin_for_wait(address)).flatten()
        };
        let kernel_waits = paging.heap.pager().mechanisms().contains(Mechanism::KernelFaults);
        (!kernel_waits).then(|| objects.map(|ends| ends.map(|address| pin(address).map(Ticket::into_raw))))
    });
    let result = wait();
    if let Some(Some(tickets)) = tickets {
        // SAFETY: each comes from `into_raw` above.
        let release = |&raw| drop(unsafe { Ticket::from_raw(raw) });
        sheltered(|| tickets.iter().flatten().flatten().for_each(release));
    }
    result
}

/// Takes a lock. One that is paged and free is taken by `attempt`, which needs no pin and returns `busy`
/// if it fails.
#[inline]
unsafe fn acquire<L>(
    (lock, time): (*mut L, Time),
    (attempt, busy): (unsafe extern "C" fn(*mut L) -> i32, i32),
    wait: impl FnOnce() -> i32 + Copy,
) -> i32 {
    if time.is_null() && !is_paged(lock) {
        return wait();
    }
    // SAFETY: the caller vouches for the lock.
    let result = if is_paged(lock) { unsafe { attempt(lock) } } else { busy };
    if result == busy { pinned([ends(lock), ends(time)], wait) } else { result }
}

unsafe extern "C" {
    fn mtx_trylock(mutex: Mutex) -> i32;
}

const MUTEX: (unsafe extern "C" fn(Mutex) -> i32, i32) = (libc::pthread_mutex_trylock, libc::EBUSY);
const C11_MUTEX: (unsafe extern "C" fn(Mutex) -> i32, i32) = (mtx_trylock, THRD_BUSY);
const READ: (unsafe extern "C" fn(RwLock) -> i32, i32) = (libc::pthread_rwlock_tryrdlock, libc::EBUSY);
const WRITE: (unsafe extern "C" fn(RwLock) -> i32, i32) = (libc::pthread_rwlock_trywrlock, libc::EBUSY);
const NEVER: Time = std::ptr::null();

/// Stands in for the three forms of one way to take a lock.
macro_rules! lock_functions {
    ($($lock:ty, $attempt:expr => $plain:ident $timed:ident $($clocked:ident)?;)*) => {
        pagetide::__stand_in! { next; $(
            fn $plain(lock: $lock) -> i32 {
                acquire((lock, NEVER), $attempt, || next(lock))
            }
            fn $timed(lock: $lock, time: Time) -> i32 {
                acquire((lock, time), $attempt, || next(lock, time))
            }
            $(fn $clocked(lock: $lock, clock: clockid_t, time: Time) -> i32 {
                acquire((lock, time), $attempt, || next(lock, clock, time))
            })?
        )* }
    };
}

lock_functions! {
    Mutex, MUTEX => pthread_mutex_lock pthread_mutex_timedlock pthread_mutex_clocklock;
    Mutex, C11_MUTEX => mtx_lock mtx_timedlock;
    RwLock, READ => pthread_rwlock_rdlock pthread_rwlock_timedrdlock pthread_rwlock_clockrdlock;
    RwLock, WRITE => pthread_rwlock_wrlock pthread_rwlock_timedwrlock pthread_rwlock_clockwrlock;
}

pagetide::__stand_in! { next;
    fn sem_wait(semaphore: *mut sem_t) -> i32 {
        pinned([ends(semaphore)], || next(semaphore))
    }
    fn sem_timedwait(semaphore: *mut sem_t, time: Time) -> i32 {
        pinned([ends(semaphore), ends(time)], || next(semaphore, time))
    }
    fn sem_clockwait(semaphore: *mut sem_t, clock: clockid_t, time: Time) -> i32 {
        pinned([ends(semaphore), ends(time)], || next(semaphore, clock, time))
    }
    // Signalling waits only while there are waiters, and so pins.
    fn pthread_cond_wait | cnd_wait(condition: Condition, mutex: Mutex) -> i32 {
        pinned([ends(condition), ends(mutex)], || next(condition, mutex))
    }
    fn pthread_cond_timedwait | cnd_timedwait(condition: Condition, mutex: Mutex, time: Time) -> i32 {
        pinned([ends(condition), ends(mutex), ends(time)], || next(condition, mutex, time))
    }
    fn pthread_cond_clockwait(condition: Condition, mutex: Mutex, clock: clockid_t, time: Time) -> i32 {
        pinned([ends(condition), ends(mutex), ends(time)], || next(condition, mutex, clock, time))
    }
    fn pthread_barrier_wait(barrier: *mut libc::pthread_barrier_t) -> i32 {
        pinned([ends(barrier)], || next(barrier))
    }
    fn pthread_once | call_once(state: *mut i32, routine: usize) -> i32 {
        // glibc's mark for a routine that has run.
        const DONE: i32 = 2;
        let is_done = is_paged(state) && state.read_volatile() & DONE != 0;
        if is_done { next(state, routine) } else { pinned([ends(state)], || next(state, routine)) }
    }
}
