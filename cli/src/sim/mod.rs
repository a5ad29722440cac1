//! `pagetide sim`: replays a trace under each policy and number of frames.

mod machine;
mod opt;
mod results;
mod steps;

use std::num::NonZeroU64;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use pagetide::policy;

use self::machine::Machine;
use self::opt::{Future, Opt};
use self::results::{Costs, Results, Row};
use self::steps::MOST_STEPS;
use crate::frames::{self, FrameRange};
use crate::output::OutputArgs;
use crate::progress::Progress;
use crate::trace::{Reference, Trace, TraceArgs};

/// The one policy that cannot run live, as it reads the future.
const OPT: &str = "opt";
const ALL: &str = "all";
/// The references between two updates of the progress bar.
const PROGRESS_STEP: usize = 1 << 16;

fn policy_names() -> impl Iterator<Item = &'static str> {
    [OPT].into_iter().chain(policy::names())
}

#[derive(clap::Args)]
pub struct Args {
    /// The policies to compare
    #[arg(long, value_name = "NAMES", value_delimiter = ',', default_value = "fifo,lru,clock,adaptive")]
    #[arg(ignore_case = true, value_parser = PossibleValuesParser::new(policy_names().chain([ALL])))]
    policy: Vec<String>,

    /// The numbers of frames: 3,4 or 1-8 or, with a step, 100-1000:100
    #[arg(long, value_name = "COUNTS", value_delimiter = ',', required = true)]
    frames: Vec<FrameRange>,

    /// Show the hit or miss, victim and frames at each step of a short string; * marks a dirty page
    #[arg(long, conflicts_with_all = ["csv", "json"])]
    steps: bool,

    /// The references between timer ticks [default: four ticks per turnover of the frames]
    #[arg(long, value_name = "N")]
    tick: Option<NonZeroU64>,

    #[command(flatten)]
    costs: Costs,

    #[command(flatten)]
    trace: TraceArgs,

    #[command(flatten)]
    output: OutputArgs,
}

pub fn run(args: &Args) -> Result<()> {
    args.output.check(&args.trace)?;
    let trace = args.trace.open()?;
    let name = trace.name().to_owned();
    let runs = args.runs();
    let needs_whole_trace = args.steps || runs.iter().any(|&(policy, _)| policy == OPT);
    let rows = if needs_whole_trace { args.replay(trace, &runs)? } else { args.stream(trace, &runs)? };
    args.output.emit(&Results::new(name, rows, args.costs))
}

/// A policy and a number of frames.
type Run = (&'static str, usize);

impl Args {
    fn runs(&self) -> Vec<Run> {
        let mut policies = Vec::new();
        for asked in &self.policy {
            for name in policy_names() {
                let is_meant = asked.eq_ignore_ascii_case(name) || asked.eq_ignore_ascii_case(ALL);
                if is_meant && !policies.contains(&name) {
                    policies.push(name);
                }
            }
        }
        let counts = frames::counts(&self.frames);
        policies.into_iter().flat_map(|name| counts.iter().map(move |&frames| (name, frames))).collect()
    }

    fn online_machine(&self, (name, frames): Run) -> Machine {
        Machine::new(policy::by_name(name).expect("the name is a built-in policy's"), frames, self.tick)
    }

    /// Every run at once, in one pass that keeps none of the trace.
    fn stream(&self, trace: Trace, runs: &[Run]) -> Result<Vec<Row>> {
        let mut machines: Vec<_> = runs.iter().map(|&run| self.online_machine(run)).collect();
        trace.for_each_batch(|batch| {
            machines.iter_mut().for_each(|machine| machine.run(batch));
            Ok(())
        })?;
        let row = |(&(name, frames), machine): (&Run, Machine)| {
            Row::new(name, frames, machine.counts(), self.costs, None)
        };
        Ok(runs.iter().zip(machines).map(row).collect())
    }

    /// One run after another, over the trace in memory.
    fn replay(&self, trace: Trace, runs: &[Run]) -> Result<Vec<Row>> {
        let trace = if self.steps { load_short(trace)? } else { trace.load()? };
        let future = Future::of(&trace);
        let progress = Progress::new("references simulated", Some((trace.len() * runs.len()) as u64));
        let row = |&(name, frames): &Run| {
            let mut machine = match name {
                OPT => Machine::new(Box::new(Opt::new(future.clone())), frames, None),
                _ => self.online_machine((name, frames)),
            };
            let steps = self.steps.then(|| steps::tabulate(&mut machine, &trace));
            if steps.is_none() {
                for chunk in trace.chunks(PROGRESS_STEP) {
                    machine.run(chunk);
                    progress.advance(chunk.len() as u64);
                }
            }
            Row::new(name, frames, machine.counts(), self.costs, steps)
        };
        Ok(runs.iter().map(row).collect())
    }
}

fn load_short(trace: Trace) -> Result<Vec<Reference>> {
    let mut all = Vec::new();
    trace.for_each_batch(|batch| {
        all.extend_from_slice(batch);
        ensure!(all.len() <= MOST_STEPS, "--steps shows at most {MOST_STEPS} references: shorten the trace");
        Ok(())
    })?;
    Ok(all)
}
