//! Lists of frame counts on the command line: `3,4`, `1-8`, `100-1000:100`.

use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};

/// More than a table or a plot can use, and each costs a simulation.
const MOST_COUNTS: usize = 10_000;

/// One count, or a range of them with both ends included.
#[derive(Clone)]
pub struct FrameRange(Vec<usize>);

impl FromStr for FrameRange {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let count = |text: &str| {
            let count = text.trim().parse().ok().filter(|&count: &usize| count > 0);
            count.context("write counts of 1 or more, as in 3,4 or 1-8 or, with a step, 100-1000:100")
        };
        let (range, step) = text.split_once(':').unwrap_or((text, "1"));
        let (first, last) = range.split_once('-').or(range.split_once("..")).unwrap_or((range, range));
        let counts = (count(first)?..=count(last)?).step_by(count(step)?);
        let counts: Vec<_> = counts.take(MOST_COUNTS + 1).collect();
        ensure!(!counts.is_empty(), "the range runs backwards");
        ensure!(
            counts.len() <= MOST_COUNTS,
            "more than {MOST_COUNTS} counts: add a step, as in 100-1000:100"
        );
        Ok(Self(counts))
    }
}

/// Every count in `ranges` once, in increasing order.
pub fn counts(ranges: &[FrameRange]) -> Vec<usize> {
    let mut counts: Vec<_> = ranges.iter().flat_map(|range| &range.0).copied().collect();
    counts.sort_unstable();
    counts.dedup();
    counts
}
