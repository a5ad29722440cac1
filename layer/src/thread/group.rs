//! The program's threads in one process, and what each needs to know of the others.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use pagetide::internals::lock::{Monitor, Mutex};
use pagetide::internals::lock_order::{EXEC, GROUP_ROLL};

use super::hold::Hold;
use crate::filter::Filters;

/// What a thread shows of itself. Only that thread changes it, but for the last two.
#[derive(Default)]
pub struct Member {
    /// Zero until it has begun.
    pub id: AtomicUsize,
    /// The reserved signals that it has blocked, and is not waiting for.
    pub refused: AtomicU64,
    /// The address of the head of its robust list, or zero.
    pub robust_list: AtomicUsize,
    pub filters: Filters,
    pub hold: Hold,
}

#[derive(Default)]
struct Roll {
    members: Vec<Arc<Member>>,
    /// How many are waiting in `meet`, and how many meetings there have been.
    arrived: usize,
    meetings: usize,
}

#[derive(Default)]
pub struct Group {
    roll: Monitor<Roll, GROUP_ROLL>,
    /// Held by the thread that is about to run another program.
    pub execs: Mutex<(), EXEC>,
    /// The process is leaving the layer for good. Each thread looks at this as it goes back to the program.
    pub is_departing: AtomicBool,
}

impl Group {
    pub fn join(&self, member: &Arc<Member>) {
        self.roll.lock().members.push(member.clone());
    }

    /// Returns whether it was the last.
    pub fn leave(&self, member: &Arc<Member>) -> bool {
        member.hold.end();
        let mut roll = self.roll.lock();
        roll.members.retain(|other| !Arc::ptr_eq(other, member));
        self.roll.notify();
        roll.members.is_empty()
    }

    /// No thread joins, leaves or gets a filter until the result is dropped.
    pub fn freeze(&self) -> impl Sized {
        self.roll.lock()
    }

    /// No thread joins or leaves meanwhile.
    pub fn with_members<T>(&self, work: impl FnOnce(&[Arc<Member>]) -> T) -> T {
        work(&self.roll.lock().members)
    }

    pub fn count(&self) -> usize {
        self.roll.lock().members.len()
    }

    /// The members but for `own`, as far as they have begun.
    pub fn others(&self, own: &Arc<Member>) -> Vec<Arc<Member>> {
        let is_other = |other: &&Arc<Member>| !Arc::ptr_eq(other, own) && other.id.load(SeqCst) != 0;
        self.roll.lock().members.iter().filter(is_other).cloned().collect()
    }

    /// Returns once every member has come here. One of them runs `together` before any goes on.
    pub fn meet(&self, together: impl FnOnce()) {
        let meeting = {
            let mut roll = self.roll.lock();
            roll.arrived += 1;
            roll.meetings
        };
        let is_over = |roll: &Roll| roll.meetings != meeting || roll.arrived == roll.members.len();
        let mut roll = self.roll.lock_when(Duration::MAX, is_over);
        if roll.meetings == meeting {
            together();
            roll.arrived = 0;
            roll.meetings += 1;
            self.roll.notify();
        }
    }
}
