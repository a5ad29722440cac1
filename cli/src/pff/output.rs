//! A sweep's outcomes as text, CSV, JSON and an HTML report.

use std::io::{self, Write};

use anyhow::Result;
use serde::{Serialize, Serializer};

use super::sweep::{Experiment, Outcome, Sample};
use crate::output::Findings;
use crate::report::{Axis, Plot, Report, Table};

const LEGEND: &str = "best: no other pair has both fewer faults and a smaller mean resident set. \
                      knee: of those, the nearest to having the least of both.";
/// The fault rate is plotted over this many samples at a time.
const SMOOTHING: usize = 5;

#[derive(Serialize)]
struct Row {
    lower: f64,
    upper: f64,
    references: usize,
    faults: u64,
    mean_resident_pages: f64,
    peak_resident_pages: usize,
    seconds: f64,
    best: bool,
    knee: bool,
}

fn rows(experiment: &Experiment, outcomes: &[Outcome]) -> Vec<Row> {
    let row = |outcome: &Outcome| Row {
        lower: outcome.lower,
        upper: outcome.upper,
        references: experiment.replay.references.len(),
        faults: outcome.faults,
        mean_resident_pages: (outcome.mean_resident * 10.0).round() / 10.0,
        peak_resident_pages: outcome.peak_resident,
        seconds: outcome.samples.last().map_or(0.0, |sample| (sample.seconds * 1e3).round() / 1e3),
        best: outcome.best,
        knee: outcome.knee,
    };
    outcomes.iter().map(row).collect()
}

pub struct Results {
    pub experiment: Experiment,
    pub outcomes: Vec<Outcome>,
}

impl Serialize for Results {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        rows(&self.experiment, &self.outcomes).serialize(serializer)
    }
}

impl Findings for Results {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(text(&self.experiment, &self.outcomes).as_bytes())
    }

    fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(csv(&self.experiment, &self.outcomes).as_bytes())
    }

    fn report(&self) -> Result<Report> {
        report(&self.experiment, &self.outcomes)
    }
}

fn csv(experiment: &Experiment, outcomes: &[Outcome]) -> String {
    let mut csv = "lower,upper,references,faults,mean_resident_pages,peak_resident_pages,seconds,best,knee\n"
        .to_owned();
    for row in rows(experiment, outcomes) {
        let Row { lower, upper, references, faults, seconds, best, knee, .. } = row;
        let (mean, peak) = (row.mean_resident_pages, row.peak_resident_pages);
        csv += &format!("{lower},{upper},{references},{faults},{mean},{peak},{seconds},{best},{knee}\n");
    }
    csv
}

fn summary(experiment: &Experiment) -> String {
    let Experiment { name, replay, rate, policy, .. } = experiment;
    let (references, pages) = (replay.references.len(), replay.pages);
    let pager = if experiment.live { "real" } else { "simulated" };
    let pace = format!("{references} references to {pages} pages, {rate} a second");
    format!("Replayed {name} on the {pager} pager under {policy}: {pace}.")
}

fn table(experiment: &Experiment, outcomes: &[Outcome]) -> Table {
    let mut table = Table::new([
        "lower",
        "upper",
        "faults",
        "miss rate",
        "mean pages",
        "peak pages",
        "seconds",
        "trade-off",
    ]);
    for row in rows(experiment, outcomes) {
        let mark = [(row.knee, "best, knee"), (row.best, "best")].into_iter().find(|(is, _)| *is);
        table.row([
            row.lower.to_string(),
            row.upper.to_string(),
            row.faults.to_string(),
            format!("{:.2}%", 100.0 * row.faults as f64 / row.references as f64),
            format!("{:.1}", row.mean_resident_pages),
            row.peak_resident_pages.to_string(),
            format!("{:.1}", row.seconds),
            mark.map_or("", |(_, mark)| mark).to_owned(),
        ]);
    }
    table
}

fn text(experiment: &Experiment, outcomes: &[Outcome]) -> String {
    format!("{}\n\n{}\n{}\n", summary(experiment), table(experiment, outcomes), LEGEND.replace(". ", ".\n"))
}

fn trade_offs(outcomes: &[Outcome]) -> Plot {
    let mut best: Vec<_> = outcomes.iter().filter(|outcome| outcome.best).map(Outcome::point).collect();
    best.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut plot =
        Plot::new("Faults against RAM", Axis::linear("mean resident pages"), Axis::linear("faults"))
            .line("best trade-offs", best)
            .scatter("other pairs", outcomes.iter().filter(|outcome| !outcome.best).map(Outcome::point));
    for knee in outcomes.iter().filter(|outcome| outcome.knee) {
        plot = plot.scatter(format!("knee: {} to {}", knee.lower, knee.upper), [knee.point()]);
    }
    plot
}

fn timelines(outcome: &Outcome) -> [Plot; 2] {
    let Outcome { lower, upper, samples, .. } = outcome;
    let over_time =
        |pages: fn(&Sample) -> usize| samples.iter().map(move |at| (at.seconds, pages(at) as f64));
    let sizes =
        Plot::new(format!("Thresholds {lower} and {upper}"), Axis::linear("seconds"), Axis::linear("pages"))
            .line("allowance", over_time(|sample| sample.allowance))
            .line("resident", over_time(|sample| sample.resident))
            .line("working set", over_time(|sample| sample.working_set));

    let ends: Vec<_> =
        [Sample::default()].into_iter().chain(samples.iter().copied().step_by(SMOOTHING)).collect();
    let rate = |from: Sample, to: Sample| (to.faults - from.faults) as f64 / (to.seconds - from.seconds);
    let level = |rate: f64| [0.0, samples.last().map_or(0.0, |last| last.seconds)].map(|at| (at, rate));
    let rates = Plot::new("Fault rate", Axis::linear("seconds"), Axis::linear("faults a second"))
        .line("fault rate", ends.windows(2).map(|pair| (pair[1].seconds, rate(pair[0], pair[1]))))
        .line("upper", level(*upper))
        .line("lower", level(*lower));
    [sizes, rates]
}

fn report(experiment: &Experiment, outcomes: &[Outcome]) -> Result<Report> {
    let mut report = Report::new("Page-fault-frequency thresholds");
    report.paragraph(&summary(experiment)).plot(&trade_offs(outcomes))?;
    report.table(&table(experiment, outcomes)).paragraph(LEGEND).heading("The knee over time");
    for plot in outcomes.iter().filter(|outcome| outcome.knee).flat_map(timelines) {
        report.plot(&plot)?;
    }
    Ok(report)
}
