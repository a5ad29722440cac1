//! Memory that the kernel reaches without a fault, for `process_vm_readv` or a process's `mem` file in /proc.
//!
//! It finds an evicted page absent, or with page protection reads zeros from it and stores to it unseen. So the
//! process that has the memory gives it back to the kernel first. `control_block::Visits` has the protocol.

use std::io;
use std::ops::Range;
use std::time::Duration;

use pagetide::internals::control_block::{self, Host};
use pagetide::internals::spawn;

use super::pins::LONGEST_PIN;
use crate::arch::PAGE;
use crate::job::Job;
use crate::kernel::{has_ended, is_own_thread, is_thread_of, thread_id};
use crate::messages;

/// A visitor looks this often whether the process that it waits for has ended or been stopped.
const LOOK_AGAIN: Duration = Duration::from_millis(20);
const IDLE: Duration = Duration::from_secs(24 * 60 * 60);

/// An entry that is read as it changes hands may show one visit's start and another's end.
fn whole_pages(range: Range<usize>) -> Range<usize> {
    let start = range.start / PAGE * PAGE;
    let end = range.end.min(range.start.saturating_add(LONGEST_PIN));
    start..(end.saturating_add(PAGE - 1) / PAGE * PAGE).max(start)
}

/// What is being visited of `process`, and must not be adopted.
pub fn visited(process: u32) -> impl Iterator<Item = Range<usize>> {
    let wishes = Job::get().control_block.visits.all().iter().filter_map(control_block::Visit::wish);
    let own = wishes.filter(move |&(target, _)| is_thread_of(process as usize, target as usize));
    own.map(|(_, range)| whole_pages(range)).filter(|range| !range.is_empty())
}

/// Has `admit` called for each visit to this process. The calling thread must last as long as the pager.
pub fn start_host(host: &'static Host, admit: impl Fn(Range<usize>) + Send + 'static) -> io::Result<()> {
    spawn("pagetide-visits", move || {
        loop {
            let sequence = host.futex.sequence();
            for visit in Job::get().control_block.visits.all() {
                visit.grant(|target, range| {
                    is_own_thread(target as usize).then(|| admit(whole_pages(range))).is_some()
                });
            }
            host.futex.wait(sequence, IDLE);
        }
    })?;
    host.announce(std::process::id(), thread_id() as u32);
    Ok(())
}

/// The letter for a thread's state, as `ps` shows it.
pub fn state_of(thread: u32) -> Option<u8> {
    let line = std::fs::read(format!("/proc/{thread}/stat")).ok()?;
    line.get(line.iter().rposition(|&byte| byte == b')')? + 2).copied()
}

/// While this lasts, a range of some process's memory is the kernel's.
pub struct Visit(&'static control_block::Visit);

impl Visit {
    /// `target` is any thread of that process. If that is this one, `admit` is called in place of its host.
    pub fn begin(target: u32, range: Range<usize>, admit: impl FnOnce(Range<usize>)) -> Self {
        let visits = &Job::get().control_block.visits;
        let visit = loop {
            match visits.post(thread_id() as u32, target, range.clone(), |id| has_ended(id as usize)) {
                Some(visit) => break Self(visit),
                None => std::thread::sleep(LOOK_AGAIN),
            }
        };
        if is_own_thread(target as usize) {
            admit(whole_pages(range))
        } else {
            visit.await_host(target)
        }
        visit
    }

    fn await_host(&self, target: u32) {
        let control_block = Job::get().control_block;
        let serves = |host: &&Host| {
            let (process, thread) = host.ids();
            [target, thread].into_iter().all(|id| is_thread_of(process as usize, id as usize))
        };
        loop {
            let sequence = self.0.futex.sequence();
            // A birth ends only once there is a host, so it is looked at first.
            let is_being_born = control_block.visits.is_being_born(target);
            let host = control_block.hosts().find(serves);
            match host {
                Some(host) => host.futex.wake_all(),
                None if is_being_born && !has_ended(target as usize) => {}
                None => return,
            }
            if !self.0.is_granted() {
                self.0.futex.wait(sequence, LOOK_AGAIN);
            }
            if self.0.is_granted() {
                return;
            }
            // A tracer may have stopped the target alone, and the pager then goes on.
            match state_of(host.map_or(target, |host| host.ids().1)) {
                Some(b'Z') if is_being_born => return,
                Some(b'T' | b't') => {
                    return messages::say_once(
                        "uses the memory of a stopped process, and does not see the pages that are evicted there; \
                         let that process run, or start it under the debugger",
                    );
                }
                _ => {}
            }
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.0.end();
    }
}
