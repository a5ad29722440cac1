//! The threads that hear of faults. Each keeps to its own CPU, so one of them can run at once where
//! the faulting thread has just stopped, without waking another core.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use swapfile::Queue;

use super::Engine;
use super::fault::{Fault, Outcome};
use super::frames::Urgency;
use super::load::Load;
use crate::sys::process::{die, now};
use crate::sys::uffd::Message;
use crate::table::Change;

/// How long a handler polls for a read before it sleeps, in nanoseconds. A fast disk answers sooner
/// than an idle core wakes.
const POLL: u64 = 150_000;

pub fn run(engine: &Engine, mut queue: Queue<Load>, stop: &AtomicBool) {
    let mut messages = Vec::new();
    let mut poll_until = 0;
    while !stop.load(SeqCst) {
        engine.uffd.read(&mut messages).unwrap_or_else(|error| {
            die(format_args!(
                "cannot read faults: {error}; the program must not close the pager's descriptors"
            ))
        });
        for message in messages.drain(..) {
            if let Some(load) = handle(engine, message) {
                load.submit(&mut queue);
                poll_until = now() + POLL;
            }
        }
        while let Some((load, result)) = queue.finished() {
            load.finish(result);
        }
        if queue.pending() > 0 && now() < poll_until {
            std::thread::yield_now();
        } else {
            queue.wait(Some(engine.uffd.as_fd()), None);
        }
    }
}

/// Serves a fault, as far as a load that is left for this handler to carry out.
fn handle(engine: &Engine, message: Message) -> Option<Load> {
    let Message { address, thread, write, protected } = message;
    // A thread that a signal interrupted leaves its message behind, and may since have dropped the region.
    let (area, offset) = engine.area_at(address)?;
    let change = if write { Change::Written } else { Change::Unchanged };
    let mut fault = Fault { offset, since: now(), thread, change, protected, shape: None };
    engine.fault_tap.note(&area, &fault);
    engine.stalls.note(&area, &fault);
    let urgency =
        if engine.trouble.allows_overdraft(fault.since) { Urgency::Overdraft } else { Urgency::Fault };
    match area.serve(&mut fault, urgency) {
        Outcome::Served => {}
        Outcome::Loading(load) if load.is_whole() => engine.send_to_reader(load),
        Outcome::Loading(load) => return Some(load),
        Outcome::Blocked(_) => area.stall(fault),
    }
    None
}
