//! Times the two dirty trackers against each other, on a kernel that has both.

use std::hint::black_box;
use std::time::{Duration, Instant};

use pagetide::{Mechanism, Pager, PagerBuilder, Result};

const MIB: usize = 1 << 20;
const WORDS_PER_PAGE: usize = 512;
const TRIALS: usize = 5;

/// A name, the budget, the region's length, and the work.
type Workload = (&'static str, usize, usize, fn(&mut [u64]));

const WORKLOADS: [Workload; 4] = [
    ("random reads", MIB, 4 * MIB, |words| at_random(words, 0)),
    ("random reads, 1 in 8 updated", MIB, 4 * MIB, |words| at_random(words, 32)),
    ("random updates", MIB, 4 * MIB, |words| at_random(words, 256)),
    ("scan", 16 * MIB, 32 * MIB, |words| {
        black_box(words.iter().step_by(WORDS_PER_PAGE).sum::<u64>());
    }),
];

/// Reads random words, and then updates `updates` in 256 of them.
fn at_random(words: &mut [u64], updates: u32) {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..600 {
        let at = random.usize(..words.len());
        let word = black_box(words[at]);
        if random.u32(..256) < updates {
            words[at] = word + 1;
        }
    }
}

fn time(builder: PagerBuilder, (_, budget, len, work): Workload) -> Result<Duration> {
    let mut region = builder.budget(budget).build()?.region(len)?;
    region.view_mut::<u64>().iter_mut().step_by(WORDS_PER_PAGE).for_each(|word| *word = 1);
    region.page_out(..)?;
    let started = Instant::now();
    work(region.view_mut());
    region.page_out(..)?;
    Ok(started.elapsed())
}

fn main() -> Result<()> {
    let builders = [PagerBuilder::disable, PagerBuilder::require]
        .map(|choose| choose(Pager::builder(), Mechanism::SoftDirty));
    if let Err(error) = builders[1].clone().budget(MIB).build() {
        println!("nothing to compare: {error}");
        return Ok(());
    }
    println!("{:<30}{:>16}{:>12}{:>8}", "median of 5", "write protection", "soft-dirty", "ratio");
    for workload in WORKLOADS {
        let mut times = [Vec::new(), Vec::new()];
        for trial in 0..2 * TRIALS {
            times[trial % 2].push(time(builders[trial % 2].clone(), workload)?);
        }
        let [protection, soft] = times.map(|mut times| *times.select_nth_unstable(TRIALS / 2).1);
        println!(
            "{:<30}{protection:>16.2?}{soft:>12.2?}{:>8.2}",
            workload.0,
            soft.div_duration_f64(protection)
        );
    }
    Ok(())
}
