//! Page-fault-frequency control on the real pager.
//!
//! Each test keeps up a load until the pager has reacted, so that a slow machine only takes longer.

#[allow(dead_code)]
#[path = "pager/support.rs"]
mod support;

use std::fs::File;
use std::io::{Read, Seek};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use pagetide::{Advice, ErrorKind, Pager, Pff, Region, RegionBuilder, Replacement};
use support::{KIB, MIB, alone, assert_filled, deadline, fill, pager, status_bytes, word};

const BUDGET: usize = 8 * MIB;
const QUICK: Pff = Pff::new().interval(Duration::from_millis(20));

/// A region that is all on disk.
fn stored(builder: RegionBuilder, len: usize) -> Region {
    let mut region = builder.build(len).unwrap();
    fill(region.view_mut());
    region.page_out(..).unwrap();
    region
}

fn quick(pager: &Pager) -> RegionBuilder {
    pager.region_builder().pff(QUICK)
}

/// Reads and checks some words at random among the first `len` bytes.
fn read_at_random(region: &Region, len: usize) {
    for _ in 0..64 {
        let index = fastrand::usize(..len / 8);
        assert_eq!(region.view::<u64>()[index], word(index));
    }
}

fn until(done: impl Fn() -> bool, mut work: impl FnMut()) {
    while !done() {
        work();
    }
}

fn rest() {
    std::thread::sleep(Duration::from_millis(5));
}

fn allowance(region: &Region) -> usize {
    region.stats().allowance_bytes as usize
}

fn resident(region: &Region) -> usize {
    region.stats().resident_bytes as usize
}

/// Returns work that reads on through a fresh region. A loop would not do: idle frames help one.
fn stream(region: &Region) -> impl FnMut() {
    let mut bytes = region.iter().step_by(4 * KIB);
    move || assert!(bytes.by_ref().take(16).all(|&byte| byte == 0))
}

#[test]
fn frames_follow_the_work_from_region_to_region_within_their_bounds() {
    let (_deadline, pager) = (deadline(), pager(BUDGET));
    let first = stored(quick(&pager).min_resident(MIB), 5 * MIB);
    let second = stored(quick(&pager).max_resident(4 * MIB), 16 * MIB);
    until(|| resident(&first) == 5 * MIB, || read_at_random(&first, 5 * MIB));
    until(
        || allowance(&second) == 4 * MIB && resident(&second) > 3 * MIB,
        || {
            read_at_random(&second, 8 * MIB);
            assert!(resident(&first) >= MIB && resident(&second) <= 4 * MIB);
        },
    );
    assert!(allowance(&first) >= MIB && allowance(&first) + allowance(&second) <= BUDGET);
}

#[test]
fn a_stream_is_fed_only_once_control_is_made_plain() {
    let (_deadline, pager) = (deadline(), pager(BUDGET));
    let (scanned, hot) = (quick(&pager).build(1 << 40).unwrap(), stored(quick(&pager), 3 * MIB));
    let mut scan = stream(&scanned);
    until(
        || resident(&hot) == 3 * MIB,
        || {
            scan();
            read_at_random(&hot, 3 * MIB);
        },
    );
    let loaded = scanned.stats().loaded_bytes;
    until(|| scanned.stats().loaded_bytes > loaded + 128 * MIB as u64, &mut scan);
    assert!(allowance(&scanned) < BUDGET / 2 && resident(&hot) > 2 * MIB, "{:?}", hot.stats());
    assert!(!pager.is_thrashing());

    scanned.set_pff(QUICK.plain(true)).unwrap();
    until(|| allowance(&scanned) > 5 * MIB && resident(&hot) < 2 * MIB, &mut scan);
}

