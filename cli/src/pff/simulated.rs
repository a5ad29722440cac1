//! One run of a sweep, on a simulated pager.

use std::time::Duration;

use anyhow::{Context, Result};
use pagetide::internals::{Controller, Demand, Simulation};
use pagetide::{Pff, policy};

use super::sweep::{Experiment, Sample, Subject};
use crate::progress::Progress;
use crate::trace::Reference;

struct Simulated {
    simulation: Simulation,
    now: Duration,
}

impl Subject for Simulated {
    fn reference(&mut self, reference: Reference, due: Duration) {
        self.simulation.advance(due - std::mem::replace(&mut self.now, due));
        self.simulation.reference(0, reference.page, reference.write);
    }

    fn sample(&self) -> Sample {
        let share = self.simulation.plan().shares[0];
        Sample {
            seconds: self.now.as_secs_f64(),
            faults: self.simulation.misses(0),
            resident: self.simulation.resident(0),
            allowance: share.allowance,
            working_set: share.working_set,
        }
    }
}

pub fn run(experiment: &Experiment, pff: Pff, progress: &Progress) -> Result<Vec<Sample>> {
    let length = experiment.replay.pages;
    let budget = experiment.budget.map_or(length, |bytes| bytes / experiment.page_size);
    let mut simulation = Simulation::new(Controller::new(experiment.page_size), budget);
    let policy = policy::by_name(&experiment.policy).context("no such policy")?;
    simulation.add_region(Demand { max: budget, length, pff, ..Demand::default() }, policy);
    Ok(experiment.replay_on(&mut Simulated { simulation, now: Duration::ZERO }, progress))
}
