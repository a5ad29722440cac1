//! The summary and the timeline of a run, from the samples of its pagers.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use pagetide::internals::format_size;
use pagetide::internals::handover::Sample;

use crate::report::{Axis, Plot, Report, Table};

const MIB: f64 = (1 << 20) as f64;
/// Only the busiest processes are listed and plotted.
const MOST_LISTED: usize = 20;
const MOST_PLOTTED: usize = 6;

/// What the limit was for.
pub enum Scope {
    EachProcess {
        budget: usize,
        peak_rss: u64,
    },
    /// Each point is the seconds since the start, the bytes in use and the limit.
    Tree {
        limit: usize,
        peak: usize,
        lost: Duration,
        points: Vec<(f64, usize, usize)>,
    },
}

pub struct Summary {
    scope: Scope,
    times: Range<u64>,
    /// The samples of each pager, the one with the most faults first. None is empty.
    pagers: Vec<Vec<Sample>>,
}

impl Summary {
    pub fn new(scope: Scope, times: Range<u64>, mut pagers: Vec<Vec<Sample>>) -> Self {
        pagers.sort_by_key(|samples| std::cmp::Reverse(samples[samples.len() - 1].faults));
        Self { scope, times, pagers }
    }

    fn seconds(&self, time: u64) -> f64 {
        time.saturating_sub(self.times.start) as f64 / 1e9
    }

    fn headline(&self) -> String {
        let (sizes, unpaged) = match self.scope {
            Scope::EachProcess { budget, peak_rss } => {
                let [budget, peak] = [budget as u64, peak_rss].map(format_size);
                let unpaged = "no allocation was large enough to be paged; --memory pages small ones too";
                (format!("a budget of {budget} for each process, peak RSS {peak}"), unpaged)
            }
            Scope::Tree { limit, peak, lost, .. } => {
                let [limit, peak] = [limit, peak].map(|it| format_size(it as u64));
                let lost = lost.as_secs_f64();
                (
                    format!("a limit of {limit}, a peak of {peak}, {lost:.2} s lost to paging"),
                    "nothing was paged",
                )
            }
        };
        let note = match self.pagers.len() {
            0 => format!("; {unpaged}"),
            1..=MOST_LISTED => String::new(),
            all => format!("; the busiest {MOST_LISTED} of {all} processes are listed"),
        };
        format!("{:.2} s, {sizes}{note}", self.seconds(self.times.end))
    }

    fn table(&self) -> Table {
        let columns = if matches!(self.scope, Scope::Tree { .. }) { 6 } else { 5 };
        let mut table =
            Table::new(&["process", "most paged in", "faults", "read", "written", "waited"][..columns]);
        for samples in self.pagers.iter().take(MOST_LISTED) {
            let last = &samples[samples.len() - 1];
            let most = samples.iter().map(|it| it.resident_bytes).max();
            let [most, read, written] =
                [most.unwrap_or(0), last.bytes_read, last.bytes_written].map(format_size);
            let waited = format!("{:.2} s", last.waited as f64 / 1e9);
            table.row(
                &[last.process.clone(), most, last.faults.to_string(), read, written, waited][..columns],
            );
        }
        table
    }

    /// What the compressed tiers had at their fullest, and what they gave back, if they were used.
    fn tiers(&self) -> Option<String> {
        let fullest =
            self.pagers.iter().flatten().map(|sample| sample.tier).max().filter(|tier| tier[0] > 0)?;
        let loaded = self.pagers.iter().map(|samples| samples[samples.len() - 1].tier[2]).sum();
        let [pages, ram, loaded] = [fullest[0], fullest[1], loaded].map(format_size);
        Some(format!(
            "the fullest compressed tier held {pages} in {ram}, and {loaded} came back from tiers without a read"
        ))
    }

    /// Of all processes, listed or not. What is loaded comes from the store or from a compressed tier.
    fn totals(&self) -> String {
        let lasts = self.pagers.iter().map(|samples| &samples[samples.len() - 1]);
        let faults: u64 = lasts.clone().map(|last| last.faults).sum();
        let loaded = lasts.map(|last| last.bytes_read + last.tier[2]).sum();
        format!("{faults} faults in all, and {} loaded", format_size(loaded))
    }

    /// One line for each process, of `value` from a sample, the one before it and the seconds between.
    fn plot(&self, title: &str, unit: &str, value: impl Fn(&Sample, &Sample, f64) -> f64) -> Plot {
        let plot = Plot::new(title, Axis::linear("seconds"), Axis::linear(unit));
        self.pagers.iter().take(MOST_PLOTTED).fold(plot, |plot, samples| {
            let point = |pair: &[Sample]| {
                let before = self.seconds(pair[0].time);
                let now = self.seconds(pair[1].time);
                (now, value(&pair[1], &pair[0], now - before))
            };
            plot.line(&samples[0].process, samples.windows(2).map(point))
        })
    }

    pub fn report(&self, command: &str) -> Result<Report> {
        let level =
            |title, bytes: fn(&Sample) -> u64| self.plot(title, "MiB", |now, _, _| bytes(now) as f64 / MIB);
        let rate = |title, unit, scale: f64, count: fn(&Sample) -> u64| {
            self.plot(title, unit, |now, before, seconds| {
                count(now).saturating_sub(count(before)) as f64 / scale / seconds
            })
        };
        let mut report = Report::new(&format!("pagetide run: {command}"));
        let paged = level("Paged memory in RAM", |it| it.resident_bytes);
        report.paragraph(&self.headline()).table(&self.table());
        if let Some(tiers) = self.tiers() {
            report.paragraph(&tiers);
        }
        match &self.scope {
            Scope::EachProcess { budget, .. } => {
                let budget = [0.0, self.seconds(self.times.end)].map(|time| (time, *budget as f64 / MIB));
                report.plot(&paged.line("budget", budget))?;
            }
            Scope::Tree { points, .. } => {
                let all = Plot::new("All memory in RAM", Axis::linear("seconds"), Axis::linear("MiB"))
                    .line("held", points.iter().map(|&(time, usage, _)| (time, usage as f64 / MIB)))
                    .line("limit", points.iter().map(|&(time, _, limit)| (time, limit as f64 / MIB)));
                report
                    .plot(&all)?
                    .plot(&paged)?
                    .plot(&rate("Waiting for pages", "%", 1e7, |it| it.waited))?;
            }
        }
        report
            .plot(&level("Estimated working set", |it| it.working_set_bytes))?
            .plot(&level("Pages in the compressed tier", |it| it.tier[0]))?
            .plot(&rate("Faults", "per second", 1.0, |it| it.faults))?
            .plot(&rate("Reads from swap", "MiB/s", MIB, |it| it.bytes_read))?
            .plot(&rate("Writes to swap", "MiB/s", MIB, |it| it.bytes_written))?;
        Ok(report)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "pagetide: {}", self.headline())?;
        self.tiers().map_or(Ok(()), |tiers| writeln!(out, "pagetide: {tiers}"))?;
        if self.pagers.is_empty() {
            return Ok(());
        }
        writeln!(out, "pagetide: {}", self.totals())?;
        self.table().fmt(out)
    }
}
