//! Page-fault-frequency control on the real pager.
//!
//! `cargo bench --bench control -- [pages|extents|load]` runs one part, or all.

use std::hint::black_box;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pagetide::{Advice, Pager, Pff, Region, RegionBuilder};

const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const BUDGET: usize = 32 * MIB;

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
const PHASES: [Range<usize>; 4] = [0..4, 4..19, 19..27, 27..39];
/// What the changing region gets in the fixed splits, in MiB.
const SPLITS: [usize; 4] = [6, 11, 16, 20];
const STEADY: usize = 32 * MIB;
const STREAM: usize = 160 * MIB;
/// Reads of the steady and of the changing region in each phase. The stream reads a fifth as many pages.
const READS: usize = 100_000;
/// A phase is paced to last at least this long, since the controller works by the clock.
const PHASE_TIME: Duration = Duration::from_secs(10);

/// Runs the phases, and returns the pages missed in each.
fn run_phases([stream, steady, changing]: [RegionBuilder; 3], single_pages: bool) -> [u64; 4] {
    let stream = stored(stream, STREAM);
    let (steady, changing) = (stored(steady, STEADY), stored(changing, PHASES[3].end * MIB));
    for region in [&steady, &changing].into_iter().filter(|_| single_pages) {
        region.advise(.., Advice::Random).unwrap();
    }
    let (mut random, mut position) = (fastrand::Rng::with_seed(1), 0);
    let hot = STEADY / PAGE / 5;
    let loaded =
        || [&stream, &steady, &changing].iter().map(|region| region.stats().loaded_bytes).sum::<u64>();
    PHASES.map(|set| {
        let (before, start) = (loaded(), Instant::now());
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
        (loaded() - before) / PAGE as u64
    })
}

/// Regions with the default settings, or ones that never move whole extents.
fn builder(pager: &Pager, pff: Pff, single_pages: bool) -> RegionBuilder {
    let builder = pager.region_builder().pff(pff);
    if single_pages { builder.page_size(PAGE) } else { builder }
}

fn controlled(pff: Pff, single_pages: bool) -> [u64; 4] {
    let pager = pager();
    run_phases([(); 3].map(|()| builder(&pager, pff, single_pages)), single_pages)
}

/// Each region has a pager of its own. The changing one gets `share` bytes of the budget and the steady
/// one the rest. The stream's comes on top, which favours the fixed split.
fn fixed(share: usize, single_pages: bool) -> [u64; 4] {
    let pagers =
        [4 * MIB, BUDGET - share, share].map(|budget| Pager::builder().budget(budget).build().unwrap());
    run_phases(pagers.each_ref().map(|pager| builder(pager, Pff::new(), single_pages)), single_pages)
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
    // Misses are counted rather than timed, so the runs can share the machine.
    let start = Instant::now();
    let (splits, controls) = std::thread::scope(|scope| {
        let splits = SPLITS.map(|share| (share, scope.spawn(move || fixed(share * MIB, single_pages))));
        let controls = [("plain", Pff::new().plain(true)), ("default", Pff::new())]
            .map(|(name, pff)| (name, scope.spawn(move || controlled(pff, single_pages))));
        let splits = splits.map(|(share, run)| show(&format!("fixed, {share} MiB"), run.join().unwrap()));
        (splits, controls.map(|(name, run)| (name, run.join().unwrap())))
    });
    let best = std::array::from_fn(|phase| splits.iter().map(|misses| misses[phase]).min().unwrap());
    show("best fixed for the phase", best);
    for (name, misses) in controls {
        show(name, misses);
        let ratios = misses.iter().zip(best).map(|(&own, best)| format!("{:>9.2}", own as f64 / best as f64));
        let total = misses.iter().sum::<u64>() as f64 / best.iter().sum::<u64>() as f64;
        println!("{:<24}{} {total:>9.2}", "  over the best", ratios.collect::<String>());
    }
    println!("The slowest run took {:.0?}.", start.elapsed());
}

/// Two threads each read at random from a region that would fit alone.
fn contend(turn: Option<Duration>, priorities: [i32; 2]) {
    const LEN: usize = 20 * MIB;
    const TIME: Duration = Duration::from_secs(6);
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
        (reads as f64 / TIME.as_secs_f64() / 1e3, longest)
    };
    let [first, second] = std::thread::scope(|scope| {
        let threads = regions.each_ref().map(|region| scope.spawn(|| work(region)));
        std::thread::sleep(TIME);
        stop.store(true, Relaxed);
        threads.map(|thread| thread.join().unwrap())
    });
    println!(
        "turn {:<6} priorities {priorities:?}: {:>7.1} + {:>7.1} thousand reads a second, longest wait {:.2?}",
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
