//! Generated reference strings. The same arguments always give the same references.

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use super::{BATCH, Reference, Source};

/// The share of all pages that each phase uses, in percent, over and over.
const PHASE_SIZES: [u64; 5] = [10, 40, 20, 60, 5];
/// Keeps page arithmetic exact, in integers and in floating point.
const MOST_PAGES: u64 = 1 << 48;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Workload {
    /// Every page is equally likely
    Uniform,
    /// 80% of the references go to 20% of the pages
    #[value(name = "80-20", alias = "80/20")]
    EightyTwenty,
    /// The n-th page is referenced in proportion to 1 / n^skew
    Zipf,
    /// Every page in order, again and again
    Loop,
    /// Uniform over a set of pages that moves and changes size with each phase
    Phases,
}

const HEADING: &str = "Generating a trace";

#[derive(clap::Args, Clone, Debug)]
pub(super) struct WorkloadArgs {
    /// Generate references instead of reading them
    #[arg(long, ignore_case = true, help_heading = HEADING)]
    workload: Option<Workload>,

    /// How many pages the workload ranges over
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u64).range(1..=MOST_PAGES))]
    #[arg(requires = "workload", conflicts_with = "trace", help_heading = HEADING)]
    pages: u64,

    /// How many references it makes
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u64).range(1..))]
    #[arg(requires = "workload", conflicts_with = "trace", help_heading = HEADING)]
    references: u64,

    /// The share of them that write, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = |text: &str| up_to(1.0, text))]
    #[arg(requires = "workload", conflicts_with = "trace", help_heading = HEADING)]
    writes: f64,

    /// The exponent of the zipf workload
    #[arg(long, default_value_t = 1.0, value_parser = |text: &str| up_to(10.0, text))]
    #[arg(requires = "workload", conflicts_with = "trace", help_heading = HEADING)]
    skew: f64,

    /// How many phases the phases workload has
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u64).range(1..))]
    #[arg(requires = "workload", conflicts_with = "trace", help_heading = HEADING)]
    phases: u64,

    /// The seed of its random numbers
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(requires = "workload", conflicts_with = "trace", help_heading = HEADING)]
    seed: u64,
}

fn up_to(most: f64, text: &str) -> Result<f64> {
    let value = text.parse()?;
    ensure!((0.0..=most).contains(&value), "choose a number from 0 to {most}");
    Ok(value)
}

impl WorkloadArgs {
    /// `None` if no workload was asked for.
    pub fn generator(&self) -> Option<Generator> {
        Some(Generator {
            workload: self.workload?,
            args: self.clone(),
            zipf: Zipf::new(self.pages as f64, self.skew).expect("the arguments were checked"),
            random: Xoshiro256PlusPlus::seed_from_u64(self.seed),
            done: 0,
            phase_start: 0,
        })
    }
}

pub(super) struct Generator {
    workload: Workload,
    args: WorkloadArgs,
    zipf: Zipf<f64>,
    random: Xoshiro256PlusPlus,
    done: u64,
    /// The first page of the current phase.
    phase_start: u64,
}

impl Generator {
    pub fn length(&self) -> u64 {
        self.args.references
    }

    pub fn describe(&self) -> String {
        let workload = self.workload.to_possible_value().expect("no workload is hidden");
        format!("the {} workload over {} pages", workload.get_name(), self.args.pages)
    }

    fn next_page(&mut self) -> u64 {
        let pages = self.args.pages;
        match self.workload {
            Workload::Uniform => self.random.random_range(0..pages),
            Workload::EightyTwenty => {
                let hot = pages.div_ceil(5);
                let range = if hot == pages || self.random.random_bool(0.8) { 0..hot } else { hot..pages };
                self.random.random_range(range)
            }
            Workload::Zipf => (self.random.sample(self.zipf) as u64).clamp(1, pages) - 1,
            Workload::Loop => self.done % pages,
            Workload::Phases => {
                let phase_length = self.args.references.div_ceil(self.args.phases);
                let percent = PHASE_SIZES[(self.done / phase_length) as usize % PHASE_SIZES.len()];
                let size = (pages * percent).div_ceil(100);
                let page = (self.phase_start + self.random.random_range(0..size)) % pages;
                if (self.done + 1).is_multiple_of(phase_length) {
                    self.phase_start = (self.phase_start + size) % pages;
                }
                page
            }
        }
    }
}

impl Source for Generator {
    fn fill(&mut self, batch: &mut Vec<Reference>) -> Result<()> {
        while self.done < self.args.references && batch.len() < BATCH {
            let page = self.next_page();
            // Drawn even when it cannot matter, so that the pages do not depend on the share of writes.
            let write = self.random.random::<f64>() < self.args.writes;
            batch.push(Reference { page, write });
            self.done += 1;
        }
        Ok(())
    }
}
