//! `pagetide pff`: sweeps the thresholds of page-fault-frequency control over one trace.

mod live;
mod output;
mod simulated;
mod sweep;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use pagetide::Pff;
use pagetide::internals::{parse_size, system_page_size, validate_pff};

use crate::output::OutputArgs;
use crate::progress::Progress;
use crate::trace::TraceArgs;
use sweep::{Experiment, Outcome, Replay};

/// The bytes that a simulated page takes. A live one is a page of the system.
const SIMULATED_PAGE: usize = 4096;
/// By default the references are spread over this many seconds.
const DEFAULT_SECONDS: f64 = 10.0;
/// The default thresholds, as shares of the reference rate.
const DEFAULT_LOWER: [f64; 4] = [0.001, 0.01, 0.03, 0.1];
const DEFAULT_UPPER: [f64; 4] = [0.01, 0.03, 0.1, 0.3];
/// Bounds the work that a slow rate or a short interval can ask for.
const MOST_INTERVALS: f64 = 1e7;

#[derive(clap::Args)]
pub struct Args {
    /// Lower thresholds, in faults a second [default: 0.1%, 1%, 3% and 10% of the rate]
    #[arg(long, value_name = "RATES", value_delimiter = ',', value_parser = fault_rate)]
    lower: Vec<f64>,

    /// Upper thresholds, in faults a second [default: 1%, 3%, 10% and 30% of the rate]
    #[arg(long, value_name = "RATES", value_delimiter = ',', value_parser = fault_rate)]
    upper: Vec<f64>,

    /// References a second [default: whatever makes the trace last 10 seconds]
    #[arg(long, value_parser = reference_rate)]
    rate: Option<f64>,

    /// How often the controller acts
    #[arg(long, value_name = "TIME", default_value = "100ms", value_parser = humantime::parse_duration)]
    interval: Duration,

    /// The most that the allowance moves in one interval [default: an eighth of the budget]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    step: Option<usize>,

    /// The most RAM to use, at 4K a page [default: enough for every page of the trace]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    budget: Option<usize>,

    /// Act on the fault rate alone, ignoring refault distances
    #[arg(long)]
    plain: bool,

    /// The replacement policy
    #[arg(long, default_value = "clock-dirty", value_parser = PossibleValuesParser::new(pagetide::policy::names()))]
    policy: String,

    /// Replay each pair on the real pager, in real time
    #[arg(long)]
    live: bool,

    /// The directory for the real pager's swap file
    #[arg(long, value_name = "DIR", requires = "live")]
    swap_dir: Option<PathBuf>,

    #[command(flatten)]
    trace: TraceArgs,

    #[command(flatten)]
    output: OutputArgs,
}

fn fault_rate(text: &str) -> Result<f64> {
    let rate = text.trim().parse().ok().filter(|rate: &f64| rate.is_finite() && *rate >= 0.0);
    rate.context("give a number of faults a second, zero or more")
}

fn reference_rate(text: &str) -> Result<f64> {
    let rate = text.trim().parse().ok().filter(|rate: &f64| rate.is_finite() && *rate > 0.0);
    rate.context("give a number of references a second, above zero")
}

impl Args {
    fn pff(&self) -> Result<Pff> {
        let pff = Pff::new().interval(self.interval).plain(self.plain).shrink_regardless(true);
        let pff = self.step.map_or(pff, |step| pff.step(step));
        validate_pff(&pff).map_err(anyhow::Error::msg)?;
        Ok(pff)
    }

    /// Every pair of a lower and an upper threshold that is in order.
    fn pairs(&self, rate: f64) -> Result<Vec<(f64, f64)>> {
        let or_default = |given: &[f64], shares: [f64; 4]| {
            let mut rates = given.to_vec();
            if rates.is_empty() {
                rates.extend(shares.map(|share| (share * rate * 1e6).round() / 1e6));
            }
            rates.sort_by(f64::total_cmp);
            rates.dedup();
            rates
        };
        let (lowers, uppers) =
            (or_default(&self.lower, DEFAULT_LOWER), or_default(&self.upper, DEFAULT_UPPER));
        let both_given = !self.lower.is_empty() && !self.upper.is_empty();
        let pairs: Vec<_> =
            (lowers.iter().flat_map(|&lower| uppers.iter().map(move |&upper| (lower, upper))))
                .filter(|(lower, upper)| lower < upper || (both_given && lower == upper))
                .collect();
        ensure!(
            !pairs.is_empty(),
            "no lower threshold ({lowers:?}) is below an upper one ({uppers:?}): change --lower or --upper"
        );
        Ok(pairs)
    }
}

pub fn run(args: &Args) -> Result<()> {
    let pff = args.pff()?;
    args.output.check(&args.trace)?;
    let page_size = if args.live { system_page_size() } else { SIMULATED_PAGE };
    ensure!(args.budget.is_none_or(|budget| budget >= page_size), "--budget is less than one page: raise it");
    let trace = args.trace.open()?;
    let name = trace.name().to_owned();
    let replay = Replay::new(trace.load()?);
    let references = replay.references.len() as f64;
    let rate = args.rate.unwrap_or(references / DEFAULT_SECONDS);
    ensure!(
        references / rate / args.interval.as_secs_f64().min(1.0) <= MOST_INTERVALS,
        "at this rate the trace lasts too many intervals: raise --rate or --interval"
    );
    let experiment = Experiment {
        name,
        replay,
        rate,
        budget: args.budget,
        page_size,
        live: args.live,
        policy: args.policy.clone(),
    };

    let pairs = args.pairs(rate)?;
    let progress = Progress::new("references replayed", Some(references as u64 * pairs.len() as u64));
    let measure = |&(lower, upper): &(f64, f64)| {
        let pff = pff.thresholds(lower, upper);
        let run = match args.live {
            true => live::run(&experiment, pff, args.swap_dir.as_deref(), &progress)?,
            false => simulated::run(&experiment, pff, &progress)?,
        };
        Ok(Outcome::new(lower, upper, run))
    };
    let mut outcomes = pairs.iter().map(measure).collect::<Result<Vec<_>>>()?;
    drop(progress);
    sweep::mark_best(&mut outcomes);

    args.output.emit(&output::Results { experiment, outcomes })
}
