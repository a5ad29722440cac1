//! What a simulation found, as text, CSV, JSON and a report.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::machine::Counts;
use crate::output::{Findings, percent};
use crate::report::{Axis, Plot, Report, Table};

/// With more frame counts than this, a report draws lines instead of bars.
const MOST_BARS: usize = 2;

/// More anomalies than this are counted rather than described.
const MOST_ANOMALIES: usize = 10;

/// What an access costs.
#[derive(Clone, Copy, clap::Args)]
pub struct Costs {
    /// The time of a memory access
    #[arg(long, value_name = "TIME", default_value = "100ns", value_parser = humantime::parse_duration)]
    memory_time: Duration,

    /// The time that a miss adds
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = humantime::parse_duration)]
    disk_time: Duration,
}

/// One policy with one number of frames.
#[derive(Serialize)]
pub struct Row {
    policy: &'static str,
    frames: usize,
    references: u64,
    misses: u64,
    writebacks: u64,
    hits: u64,
    hit_rate: f64,
    access_time_ns: f64,
    #[serde(skip)]
    steps: Option<Table>,
}

impl Row {
    pub fn new(
        policy: &'static str,
        frames: usize,
        counts: Counts,
        costs: Costs,
        steps: Option<Table>,
    ) -> Self {
        let Counts { references, misses, writebacks } = counts;
        let hits = references - misses;
        let hit_rate = hits as f64 / references as f64;
        let disk_ns = costs.disk_time.as_nanos() as f64 * misses as f64 / references as f64;
        let access_time_ns = costs.memory_time.as_nanos() as f64 + disk_ns;
        Self { policy, frames, references, misses, writebacks, hits, hit_rate, access_time_ns, steps }
    }

    fn title(&self) -> String {
        format!("{} with {}", self.policy, frames(self.frames))
    }
}

fn frames(count: usize) -> String {
    format!("{count} frame{}", if count == 1 { "" } else { "s" })
}

/// Belady's anomaly: more frames, and yet more misses.
#[derive(Serialize)]
struct Anomaly {
    policy: &'static str,
    frames: [usize; 2],
    misses: [u64; 2],
}

impl Anomaly {
    fn describe(&self) -> String {
        let Self { policy, frames: [fewer, more], misses: [before, after] } = *self;
        format!(
            "Belady's anomaly: {policy} misses {before} times with {} but {after} with {more}.",
            frames(fewer)
        )
    }
}

#[derive(Serialize)]
pub struct Results {
    trace: String,
    results: Vec<Row>,
    anomalies: Vec<Anomaly>,
    #[serde(skip)]
    costs: Costs,
}

impl Results {
    /// `rows` are by policy and then by increasing frames, with the same counts for each policy.
    pub fn new(trace: String, rows: Vec<Row>, costs: Costs) -> Self {
        let pairs = rows.iter().zip(rows.iter().skip(1));
        let anomalies = pairs
            .filter(|(fewer, more)| fewer.policy == more.policy && more.misses > fewer.misses)
            .map(|(a, b)| Anomaly {
                policy: a.policy,
                frames: [a.frames, b.frames],
                misses: [a.misses, b.misses],
            })
            .collect();
        Self { trace, results: rows, anomalies, costs }
    }

    fn table(&self) -> Table {
        let header =
            ["policy", "frames", "references", "hits", "misses", "hit rate", "write-backs", "access time"];
        let mut table = Table::new(header);
        for row in &self.results {
            table.row([
                row.policy.into(),
                row.frames.to_string(),
                row.references.to_string(),
                row.hits.to_string(),
                row.misses.to_string(),
                percent(row.hit_rate),
                row.writebacks.to_string(),
                format_time(row.access_time_ns),
            ]);
        }
        table
    }

    fn remarks(&self) -> impl Iterator<Item = String> {
        let more = self.anomalies.len().saturating_sub(MOST_ANOMALIES);
        let rest = (more > 0).then(|| format!("--json lists these anomalies and {more} more."));
        self.anomalies.iter().take(MOST_ANOMALIES).map(Anomaly::describe).chain(rest)
    }

    fn step_tables(&self) -> impl Iterator<Item = (String, &Table)> {
        self.results.iter().filter_map(|row| row.steps.as_ref().map(|steps| (row.title(), steps)))
    }

    fn plot(&self, title: &str, unit: &str, value: fn(&Row) -> f64) -> Plot {
        let policies: Vec<&[Row]> = self.results.chunk_by(|a, b| a.policy == b.policy).collect();
        let sizes = policies[0];
        if sizes.len() <= MOST_BARS {
            let plot = Plot::bars(title, policies.iter().map(|rows| rows[0].policy), Axis::linear(unit));
            return sizes.iter().enumerate().fold(plot, |plot, (index, size)| {
                plot.bar(frames(size.frames), policies.iter().map(|rows| value(&rows[index])))
            });
        }
        let wide = sizes[sizes.len() - 1].frames / sizes[0].frames >= 50;
        let plot = Plot::new(
            title,
            if wide { Axis::log("frames") } else { Axis::linear("frames") },
            Axis::linear(unit),
        );
        policies.iter().fold(plot, |plot, rows| {
            plot.line(rows[0].policy, rows.iter().map(|row| (row.frames as f64, value(row))))
        })
    }
}

/// To four decimals of a fitting unit: `1.0001 ms`.
fn format_time(nanoseconds: f64) -> String {
    let units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")];
    let (scale, unit) = units.into_iter().find(|&(scale, _)| nanoseconds >= scale).unwrap_or((1.0, "ns"));
    format!("{:.4} {unit}", nanoseconds / scale)
}

impl Findings for Results {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        for (title, steps) in self.step_tables() {
            writeln!(out, "{title}\n{steps}")?;
        }
        write!(out, "{}", self.table())?;
        if !self.anomalies.is_empty() {
            writeln!(out)?;
        }
        self.remarks().try_for_each(|remark| writeln!(out, "{remark}"))
    }

    fn write_csv(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "policy,frames,references,misses,writebacks,hits,hit_rate,access_time_ns")?;
        for Row { policy, frames, references, misses, writebacks, hits, hit_rate, access_time_ns, .. } in
            &self.results
        {
            write!(out, "{policy},{frames},{references},{misses},{writebacks},{hits},")?;
            writeln!(out, "{hit_rate:.6},{access_time_ns:.1}")?;
        }
        out.flush()?;
        self.remarks().try_for_each(|remark| writeln!(io::stderr(), "{remark}"))
    }

    fn report(&self) -> Result<Report> {
        let Costs { memory_time, disk_time } = self.costs;
        let mut report = Report::new(&format!("Page replacement on {}", self.trace));
        report.paragraph(&format!(
            "Misses include each page's first use. A write-back is the eviction of a dirty page. \
             Access time is {memory_time:?} + miss rate × {disk_time:?}."
        ));
        for remark in self.remarks() {
            report.paragraph(&remark);
        }
        report.plot(&self.plot("Miss rate", "% of references", |row| 100.0 * (1.0 - row.hit_rate)))?;
        if self.results.iter().any(|row| row.writebacks > 0) {
            report.plot(&self.plot("Write-backs", "pages written", |row| row.writebacks as f64))?;
        }
        report.table(&self.table());
        for (title, steps) in self.step_tables() {
            report.heading(&title).table(steps);
        }
        Ok(report)
    }
}
