//! Memory that the kernel reaches without a fault, for `process_vm_readv` or a process's `mem` file in /proc.
//!
//! It finds an evicted page absent, or with page protection reads zeros from it and writes to it unseen. So the
//! process that has the memory gives it back to the kernel first. `control_block::Visits` has the protocol.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::threads;
use crate::control_block::{self, ControlBlock, Host};
use crate::process::{AddressSpace, growth};
use crate::sys::memory::page_size;
use crate::sys::thread::spawn;

/// A visitor looks this often whether the process that it waits for has ended or been stopped.
const LOOK_AGAIN: Duration = Duration::from_millis(20);
const IDLE: Duration = Duration::from_secs(24 * 60 * 60);

/// An entry that is read as it changes hands may show one visit's start and another's end, so the length is bounded.
fn whole_pages(range: Range<usize>) -> Range<usize> {
    let page = page_size();
    let start = range.start / page * page;
    let end = range.end.min(range.start.saturating_add(Visit::LONGEST));
    start..(end.saturating_add(page - 1) / page * page).max(start)
}

/// What is being visited of `process`, and must not be adopted.
pub fn visited(control_block: &ControlBlock, process: u32) -> Vec<Range<usize>> {
    let wishes = control_block.visits.all().iter().filter_map(control_block::Visit::wish);
    let own = wishes.filter(|&(target, _)| threads::is_thread_of(process, target));
    own.map(|(_, range)| whole_pages(range)).filter(|range| !range.is_empty()).collect()
}

/// Has `admit` called for each visit to this process. The calling thread must last as long as the pager.
pub fn start_host(
    control_block: &'static ControlBlock,
    host: &'static Host,
    admit: impl Fn(Range<usize>) + Send + 'static,
) -> io::Result<()> {
    let admit_if_ours = move |target, range| {
        let is_ours = threads::is_own(target);
        if is_ours {
            admit(whole_pages(range));
        }
        is_ours
    };
    spawn("pagetide-visits", move || {
        loop {
            let sequence = host.futex.sequence();
            for visit in control_block.visits.all() {
                visit.grant(&admit_if_ours);
            }
            host.futex.wait(sequence, IDLE);
        }
    })?;
    host.announce(std::process::id(), threads::own_id());
    Ok(())
}

/// While this lasts, a range of some process's memory is the kernel's.
pub struct Visit {
    entry: &'static control_block::Visit,
    is_in_vain: bool,
}

impl Visit {
    /// The most that one visit covers.
    pub const LONGEST: usize = 8 << 20;

    /// `target` is any thread of that process. It may be the calling one, whose memory is `own`.
    pub fn begin(
        control_block: &'static ControlBlock,
        own: &Arc<AddressSpace>,
        target: u32,
        range: Range<usize>,
    ) -> Self {
        let entry = loop {
            match control_block.visits.post(threads::own_id(), target, range.clone(), threads::has_ended) {
                Some(entry) => break entry,
                None => std::thread::sleep(LOOK_AGAIN),
            }
        };
        let mut visit = Self { entry, is_in_vain: false };
        if threads::is_own(target) {
            growth::give_back(own, &whole_pages(range));
        } else {
            visit.await_host(control_block, target);
        }
        visit
    }

    /// Whether the process is stopped, so that its evicted pages have stayed out.
    pub fn is_in_vain(&self) -> bool {
        self.is_in_vain
    }

    fn await_host(&mut self, control_block: &ControlBlock, target: u32) {
        let serves_target = |host: &&Host| {
            let (process, thread) = host.ids();
            threads::is_thread_of(process, target) && threads::is_thread_of(process, thread)
        };
        loop {
            let sequence = self.entry.futex.sequence();
            // A birth ends only once there is a host, so it is looked at first.
            let is_being_born = control_block.visits.is_being_born(target);
            let host = control_block.hosts().find(serves_target);
            match host {
                Some(host) => host.futex.wake_all(),
                None if is_being_born && !threads::has_ended(target) => {}
                None => return,
            }
            if !self.entry.is_granted() {
                self.entry.futex.wait(sequence, LOOK_AGAIN);
            }
            if self.entry.is_granted() {
                return;
            }
            // A tracer may have stopped the target alone, and the pager then goes on.
            let state = threads::state_of(host.map_or(target, |host| host.ids().1));
            self.is_in_vain = matches!(state, Some(b'T' | b't'));
            if self.is_in_vain || is_being_born && state == Some(b'Z') {
                return;
            }
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.entry.end();
    }
}
