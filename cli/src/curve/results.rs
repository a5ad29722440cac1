//! The miss curve and the working set as text, CSV, JSON and a report.

use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

use super::stack::StackDistances;
use super::window::WorkingSet;
use crate::output::{Findings, percent};
use crate::report::{Axis, Plot, Report, Table};

/// A table longer than this shows a selection. CSV and JSON have everything.
const MOST_ROWS: usize = 32;
/// A plot's points are about this far apart, as a ratio of frames: less than a pixel.
const PLOT_RESOLUTION: usize = 1000;

#[derive(Serialize)]
struct Point {
    frames: usize,
    misses: u64,
    miss_rate: f64,
}

#[derive(Serialize)]
pub struct Results {
    trace: String,
    references: u64,
    distinct_pages: usize,
    curve: Vec<Point>,
    #[serde(skip_serializing_if = "Option::is_none")]
    working_set: Option<WorkingSet>,
    /// Whether the user chose the sizes in `curve`.
    #[serde(skip)]
    chosen: bool,
}

impl Results {
    /// The curve at each of `sizes`, or at every size if there are none.
    pub fn new(
        trace: String,
        distances: StackDistances,
        sizes: &[usize],
        working_set: Option<WorkingSet>,
    ) -> Self {
        let references = distances.references();
        let misses = distances.into_misses();
        let distinct_pages = misses.len();
        let point = |frames: usize| {
            let misses = misses[frames.min(distinct_pages) - 1];
            Point { frames, misses, miss_rate: misses as f64 / references as f64 }
        };
        let chosen = !sizes.is_empty();
        let curve = match chosen {
            true => sizes.iter().copied().map(point).collect(),
            false => (1..=distinct_pages).map(point).collect(),
        };
        Self { trace, references, distinct_pages, curve, working_set, chosen }
    }

    fn is_abridged(&self) -> bool {
        !self.chosen && self.curve.len() > MOST_ROWS
    }

    fn summary(&self) -> String {
        let more = if self.is_abridged() { " --csv gives every number of frames." } else { "" };
        format!("LRU on {} references to {} distinct pages.{more}", self.references, self.distinct_pages)
    }

    fn table(&self) -> Table {
        let is_round =
            |frames: usize| [1, 2, 5].map(|digit| digit * 10usize.pow(frames.ilog10())).contains(&frames);
        let is_shown = |frames| !self.is_abridged() || frames == self.distinct_pages || is_round(frames);
        let mut table = Table::new(["frames", "misses", "miss rate"]);
        for point in self.curve.iter().filter(|point| is_shown(point.frames)) {
            table.row([point.frames.to_string(), point.misses.to_string(), percent(point.miss_rate)]);
        }
        table
    }

    fn plot(&self, title: &str, axis: fn(&'static str) -> Axis) -> Plot {
        let last = self.curve.len() - 1;
        let next = |&index: &usize| (index < last).then(|| last.min(index + 1 + index / PLOT_RESOLUTION));
        let points = std::iter::successors(Some(0), next).map(|index| &self.curve[index]);
        Plot::new(title, axis("frames"), axis("misses, % of references"))
            .line("", points.map(|point| (point.frames as f64, 100.0 * point.miss_rate)))
    }
}

fn describe(WorkingSet { window, mean, peak, .. }: &WorkingSet) -> String {
    format!("Working set over the last {window} references: {mean:.1} pages on average, {peak} at most.")
}

impl Findings for Results {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        write!(out, "{}\n{}", self.summary(), self.table())?;
        let Some(working_set) = &self.working_set else { return Ok(()) };
        let mut table = Table::new(["reference", "pages"]);
        for samples in working_set.samples.chunks(working_set.samples.len().div_ceil(MOST_ROWS)) {
            let last = samples[samples.len() - 1];
            table.row([last.reference, last.pages as u64]);
        }
        write!(out, "\n{}\n{table}", describe(working_set))
    }

    fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        if let Some(working_set) = &self.working_set {
            writeln!(out, "reference,pages")?;
            return working_set
                .samples
                .iter()
                .try_for_each(|at| writeln!(out, "{},{}", at.reference, at.pages));
        }
        writeln!(out, "frames,references,misses,miss_rate")?;
        self.curve.iter().try_for_each(|Point { frames, misses, miss_rate }| {
            writeln!(out, "{frames},{},{misses},{miss_rate:.6}", self.references)
        })
    }

    fn report(&self) -> Result<Report> {
        let mut report = Report::new(&format!("Miss curve of {}", self.trace));
        report.paragraph(&self.summary());
        report.plot(&self.plot("LRU miss curve", Axis::linear))?;
        report.plot(&self.plot("The same on logarithmic axes", Axis::log))?.table(&self.table());
        if let Some(working_set) = &self.working_set {
            let sizes = working_set.samples.iter().map(|at| (at.reference as f64, at.pages as f64));
            let plot = Plot::new("Working set over time", Axis::linear("references"), Axis::linear("pages"));
            report.heading("Working set").paragraph(&describe(working_set)).plot(&plot.line("", sizes))?;
        }
        Ok(report)
    }
}
