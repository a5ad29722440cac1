//! Runs a scenario from many seeds.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use crate::sys::process::REPORTER;
use crate::sys::sched::{self, simulate};
use crate::sys::thread::Inside;

/// Simulated time, of which a run takes a few seconds at most.
const DEADLINE: Duration = Duration::from_secs(60);
/// A scenario gets this many times its runs to meet a rare event.
const FURTHER_RUNS: u64 = 4;
const VARIABLE: &str = "PAGETIDE_SIM_SEEDS";

/// How often a run has met each thing that is worth noting.
pub type Events = BTreeMap<&'static str, usize>;

#[derive(Debug, PartialEq)]
pub struct Report {
    pub nanoseconds: u64,
    pub events: Events,
}

/// One run of `play`, and of the threads that it starts.
pub fn run(seed: u64, play: impl FnOnce() -> Events + 'static) -> Result<Report, String> {
    let _ = REPORTER.set(sched::say);
    // All simulated threads are this one, so its signal mask must not come and go with theirs.
    let _inside = Inside::enter();
    let events = Rc::new(RefCell::new(Events::new()));
    let noted = events.clone();
    let nanoseconds = simulate(seed, DEADLINE, move || *noted.borrow_mut() = play())?;
    Ok(Report { nanoseconds, events: events.take() })
}

fn chosen() -> Option<Range<u64>> {
    let parse = |text: &str| text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?));
    Some(parse(&std::env::var(VARIABLE).ok()?).expect("give seeds as 7..8"))
}

/// Makes `count` runs, unless other seeds have been chosen. Between them they must have met each of `events`.
///
/// Any change to the code reshuffles which seeds meet a rare event, so further runs are made while one is missing.
#[track_caller]
pub fn check(run: impl Fn(u64) -> Result<Report, String>, count: u64, events: &[&str]) {
    let chosen = chosen();
    let mut missing = events.to_vec();
    for seed in chosen.clone().unwrap_or(0..count * FURTHER_RUNS) {
        if chosen.is_none() && seed >= count && missing.is_empty() {
            return;
        }
        match run(seed) {
            Ok(report) => missing.retain(|event| !report.events.contains_key(event)),
            Err(failure) => panic!("seed {seed}: {failure}; {VARIABLE}={seed}..{} repeats it", seed + 1),
        }
    }
    assert!(missing.is_empty() || chosen.is_some(), "no run met {missing:?}");
}

/// Shows that the simulation notices what the engine has no defence against.
#[track_caller]
pub fn fails(run: impl Fn(u64) -> Result<Report, String>, with: &str) {
    let failure = (0..20).find_map(|seed| run(seed).err()).expect("every run passed");
    assert!(failure.contains(with), "{failure}");
}