#[test]
fn shrinking_regardless_returns_ram_and_grows_back() {
    alone(|| {
        let pager = pager(64 * MIB);
        let mut region = quick(&pager).min_resident(2 * MIB).build(32 * MIB).unwrap();
        fill(region.view_mut());
        std::thread::sleep(Duration::from_millis(200));
        assert_eq!(resident(&region), 32 * MIB, "by default a quiet region keeps its frames");

        let before = status_bytes("RssAnon");
        region.set_pff(QUICK.shrink_regardless(true)).unwrap();
        until(|| allowance(&region) == 2 * MIB && status_bytes("RssAnon") < before - 26 * MIB, rest);
        until(|| resident(&region) >= 6 * MIB, || read_at_random(&region, 6 * MIB));
        assert_filled(region.view());
    });
}

/// What is left of a small region that is no longer used, once a large one has turned the budget over
/// often enough to leave it `at_most`.
fn left_after_pressure(replacement: Replacement, priority: i32, len: usize, at_most: usize) -> usize {
    let pager = Pager::builder().budget(BUDGET).replacement(replacement).build().unwrap();
    let frozen = || pager.region_builder().pff(Pff::new().thresholds(0.0, f64::INFINITY)).drop_behind(false);
    let (large, small) = (stored(frozen(), 16 * MIB), stored(frozen().priority(priority), len));
    // Fresh read-ahead would be spared in every mode.
    [&large, &small].iter().for_each(|region| region.advise(.., Advice::Random).unwrap());
    assert_filled(small.view());
    until(|| allowance(&small) > 0, rest);
    assert_filled(large.view());
    for _ in (0..10).take_while(|_| resident(&small) > at_most) {
        assert_filled(large.view());
    }
    resident(&small)
}

#[test]
fn each_kind_of_replacement_takes_from_the_region_it_should() {
    let _deadline = deadline();
    let few = 256 * KIB;
    assert!(left_after_pressure(Replacement::Local, -1, 2 * MIB, BUDGET) > 2 * MIB - few);
    assert!((2 * MIB..4 * MIB).contains(&left_after_pressure(Replacement::Local, 1, 5 * MIB, BUDGET)));
    assert!(left_after_pressure(Replacement::Global, 1, 2 * MIB, few) <= few);
    assert!(left_after_pressure(Replacement::Priority, 1, 5 * MIB, BUDGET) > 5 * MIB - few);
    assert!(left_after_pressure(Replacement::Priority, -1, 2 * MIB, BUDGET) <= few);
}

#[test]
fn a_working_set_beyond_the_budget_is_estimated_and_reported_as_thrashing() {
    let (_deadline, pager) = (deadline(), pager(BUDGET));
    let region = stored(quick(&pager), 32 * MIB);
    let is_near = |mib: u64| region.stats().working_set_bytes.abs_diff(mib << 20) < (mib << 20) / 8;
    until(|| pager.is_thrashing() && is_near(12), || read_at_random(&region, 12 * MIB));
    until(|| !pager.is_thrashing(), || read_at_random(&region, 2 * MIB));
}

fn rows(mut file: File, header: &str) -> Vec<Vec<String>> {
    let mut text = String::new();
    file.rewind().unwrap();
    file.read_to_string(&mut text).unwrap();
    assert_eq!(text.lines().next(), Some(header));
    text.lines().skip(1).map(|line| line.split(',').map(str::to_owned).collect()).collect()
}

