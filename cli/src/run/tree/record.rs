//! What `--stats`, `--report` and `--progress` show of a tree.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use pagetide::internals::control_block::Figures;
use pagetide::internals::handover::Sample;
use pagetide::internals::{format_size, now};

use super::moment::Moment;
use crate::run::summary::{Scope, Summary};
use crate::run::tuning::{LOG_PERIOD, SAMPLES_PER_AGE, SHORTEST_SAMPLE_PERIOD, TERMINAL_PERIOD};

#[derive(Default)]
pub struct Record {
    moments: Vec<Moment>,
    peak: usize,
    pagers: BTreeMap<u64, Vec<Sample>>,
    next_sample: Duration,
}

impl Record {
    /// Takes the figures of each pager by its id, and whether they are its last.
    pub fn note(&mut self, moment: Moment, pagers: &[(u64, Figures, bool)]) {
        let is_due = moment.time >= self.next_sample;
        self.peak = self.peak.max(moment.usage);
        if is_due {
            self.next_sample = moment.time + SHORTEST_SAMPLE_PERIOD.max(moment.time / SAMPLES_PER_AGE);
            self.moments.push(moment);
        }
        for &(id, figures, _) in pagers.iter().filter(|&&(_, _, is_last)| is_due || is_last) {
            self.pagers.entry(id).or_default().push(Sample {
                process: String::from_utf8_lossy(&figures.name).trim_end_matches('\0').to_owned(),
                started: id,
                time: now(),
                resident_bytes: figures.resident as u64,
                working_set_bytes: figures.working_set as u64,
                faults: figures.faults,
                bytes_read: figures.bytes_read,
                bytes_written: figures.bytes_written,
                waited: figures.waited,
                tier: figures.tier,
            });
        }
    }

    pub fn summary(self, start: u64, last: Moment, scope: Option<Scope>) -> Summary {
        let points = self
            .moments
            .iter()
            .chain([&last])
            .map(|it| (it.time.as_secs_f64(), it.usage, it.limit))
            .collect();
        let scope =
            scope.unwrap_or(Scope::Tree { limit: last.limit, peak: self.peak, lost: last.lost, points });
        Summary::new(scope, start..now(), self.pagers.into_values().collect())
    }
}

/// A line that is redrawn on a terminal, and is printed every few seconds elsewhere.
pub struct LiveLine {
    bar: Option<ProgressBar>,
    last: Moment,
}

impl LiveLine {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{wide_msg}").expect("the template is valid");
        let bar = || ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        Self { bar: io::stderr().is_terminal().then(bar), last: Moment::default() }
    }

    pub fn show(&mut self, now: Moment) {
        let elapsed = now.time - self.last.time;
        if elapsed < if self.bar.is_some() { TERMINAL_PERIOD } else { LOG_PERIOD } {
            return;
        }
        let waiting = (now.lost - self.last.lost).div_duration_f64(elapsed).min(1.0) * 100.0;
        let rate = (now.moved - self.last.moved) as f64 / elapsed.as_secs_f64();
        let [usage, limit, stored, rate] =
            [now.usage, now.limit, now.stored, rate as usize].map(|it| format_size(it as u64));
        let line =
            format!("pagetide: {usage} of {limit} in RAM, {stored} swapped, {rate}/s, waiting {waiting:.0}%");
        match &self.bar {
            Some(bar) => bar.set_message(line),
            None => drop(writeln!(io::stderr(), "{line}")),
        }
        self.last = now;
    }

    /// Runs `print` with the line out of its way.
    pub fn around(&self, print: impl FnOnce()) {
        match &self.bar {
            Some(bar) => bar.suspend(print),
            None => print(),
        }
    }
}
