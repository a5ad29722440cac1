//! `pagetide run --budget`: a budget for the large allocations of each process.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::time::Duration;

use anyhow::{Context, Result};
use pagetide::internals::handover::{self, Sample};
use pagetide::internals::now;
use tempfile::NamedTempFile;

use super::args::Args;
use super::library::{self, Library};
use super::message::say;
use super::paging::Paging;
use super::procfs;
use super::summary::{Scope, Summary};
use super::supervise::{Ending, Overseer};
use super::tuning::BUDGET_TICK;
use super::watch::Watch;

pub struct Each {
    budget: usize,
    threshold: usize,
    store: Vec<(&'static str, OsString)>,
    library: Library,
    /// The file to which the processes append their samples.
    journal: Option<NamedTempFile>,
    watch: Watch,
    start: u64,
}

impl Each {
    pub fn new(args: &Args, budget: usize, paging: &Paging) -> Result<Self> {
        let journal = (args.stats || args.report.is_some()).then(|| NamedTempFile::with_prefix("pagetide-"));
        Ok(Self {
            budget,
            threshold: args.threshold()?,
            store: paging.variables(handover::STORE, handover::COMPRESS),
            library: library::provide(library::PRELOAD)?,
            journal: journal.transpose().context("cannot create a file for the statistics; set TMPDIR")?,
            watch: Watch::new(budget),
            start: now(),
        })
    }
}

impl Overseer for Each {
    fn variables(&self) -> Vec<(&'static str, OsString)> {
        let settings = [
            ("LD_PRELOAD", self.library.preloads()),
            (handover::BUDGET, self.budget.to_string().into()),
            (handover::THRESHOLD, self.threshold.to_string().into()),
        ];
        settings
            .into_iter()
            .chain(self.store.clone())
            .chain(self.journal.iter().map(|file| (handover::JOURNAL, file.path().into())))
            .collect()
    }

    fn hides_variables(&self) -> bool {
        false
    }

    fn is_optional(&self) -> bool {
        false
    }

    fn tick(&mut self) -> Duration {
        self.watch.look().iter().for_each(say);
        BUDGET_TICK
    }

    fn finish(self: Box<Self>, ending: &Ending) -> Result<Option<Summary>> {
        let Some(journal) = self.journal else { return Ok(None) };
        let text = procfs::read(journal.path())
            .context("the statistics are lost, as their file has been removed")?;
        let mut pagers = BTreeMap::<_, Vec<_>>::new();
        for sample in text.lines().filter_map(Sample::parse) {
            pagers.entry((sample.started, sample.process.clone())).or_default().push(sample);
        }
        let scope = Scope::EachProcess { budget: self.budget, peak_rss: ending.peak_rss };
        Ok(Some(Summary::new(scope, self.start..now(), pagers.into_values().collect())))
    }
}