#[test]
fn load_control_pauses_only_the_lower_priority_and_the_timeline_shows_it() {
    let (_deadline, pager) = (deadline(), pager(BUDGET));
    let (high, low) = (stored(quick(&pager).priority(1), 5 * MIB), stored(quick(&pager), 5 * MIB));
    // Read-ahead is spared for a second, which is longer than these turns.
    [&high, &low].iter().for_each(|region| region.advise(.., Advice::Random).unwrap());
    let file = tempfile::tempfile().unwrap();
    let recording = pager.record_timeline(file.try_clone().unwrap(), Duration::from_millis(5)).unwrap();
    pager.set_load_control(Some(Duration::from_millis(300))).unwrap();
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        for region in [&high, &low] {
            scope.spawn(|| until(|| stop.load(Relaxed), || read_at_random(region, 5 * MIB)));
        }
        // Only a pause holds a fault for this long, and the fault is served in the end.
        let was_paused = || low.stats().fault_latency(1.0) > Duration::from_millis(250);
        until(|| pager.is_thrashing() && was_paused() && resident(&high) == 5 * MIB, rest);
        stop.store(true, Relaxed);
    });
    recording.finish().unwrap();

    let header =
        "time_ns,region,allowance_bytes,resident_bytes,working_set_bytes,faults_per_second,paused,thrashing";
    let rows = rows(file, header);
    let most = |region: &Region, column: usize| {
        let own = rows.iter().filter(|row| row[1] == region.id().to_string());
        own.map(|row| row[column].parse::<usize>().unwrap()).max().unwrap()
    };
    assert_eq!((most(&high, 6), most(&low, 6), most(&low, 7)), (0, 1, 1));
    assert!((2..=4).all(|column| (4 * MIB..=5 * MIB).contains(&most(&high, column))) && most(&low, 5) > 100);
}

#[test]
fn a_fault_trace_lists_each_fault_in_order() {
    let (_deadline, pager) = (deadline(), pager(BUDGET));
    let page = pagetide::internals::system_page_size();
    let (mut first, second) = (pager.region(64 * MIB).unwrap(), pager.region(64 * MIB).unwrap());
    let file = tempfile::tempfile().unwrap();
    let recording = pager.record_faults(file.try_clone().unwrap()).unwrap();
    let again = pager.record_faults(tempfile::tempfile().unwrap());
    assert_eq!(again.unwrap_err().kind(), ErrorKind::InvalidInput);
    first[700 * page] = 1;
    std::hint::black_box(second[3 * page + 5]);
    recording.finish().unwrap();
    first[0] = 1;

    let rows = rows(file, "time_ns,region,page,access");
    let faults: Vec<_> = rows.iter().map(|row| row[1..].join(",")).collect();
    assert_eq!(faults, [format!("{},700,w", first.id()), format!("{},3,r", second.id())]);
    assert!(rows[0][0].parse::<u64>().unwrap() < rows[1][0].parse().unwrap());
    pager.record_faults(tempfile::tempfile().unwrap()).unwrap().finish().unwrap();
}

#[test]
fn a_stuck_trace_file_holds_up_no_fault_and_the_gap_is_reported() {
    let (_deadline, pager) = (deadline(), pager(BUDGET));
    let page = pagetide::internals::system_page_size();
    let region = pager.region(40_000 * page).unwrap();
    region.advise(.., Advice::Random).unwrap();
    let (mut reader, writer) = std::io::pipe().unwrap();
    let recording = pager.record_faults(std::os::fd::OwnedFd::from(writer).into()).unwrap();
    assert!(region.iter().step_by(page).all(|&byte| byte == 0));

    let drain = std::thread::spawn(move || std::io::read_to_string(&mut reader).unwrap());
    let error = recording.finish().unwrap_err().to_string();
    let missing: usize = error.split(' ').next().unwrap().parse().unwrap();
    let listed = drain.join().unwrap().lines().filter(|line| line.ends_with(",r")).count();
    assert!(missing > 0 && missing + listed >= 40_000, "{error}, {listed} listed");
}

#[test]
fn bad_settings_and_files_are_refused() {
    let pager = pager(BUDGET);
    let read_only = || File::open("Cargo.toml").unwrap();
    let region = pager.region(MIB).unwrap();
    for (error, cause) in [
        (region.set_pff(Pff::new().thresholds(2.0, 1.0)).unwrap_err(), "above the upper"),
        (pager.set_load_control(Some(Duration::ZERO)).unwrap_err(), "from 10ms to 60s"),
        (pager.record_timeline(read_only(), Duration::ZERO).unwrap_err(), "1ms or more"),
        (pager.record_faults(read_only()).unwrap_err(), "open for writing"),
        // The failure has not left the faults taken.
        (pager.record_faults(read_only()).unwrap_err(), "open for writing"),
    ] {
        assert!(error.to_string().contains(cause), "{error}");
    }
}
