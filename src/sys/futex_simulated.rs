//! `futex.rs` for unit tests, whose threads are coroutines.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use super::sched;

pub const ANY: u32 = u32::MAX;

struct Sleeper {
    word: *const AtomicU32,
    group: u32,
    /// An address on its stack, which tells it from the others.
    id: *const u8,
}

thread_local! {
    static SLEEPERS: RefCell<Vec<Sleeper>> = RefCell::default();
}

/// A thread may be on either of two CPUs at any time.
pub fn this_cpu() -> u32 {
    if sched::chance(2) { 1 } else { 2 }
}

fn sleep(group: u32, word: &AtomicU32, seen: u32, patience: Duration) {
    sched::slow("FUTEX_WAIT");
    if word.load(SeqCst) != seen {
        return;
    }
    let local = 0u8;
    let id = &raw const local;
    SLEEPERS.with_borrow_mut(|all| all.push(Sleeper { word, group, id }));
    sched::wait(patience, || SLEEPERS.with_borrow(|all| all.iter().all(|sleeper| sleeper.id != id)));
    SLEEPERS.with_borrow_mut(|all| all.retain(|sleeper| sleeper.id != id));
}

pub fn wait(word: &AtomicU32, seen: u32, patience: Duration) {
    sleep(ANY, word, seen, patience);
}

pub fn wait_in(group: u32, word: &AtomicU32, seen: u32) {
    sleep(group, word, seen, Duration::MAX);
}

pub fn wake(groups: u32, word: &AtomicU32, most: i32) -> bool {
    sched::slow("FUTEX_WAKE");
    let is_meant = |sleeper: &mut Sleeper| std::ptr::eq(sleeper.word, word) && sleeper.group & groups != 0;
    SLEEPERS.with_borrow_mut(|all| all.extract_if(.., is_meant).take(most as usize).count() > 0)
}
