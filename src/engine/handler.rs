//! The threads that hear of faults. Each keeps to its own CPU, so one of them can run at once where
//! the faulting thread has just stopped, without waking another core.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use swapfile::{Doorbell, Queue};

use super::Engine;
use super::fault::{Fault, Outcome};
use super::frames::Urgency;
use super::load::Load;
use crate::sys::process::{die, now};
use crate::sys::uffd::Message;
use crate::table::Change;

/// `partner` wakes a second handler to poll with this one. A sleeping one would be woken in vain by
/// every fault, and its idle core would be slow to take the disk's interrupt.
pub fn run(engine: &Engine, mut queue: Queue<Load>, partner: Option<&Doorbell>, stop: &AtomicBool) {
    let mut messages = Vec::new();
    while !stop.load(SeqCst) {
        engine.uffd.read(&mut messages).unwrap_or_else(|error| {
            die(format_args!(
                "cannot read faults: {error}; the program must not close the pager's descriptors"
            ))
        });
        let mut reads = false;
        for load in messages.drain(..).filter_map(|message| handle(engine, message)) {
            reads |= load.reads();
            load.submit(&mut queue);
        }
        if reads {
            engine.polling.extend();
        }
        while let Some((load, result)) = queue.finished() {
            load.finish(result);
            // Finishing all would keep the program's threads in step, with the disk idle while they run.
            // On one core that is the lesser evil, as each call to the disk then carries more.
            if partner.is_some() {
                break;
            }
        }
        if let (true, Some(partner)) = (reads, partner) {
            partner.ring();
        }
        if !engine.polling.pause() {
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
