//! One run of a sweep, on the real pager.

use std::hint::black_box;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use pagetide::{Advice, Pager, Pff, Region, policy};

use super::sweep::{Experiment, Sample, Subject};
use crate::progress::Progress;
use crate::trace::Reference;

/// Being ahead of the rate by less than this is not worth a sleep.
const LEEWAY: Duration = Duration::from_millis(1);
/// The default budget is half as much again as the pages, and this many more, for the pager's own use.
const OVERHEAD_PAGES: usize = 128;

struct Live {
    region: Region,
    page_size: usize,
    start: Instant,
}

impl Subject for Live {
    fn reference(&mut self, reference: Reference, due: Duration) {
        let early = due.saturating_sub(self.start.elapsed());
        if early > LEEWAY {
            std::thread::sleep(early);
        }
        let byte = &mut self.region[reference.page as usize * self.page_size];
        if reference.write {
            *byte = byte.wrapping_add(1);
        }
        black_box(*byte);
    }

    fn sample(&self) -> Sample {
        let stats = self.region.stats();
        let pages = |bytes: u64| bytes as usize / self.page_size;
        Sample {
            seconds: self.start.elapsed().as_secs_f64(),
            faults: pages(stats.loaded_bytes) as u64,
            resident: pages(stats.resident_bytes),
            allowance: pages(stats.allowance_bytes),
            working_set: pages(stats.working_set_bytes),
        }
    }
}

pub fn run(
    experiment: &Experiment,
    pff: Pff,
    swap_dir: Option<&Path>,
    progress: &Progress,
) -> Result<Vec<Sample>> {
    let (pages, page_size) = (experiment.replay.pages, experiment.page_size);
    let builder =
        Pager::builder().budget(experiment.budget.unwrap_or((pages * 3 / 2 + OVERHEAD_PAGES) * page_size));
    let pager = swap_dir.into_iter().fold(builder, |builder, dir| builder.swap_dir(dir)).build()?;
    // Single pages and no read-ahead, so that a fault means what it does in the simulation.
    let policy = policy::by_name(&experiment.policy).context("no such policy")?;
    let mut region = pager.region_builder().page_size(page_size).policy(policy).build(pages * page_size)?;
    // Pages of zeros would never be written out or read back.
    region.fill(1);
    region.page_out(..)?;
    region.advise(.., Advice::Random)?;
    region.set_pff(pff)?;
    let filled = region.stats().loaded_bytes / page_size as u64;
    let mut samples = experiment.replay_on(&mut Live { region, page_size, start: Instant::now() }, progress);
    samples.iter_mut().for_each(|sample| sample.faults -= filled);
    Ok(samples)
}
