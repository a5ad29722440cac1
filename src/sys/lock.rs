//! Locks that have a rank in `lock_order`. With debug assertions, taking one out of order ends the process. Without, they
//! are the bare locks of `sched`.
//!
//! A panic under a lock ends the process or never left the data half changed, so poison means nothing.

use std::io::{Cursor, Write};
use std::ops::{Deref, DerefMut};
use std::sync::{self, PoisonError};
use std::time::Duration;

use super::lock_order::{self, Rank};
use super::process::print_line;
use super::sched::{self, BareMonitor};

/// This thread's record that it holds a lock, or waits for it.
struct Held<const RANK: Rank>;

impl<const RANK: Rank> Held<RANK> {
    fn note() -> Self {
        if let Err(held) = lock_order::note_taking(RANK) {
            die_of_disorder(RANK, held);
        }
        Self
    }
}

impl<const RANK: Rank> Drop for Held<RANK> {
    fn drop(&mut self) {
        lock_order::note_release(RANK);
    }
}

/// As `die`, but allocates nothing, since the lock that is held may be the allocator's.
#[cold]
fn die_of_disorder(taken: Rank, held: Rank) -> ! {
    let mut line = Cursor::new([0; 160]);
    let _ = writeln!(
        line,
        "pagetide: the lock {} is taken under {}, against the lock order; ending the process",
        lock_order::name(taken),
        lock_order::name(held)
    );
    print_line(str::from_utf8(&line.get_ref()[..line.position() as usize]).unwrap_or_default());
    sched::abort()
}

/// One of the standard library's guards, and the record of it.
pub struct Guard<G, const RANK: Rank> {
    bare: G,
    _held: Held<RANK>,
}

/// The guard of a [`Mutex`] or a [`Monitor`].
pub type MutexGuard<'a, T, const RANK: Rank> = Guard<sync::MutexGuard<'a, T>, RANK>;

impl<G, const RANK: Rank> Guard<G, RANK> {
    /// The check comes first, so that a deadlock is reported and not entered.
    fn take(lock: impl FnOnce() -> G) -> Self {
        let held = Held::note();
        Self { bare: lock(), _held: held }
    }
}

impl<G: Deref, const RANK: Rank> Deref for Guard<G, RANK> {
    type Target = G::Target;

    fn deref(&self) -> &G::Target {
        &self.bare
    }
}

impl<G: DerefMut, const RANK: Rank> DerefMut for Guard<G, RANK> {
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.bare
    }
}

/// A lock that one thread holds at a time.
#[derive(Default)]
pub struct Mutex<T, const RANK: Rank>(sync::Mutex<T>);

impl<T, const RANK: Rank> Mutex<T, RANK> {
    /// One that is free.
    pub const fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    /// Waits until it is free.
    pub fn lock(&self) -> MutexGuard<'_, T, RANK> {
        Guard::take(|| sched::lock(&self.0))
    }

    /// As `lock`, but the simulation switches no threads. That is for a static, which simulations that run side by side
    /// share: one that found it taken would not repeat itself from its seed.
    pub fn lock_without_switch(&self) -> MutexGuard<'_, T, RANK> {
        Guard::take(|| self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// `None` unless it is free.
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T, RANK>> {
        let bare = self.0.try_lock().ok()?;
        Some(Guard::take(|| bare))
    }
}

/// A lock that readers share. The simulation switches no threads here, so the scheduler's conditions may read one.
#[derive(Default)]
pub struct RwLock<T, const RANK: Rank>(sync::RwLock<T>);

impl<T, const RANK: Rank> RwLock<T, RANK> {
    pub fn read(&self) -> Guard<sync::RwLockReadGuard<'_, T>, RANK> {
        Guard::take(|| self.0.read().unwrap_or_else(PoisonError::into_inner))
    }

    pub fn write(&self) -> Guard<sync::RwLockWriteGuard<'_, T>, RANK> {
        Guard::take(|| self.0.write().unwrap_or_else(PoisonError::into_inner))
    }
}

