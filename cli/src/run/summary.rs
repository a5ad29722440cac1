//! The summary and the timeline of a run, from the samples that its processes have written.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use pagetide::internals::format_size;
use pagetide::internals::handover::Sample;

use crate::report::{Axis, Plot, Report, Table};

const MIB: f64 = (1 << 20) as f64;
/// Only the busiest processes are listed and plotted.
const MOST_LISTED: usize = 20;
const MOST_PLOTTED: usize = 6;

pub struct Summary {
    budget: u64,
    times: Range<u64>,
    peak_rss: u64,
    /// The samples of each pager, the one with the most faults first. None is empty.
    pagers: Vec<Vec<Sample>>,
}

impl Summary {
    pub fn read(journal: &Path, budget: usize, times: Range<u64>, peak_rss: u64) -> Result<Self> {
        let text =
            std::fs::read(journal).context("the statistics are lost, as their file has been removed")?;
        let mut pagers = BTreeMap::<_, Vec<_>>::new();
        for sample in String::from_utf8_lossy(&text).lines().filter_map(Sample::parse) {
            pagers.entry((sample.started, sample.process.clone())).or_default().push(sample);
        }
        let mut pagers: Vec<_> = pagers.into_values().collect();
        pagers.sort_by_key(|samples| std::cmp::Reverse(samples[samples.len() - 1].faults));
        Ok(Self { budget: budget as u64, times, peak_rss, pagers })
    }

    fn seconds(&self, time: u64) -> f64 {
        time.saturating_sub(self.times.start) as f64 / 1e9
    }

    fn headline(&self) -> String {
        let (seconds, budget, peak) =
            (self.seconds(self.times.end), format_size(self.budget), format_size(self.peak_rss));
        let note = match self.pagers.len() {
            0 => "; no allocation was large enough to be paged".to_owned(),
            1..=MOST_LISTED => String::new(),
            all => format!("; the busiest {MOST_LISTED} of {all} processes are listed"),
        };
        format!("{seconds:.2} s, a budget of {budget} for each process, peak RSS {peak}{note}")
    }

    fn table(&self) -> Table {
        let mut table = Table::new(["process", "most paged in", "faults", "read", "written"]);
        for samples in self.pagers.iter().take(MOST_LISTED) {
            let (last, most) =
                (&samples[samples.len() - 1], samples.iter().map(|it| it.resident_bytes).max());
            let [most, read, written] =
                [most.unwrap_or(0), last.bytes_read, last.bytes_written].map(format_size);
            table.row([last.process.clone(), most, last.faults.to_string(), read, written]);
        }
        table
    }

    /// One line for each process, of `value` from a sample, the one before it and the seconds between.
    fn plot(&self, title: &str, unit: &str, value: impl Fn(&Sample, &Sample, f64) -> f64) -> Plot {
        let plot = Plot::new(title, Axis::linear("seconds"), Axis::linear(unit));
        self.pagers.iter().take(MOST_PLOTTED).fold(plot, |plot, samples| {
            let point = |pair: &[Sample]| {
                let (before, now) = (self.seconds(pair[0].time), self.seconds(pair[1].time));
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
        let budget = [0.0, self.seconds(self.times.end)].map(|time| (time, self.budget as f64 / MIB));
        let mut report = Report::new(&format!("pagetide run: {command}"));
        report
            .paragraph(&self.headline())
            .table(&self.table())
            .plot(&level("Paged memory in RAM", |it| it.resident_bytes).line("budget", budget))?
            .plot(&level("Estimated working set", |it| it.working_set_bytes))?
            .plot(&rate("Faults", "per second", 1.0, |it| it.faults))?
            .plot(&rate("Reads from swap", "MiB/s", MIB, |it| it.bytes_read))?
            .plot(&rate("Writes to swap", "MiB/s", MIB, |it| it.bytes_written))?;
        Ok(report)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "pagetide: {}", self.headline())?;
        if self.pagers.is_empty() { Ok(()) } else { self.table().fmt(out) }
    }
}
