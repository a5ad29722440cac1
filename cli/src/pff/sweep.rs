//! What a sweep replays, and what it finds.

use std::time::Duration;

use crate::progress::Progress;
use crate::trace::Reference;

/// How many times a run is looked at.
const SAMPLES: usize = 500;

/// A trace whose pages are renumbered from zero, in their order and without gaps.
pub struct Replay {
    pub references: Vec<Reference>,
    pub pages: usize,
}

impl Replay {
    pub fn new(mut references: Vec<Reference>) -> Self {
        let mut pages: Vec<u64> = references.iter().map(|reference| reference.page).collect();
        pages.sort_unstable();
        pages.dedup();
        for reference in &mut references {
            reference.page = pages.partition_point(|&page| page < reference.page) as u64;
        }
        Self { references, pages: pages.len() }
    }
}

/// What every run of a sweep has in common.
pub struct Experiment {
    pub name: String,
    pub replay: Replay,
    /// References a second.
    pub rate: f64,
    pub budget: Option<usize>,
    /// The bytes that a page of the trace takes.
    pub page_size: usize,
    pub policy: String,
    pub live: bool,
}

/// A region at one moment of a run. Sizes are in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub seconds: f64,
    /// Since the start.
    pub faults: u64,
    pub resident: usize,
    pub allowance: usize,
    pub working_set: usize,
}

/// A pager, real or simulated, with one region.
pub trait Subject {
    /// Makes a reference, no sooner than `due` after the start.
    fn reference(&mut self, reference: Reference, due: Duration);
    fn sample(&self) -> Sample;
}

impl Experiment {
    /// Replays the trace at its rate, and samples the subject at even steps through it.
    pub fn replay_on(&self, subject: &mut impl Subject, progress: &Progress) -> Vec<Sample> {
        let references = &self.replay.references;
        let mut samples = Vec::new();
        let mut done = 0.0;
        for batch in references.chunks(references.len().div_ceil(SAMPLES)) {
            for &reference in batch {
                done += 1.0;
                subject.reference(reference, Duration::from_secs_f64(done / self.rate));
            }
            samples.push(subject.sample());
            progress.advance(batch.len() as u64);
        }
        samples
    }
}

/// How one pair of thresholds did.
pub struct Outcome {
    pub lower: f64,
    pub upper: f64,
    pub faults: u64,
    pub mean_resident: f64,
    pub peak_resident: usize,
    /// No other pair has both fewer faults and a smaller mean resident set.
    pub best: bool,
    /// Of the best, the one nearest to having the least of both.
    pub knee: bool,
    pub samples: Vec<Sample>,
}

impl Outcome {
    pub fn new(lower: f64, upper: f64, samples: Vec<Sample>) -> Self {
        let resident = || samples.iter().map(|sample| sample.resident);
        Self {
            lower,
            upper,
            faults: samples.last().map_or(0, |sample| sample.faults),
            mean_resident: resident().sum::<usize>() as f64 / samples.len() as f64,
            peak_resident: resident().max().unwrap_or(0),
            best: false,
            knee: false,
            samples,
        }
    }

    pub fn point(&self) -> (f64, f64) {
        (self.mean_resident, self.faults as f64)
    }
}

pub fn mark_best(outcomes: &mut [Outcome]) {
    let points: Vec<_> = outcomes.iter().map(Outcome::point).collect();
    for outcome in outcomes.iter_mut() {
        let own = outcome.point();
        outcome.best = !points.iter().any(|&other| other != own && other.0 <= own.0 && other.1 <= own.1);
    }
    let best: Vec<_> = outcomes.iter().filter(|outcome| outcome.best).map(Outcome::point).collect();
    let scaled = |axis: fn(&(f64, f64)) -> f64, point: (f64, f64)| {
        let least = best.iter().map(axis).fold(f64::INFINITY, f64::min);
        let most = best.iter().map(axis).fold(0.0, f64::max);
        (axis(&point) - least) / (most - least).max(f64::MIN_POSITIVE)
    };
    let distance =
        |outcome: &Outcome| scaled(|p| p.0, outcome.point()).hypot(scaled(|p| p.1, outcome.point()));
    let candidates = outcomes.iter_mut().filter(|outcome| outcome.best);
    if let Some(knee) = candidates.min_by(|a, b| distance(a).total_cmp(&distance(b))) {
        knee.knee = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_undominated_outcomes_are_best() {
        let mut outcomes =
            [(10, 900), (20, 200), (30, 200), (25, 500), (90, 100)].map(|(resident, faults)| {
                Outcome::new(0.0, 0.0, vec![Sample { resident, faults, ..Sample::default() }])
            });
        mark_best(&mut outcomes);
        assert_eq!(outcomes.each_ref().map(|outcome| outcome.best), [true, true, false, false, true]);
        assert_eq!(outcomes.each_ref().map(|outcome| outcome.knee), [false, true, false, false, false]);
    }
}