/// A lock on which threads can also wait for a condition.
#[derive(Default)]
pub struct Monitor<T, const RANK: Rank>(BareMonitor<T>);

impl<T, const RANK: Rank> Monitor<T, RANK> {
    /// One on which nobody waits yet.
    pub fn new(value: T) -> Self {
        Self(BareMonitor::new(value))
    }

    /// Locks at once.
    pub fn lock(&self) -> MutexGuard<'_, T, RANK> {
        Guard::take(|| self.0.lock())
    }

    /// Locks all of them, in index order. No thread may hold two of one rank in any other way.
    pub fn lock_all<const N: usize>(monitors: &[Self; N]) -> Guard<[sync::MutexGuard<'_, T>; N], RANK> {
        Guard::take(|| monitors.each_ref().map(|monitor| monitor.0.lock()))
    }

    /// Locks once `ready` holds, or after `patience`. It counts as held meanwhile, as `ready` runs under it.
    pub fn lock_when(&self, patience: Duration, ready: impl Fn(&T) -> bool) -> MutexGuard<'_, T, RANK> {
        Guard::take(|| self.0.lock_when(patience, ready))
    }

    /// Has the waiting threads look again. Costs a system call only if there are some.
    pub fn notify(&self) {
        self.0.notify();
    }
}

impl<G: DerefMut, const N: usize, const RANK: Rank> Guard<[G; N], RANK> {
    /// What each of the locks guards.
    pub fn each_mut(&mut self) -> [&mut G::Target; N] {
        self.bare.each_mut().map(G::deref_mut)
    }
}

#[cfg(all(test, debug_assertions))]
mod tests {
    use super::*;
    use crate::sys::lock_order::{AREA, LEAF, LEDGER, PINS, VMAS};
    use crate::sys::process::REPORTER;
    use crate::sys::sched::{simulate, sleep, start};

    fn run(main: fn()) -> Result<u64, String> {
        let _ = REPORTER.set(sched::say);
        simulate(1, Duration::from_secs(1), main)
    }

    #[test]
    fn a_lock_under_a_later_one_ends_the_process_and_both_are_named() {
        let failure = run(|| {
            let area = Monitor::<(), AREA>::default();
            let ledger = Mutex::<(), LEDGER>::default();
            let _ledger = ledger.lock();
            let _area = area.lock();
        });
        assert!(failure.unwrap_err().contains("the lock AREA is taken under LEDGER"));
    }

    #[test]
    fn a_lock_under_one_of_its_own_rank_ends_the_process() {
        let failure = run(|| {
            let one = RwLock::<(), LEAF>::default();
            let other = RwLock::<(), LEAF>::default();
            let _one = one.read();
            let _other = other.write();
        });
        assert!(failure.unwrap_err().contains("the lock LEAF is taken under LEAF"));
    }

    #[test]
    fn locks_that_are_taken_in_order_may_be_released_in_any() {
        let result = run(|| {
            let area = Mutex::<(), AREA>::default();
            let shards: [Monitor<(), PINS>; 2] = Default::default();
            let vmas = RwLock::<(), VMAS>::default();
            let outer = area.lock();
            let middle = Monitor::lock_all(&shards);
            let inner = vmas.write();
            drop(outer);
            drop(inner);
            drop(middle);
            drop(area.lock());
        });
        assert_eq!(result.err(), None);
    }

    #[test]
    fn each_simulated_thread_has_its_own_record() {
        let failure = run(|| {
            let ledger = Mutex::<(), LEDGER>::default();
            let _ledger = ledger.lock();
            start("other", || drop(Mutex::<(), AREA>::default().lock())).unwrap();
            sleep(Duration::from_millis(1));
            drop(Mutex::<(), AREA>::default().lock());
        });
        assert!(failure.unwrap_err().starts_with("main: pagetide: the lock AREA is taken under LEDGER"));
    }
}
