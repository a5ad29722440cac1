//! Page-fault-frequency control on the real pager.
//!
//! `cargo bench --bench control -- [pages|extents|load]` runs one part, or all. With
//! `PAGETIDE_BENCH_TIMELINE=FILE`, the timeline of the last three-region run is left in that file.

use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pagetide::{Pager, Pff, Region, RegionBuilder};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const BUDGET: usize = 64 * MIB;

fn pager() -> Pager {
    Pager::builder().budget(BUDGET).build().unwrap()
}

/// A region that is all on disk, with each page's number in its first word.
fn stored(builder: RegionBuilder, len: usize) -> Region {
    let mut region = builder.build(len).unwrap();
    for (number, page) in region.view_mut::<u64>().chunks_mut(PAGE / 8).enumerate() {
        page.fill(number as u64 + 1);
    }
    region.page_out(..).unwrap();
    region
}

fn read(region: &Region, page: usize) {
    assert_eq!(black_box(region.view::<u64>()[page * PAGE / 8]), page as u64 + 1);
}

/// The working set of the changing region in each phase, in MiB.
const PHASES: [Range<usize>; 4] = [0..8, 8..38, 38..54, 54..78];
/// What the changing region gets in the fixed splits, in MiB.
const SPLITS: [usize; 5] = [9, 17, 25, 28, 31];
const STEADY: usize = 64 * MIB;
const STREAM: usize = 512 * MIB;
/// Reads of the steady and of the changing region in each phase. The stream reads a fifth as many pages.
const READS: usize = 100_000;
/// A phase is paced to last at least this long, since the controller works by the clock.
const PHASE_TIME: Duration = Duration::from_secs(4);

/// Runs the phases, and returns the pages missed in each.
fn run_phases(pager: &Pager, [stream, steady, changing]: [RegionBuilder; 3]) -> [u64; 4] {
    let stream = stored(stream, STREAM);
    let (steady, changing) = (stored(steady, STEADY), stored(changing, PHASES[3].end * MIB));
    let _timeline = std::env::var_os("PAGETIDE_BENCH_TIMELINE").map(|path| {
        pager.record_timeline(std::fs::File::create(path).unwrap(), Duration::from_millis(100)).unwrap()
    });
    let (mut random, mut position) = (fastrand::Rng::with_seed(1), 0);
    let hot = STEADY / PAGE / 5;
    PHASES.map(|set| {
        let (before, start) = (pager.stats().loaded_bytes, Instant::now());
        for round in 0..READS {
            let part = if random.u8(..5) > 0 { 0..hot } else { hot..STEADY / PAGE };
            read(&steady, random.usize(part));
            read(&changing, random.usize(set.start * MIB / PAGE..set.end * MIB / PAGE));
            if round % 100 == 0 {
                std::thread::sleep(
                    PHASE_TIME.mul_f64(round as f64 / READS as f64).saturating_sub(start.elapsed()),
                );
            }
            if round % 5 == 0 {
                read(&stream, position);
                position = (position + 1) % (STREAM / PAGE);
            }
        }
        (pager.stats().loaded_bytes - before) / PAGE as u64
    })
}

/// Regions with the default settings, or ones that never move whole extents.
fn builder(pager: &Pager, pff: Pff, single_pages: bool) -> RegionBuilder {
    let builder = pager.region_builder().pff(pff);
    if single_pages { builder.page_size(PAGE) } else { builder }
}

fn controlled(pff: Pff, single_pages: bool) -> [u64; 4] {
    let pager = pager();
    run_phases(&pager, [(); 3].map(|()| builder(&pager, pff, single_pages)))
}

