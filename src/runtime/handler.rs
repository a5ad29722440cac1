//! The threads that hear of faults. Each keeps to its own CPU, so one of them can run at once where
//! the faulting thread has just stopped, without waking another core.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::arrivals::Arrivals;
use super::lookout::Pulse;
use super::polling::Polling;
use crate::base::mechanism::Mechanism;
use crate::base::tuning::MOST_HELPED;
use crate::engine::load::Read;
use crate::engine::{Engine, fault};
use crate::store::Doorbell;
use crate::store::queue::Jobs;
use crate::sys::sched::now;

/// `partner` wakes a second handler to poll with this one. A sleeping one would be woken in vain by
/// every fault, and its idle core would be slow to take the disk's interrupt.
pub fn run(
    engine: &Engine,
    mut jobs: Jobs<Read>,
    mut polling: Polling,
    partner: Option<&Doorbell>,
    arrivals: &Arrivals,
    mut pulse: Pulse,
    stop: &AtomicBool,
) {
    let parts = engine.parts();
    let mut traps = Vec::new();
    while !stop.load(SeqCst) {
        let since = now();
        parts.hearing.hear(&mut traps);
        // Without io_uring a worker would make the read, and waking it and being woken take longer than that.
        let reads_here =
            traps.len() == 1 && jobs.pending() == 0 && !parts.mechanisms.contains(Mechanism::IoUring);
        for load in
            traps.drain(..).filter_map(|trap| engine.faults().handle(parts, engine.areas(), trap, since))
        {
            if load.reads() {
                polling.extend();
                partner.inspect(|partner| partner.ring());
            }
            if reads_here && load.runs_anywhere() {
                fault::load_here(parts, load);
            } else {
                load.submit(parts, &mut jobs);
            }
        }
        // Finishing all would keep the program's threads in step, with the disk idle while they run. Finishing one would
        // have each next read submitted alone. On one core the first is the lesser evil.
        let most = if partner.is_some() { jobs.pending().div_ceil(2) } else { jobs.pending() };
        for (read, result) in std::iter::from_fn(|| jobs.finished()).take(most) {
            fault::complete(parts, read, result);
        }
        let has_helped = arrivals.complete(parts, MOST_HELPED);
        pulse.note_round(&jobs);
        let is_busy = jobs.pending() > 0;
        if !has_helped && !polling.pause(is_busy) {
            pulse.rest(&mut jobs, |jobs| {
                parts.hearing.wait_for_traps(is_busy, &mut |also, timeout| jobs.wait(also, timeout));
            });
        }
    }
}