/// The stream gets next to nothing, the changing region `share` bytes and the steady one the rest.
fn fixed(share: usize, single_pages: bool) -> [u64; 4] {
    let pager = pager();
    let frozen = || builder(&pager, Pff::new().thresholds(0.0, f64::INFINITY), single_pages);
    // A maximum would waste its headroom. Minimums set allowances that the evictor keeps to.
    let whole = pager.region(BUDGET).unwrap();
    std::thread::sleep(Duration::from_millis(50));
    let rest = whole.stats().allowance_bytes as usize - share - MIB / 4;
    drop(whole);
    let (steady, changing) = if rest > share {
        (frozen().min_resident(rest), frozen())
    } else {
        (frozen(), frozen().min_resident(share))
    };
    run_phases(&pager, [frozen().max_resident(MIB / 4), steady, changing])
}

fn split(single_pages: bool) {
    let show = |name: &str, misses: [u64; 4]| {
        println!(
            "{name:<24}{} {:>9}",
            misses.map(|count| format!("{count:>9}")).concat(),
            misses.iter().sum::<u64>()
        );
        misses
    };
    println!(
        "{:<24}{} {:>9}",
        "pages missed, by phase",
        PHASES.map(|set| format!("{:>5} MiB", set.len())).concat(),
        "total"
    );
    let splits = SPLITS.map(|share| show(&format!("fixed, {share} MiB"), fixed(share * MIB, single_pages)));
    let best = std::array::from_fn(|phase| splits.iter().map(|misses| misses[phase]).min().unwrap());
    show("best fixed for the phase", best);
    for (name, pff) in [("plain", Pff::new().plain(true)), ("default", Pff::new())] {
        let misses = show(name, controlled(pff, single_pages));
        let ratios = misses.iter().zip(best).map(|(&own, best)| format!("{:>9.2}", own as f64 / best as f64));
        let total = misses.iter().sum::<u64>() as f64 / best.iter().sum::<u64>() as f64;
        println!("{:<24}{} {total:>9.2}", "  over the best", ratios.collect::<String>());
    }
}

/// Two threads each read at random from a region that would fit alone.
fn contend(turn: Option<Duration>, priorities: [i32; 2]) {
    const LEN: usize = 40 * MIB;
    const TIME: Duration = Duration::from_secs(8);
    let pager = pager();
    pager.set_load_control(turn).unwrap();
    let regions = priorities.map(|priority| stored(pager.region_builder().priority(priority), LEN));
    let stop = AtomicBool::new(false);
    let work = |region: &Region| {
        let (mut random, mut reads) = (fastrand::Rng::with_seed(region.id()), 0u64);
        let (mut last, mut longest) = (Instant::now(), Duration::ZERO);
        while !stop.load(Relaxed) {
            (0..64).for_each(|_| read(region, random.usize(..LEN / PAGE)));
            reads += 64;
            longest = longest.max(std::mem::replace(&mut last, Instant::now()).elapsed());
        }
        (reads as f64 / TIME.as_secs_f64() / 1e6, longest)
    };
    let [first, second] = std::thread::scope(|scope| {
        let threads = regions.each_ref().map(|region| scope.spawn(|| work(region)));
        std::thread::sleep(TIME);
        stop.store(true, Relaxed);
        threads.map(|thread| thread.join().unwrap())
    });
    println!(
        "turn {:<6} priorities {priorities:?}: {:>7.2} + {:>7.2} million reads a second, longest wait {:.2?}",
        turn.map_or("none".into(), |turn| format!("{turn:?}")),
        first.0,
        second.0,
        first.1.max(second.1),
    );
}

fn load() {
    contend(None, [0, 0]);
    contend(Some(Duration::from_secs(1)), [0, 0]);
    contend(Some(Duration::from_secs(1)), [1, 0]);
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    // `cargo test --benches` starts this too, without the flag.
    if !arguments.iter().any(|argument| argument == "--bench") {
        return;
    }
    let filter = arguments.iter().find(|argument| !argument.starts_with('-'));
    for (name, part) in [("pages", (|| split(true)) as fn()), ("extents", || split(false)), ("load", load)] {
        if filter.is_none_or(|filter| name.contains(filter.as_str())) {
            part();
        }
    }
}
