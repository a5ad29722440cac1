//! What the pager takes of RAM, disk and CPU, measured from outside.

use std::hint::black_box;
use std::time::Duration;

use pagetide::{Advice, Pager};

use crate::support::{
    KIB, MIB, alone, assert_filled, deadline, fill, filled, pager, status_bytes, swap_bytes, word,
};

/// The threads' stacks, the rings and the code that is paged in on the way.
const SLACK: usize = 4 * MIB;

#[test]
fn peak_memory_stays_within_the_budget() {
    alone(|| {
        let before = status_bytes("VmHWM");
        let pager = pager(32 * MIB);
        let mut region = filled(&pager, 192 * MIB);
        assert_filled(region.view());
        let (words, mut random) = (region.view_mut::<u64>(), fastrand::Rng::with_seed(1));
        for index in (0..12_000).map(|_| random.usize(..24 * MIB)) {
            assert_eq!(words[index], word(index));
            words[index] = black_box(word(index));
        }
        assert_filled(words);
        let growth = status_bytes("VmHWM") - before;
        assert!((24 * MIB..32 * MIB + SLACK).contains(&growth), "grew by {growth}");
    });
}

#[test]
fn a_lower_budget_gives_memory_back_and_a_higher_one_is_used() {
    alone(|| {
        let before = status_bytes("VmRSS");
        let pager = pager(64 * MIB);
        let region = filled(&pager, 48 * MIB);
        assert_eq!(region.stats().bytes_written, 0);
        pager.set_budget(4 * MIB).unwrap();
        assert!(status_bytes("VmRSS") < before + 4 * MIB + SLACK);
        pager.set_budget(80 * MIB).unwrap();
        assert_filled(region.view());
        assert_eq!(region.stats().resident_bytes, 48 * MIB as u64);
    });
}

#[test]
fn a_region_keeps_to_its_own_maximum() {
    alone(|| {
        let before = status_bytes("VmHWM");
        let pager = pager(256 * MIB);
        for (most, len) in [(MIB, 48 * MIB), (20 * MIB, 96 * MIB)] {
            let mut region = pager.region_builder().max_resident(most).build(len).unwrap();
            fill(region.view_mut());
            assert_filled(region.view());
            assert!(region.stats().resident_bytes <= most as u64);
        }
        // Frames that the region has given up wait for reuse. They count against the budget alone.
        assert!(status_bytes("VmHWM") < before + 2 * 20 * MIB + SLACK);
    });
}

#[test]
fn a_terabyte_costs_next_to_nothing() {
    alone(|| {
        let before = status_bytes("VmHWM");
        let pager = pager(1 << 30);
        let mut region = pager.region(1 << 40).unwrap();
        for offset in (0..1 << 40).step_by(1 << 36) {
            region[offset + 1] = 1;
            assert_eq!(region[offset..offset + 2], [0, 1]);
        }
        assert!(status_bytes("VmHWM") < before + 8 * MIB);
        assert_eq!(swap_bytes(&pager), 0);
    });
}

/// What a region keeps about itself is outside the budget, so thousands of them show in the peak.
#[test]
fn a_small_region_costs_a_few_kilobytes() {
    const REGIONS: usize = 5000;
    const EACH: usize = 7 * KIB;
    alone(|| {
        let before = status_bytes("VmHWM");
        let pager = pager(16 * MIB);
        let lens = std::iter::repeat_n(40_000, REGIONS).chain([256 * MIB]);
        let regions: Vec<_> = lens.map(|len| filled(&pager, len)).collect();
        regions.iter().for_each(|region| assert_filled(region.view()));
        let paged = regions.iter().filter(|region| region.stats().bytes_read > 0).count();
        assert!(paged > REGIONS * 9 / 10, "only {paged} regions were read back from the store");
        let growth = status_bytes("VmHWM") - before;
        assert!(growth < 16 * MIB + SLACK + REGIONS * EACH, "grew by {growth}");
    });
}

#[test]
fn a_pass_that_only_reads_writes_nothing() {
    let _deadline = deadline();
    for (budget, len) in [(MIB, 6 * MIB), (20 * MIB, 80 * MIB)] {
        let pager = pager(budget);
        let region = filled(&pager, len);
        region.page_out(..).unwrap();
        let before = region.stats();
        assert_eq!(before.bytes_written, len as u64);
        let (words, mut random) = (region.view::<u64>(), fastrand::Rng::with_seed(1));
        assert_filled(words);
        assert!((0..3000).map(|_| random.usize(..words.len())).all(|index| words[index] == word(index)));
        assert!((0..words.len()).rev().step_by(100).all(|index| words[index] == word(index)));
        region.page_out(..).unwrap();
        assert!(region.stats().bytes_read > len as u64);
        assert_eq!(region.stats().bytes_written, before.bytes_written);
    }
}

#[test]
fn zeros_take_no_disk_and_discarding_gives_ram_and_disk_back() {
    alone(|| {
        let pager = pager(20 * MIB);
        let mut region = pager.region(64 * MIB).unwrap();
        black_box(&mut region[..]).fill(0);
        region.page_out(..).unwrap();
        assert_eq!(swap_bytes(&pager), 0);
        fill(region.view_mut());
        region.page_out(..).unwrap();
        assert!(swap_bytes(&pager) >= 64 * MIB);
        region.discard(16 * MIB + 4 * KIB..).unwrap();
        assert!(swap_bytes(&pager) < 17 * MIB);
        // Without the pin, how much is in RAM would depend on how far read-ahead has got.
        let pin = region.pin(..10 * MIB).unwrap();
        assert_filled(&region.view()[..MIB]);
        let resident = status_bytes("VmRSS");
        drop(pin);
        region.discard(..).unwrap();
        assert!(status_bytes("VmRSS") <= resident - 8 * MIB);
        assert!(swap_bytes(&pager) < 64 * KIB);
    });
}

#[test]
fn streams_are_read_ahead_in_either_direction_and_by_stride() {
    let _deadline = deadline();
    let pager = pager(48 * MIB);
    let region = filled(&pager, 128 * MIB);
    let (words, pages) = (region.view::<u64>(), 128 * MIB / (4 * KIB));
    let both_ends = (0..pages / 2).flat_map(|page| [page, pages - 1 - page]);
    let walks: [Vec<_>; 4] = [
        (0..pages).collect(),
        (0..pages).rev().collect(),
        both_ends.collect(),
        (0..pages).step_by(19).collect(),
    ];
    for walk in walks {
        region.page_out(..).unwrap();
        let before = region.stats();
        assert!(walk.iter().all(|page| words[page * 512] == word(page * 512)));
        let after = region.stats();
        // A reader that catches up with the read-ahead misses, so this is no exact count.
        assert!(after.major_faults - before.major_faults < walk.len() as u64 / 4, "{before:?} {after:?}");
        assert!(after.read_ahead_used_bytes - before.read_ahead_used_bytes > walk.len() as u64 * 1024);
        // An earlier walk's stream may claim a fault or two.
        assert!(
            after.bytes_read - before.bytes_read < (walk.len() * 4 * KIB + 8 * MIB) as u64,
            "{before:?} {after:?}"
        );
    }
}

#[test]
fn advice_and_prefetch_are_followed() {
    let _deadline = deadline();
    let pager = pager(32 * MIB);
    let region = filled(&pager, 8 * MIB);
    let settle = |resident: usize| {
        while region.stats().resident_bytes != resident as u64 {
            std::thread::sleep(Duration::from_millis(1));
        }
    };
    region.advise(.., Advice::DoneWith).unwrap();
    settle(0);
    region.advise(.., Advice::Random).unwrap();
    assert_filled(&region.view()[..MIB / 8]);
    assert_eq!((region.stats().major_faults, region.stats().bytes_read), (256, MIB as u64));
    region.prefetch(MIB..);
    settle(8 * MIB);
    assert_filled(region.view());
    assert_eq!(region.stats().major_faults, 256);
}

#[test]
fn the_evictor_keeps_free_memory_between_the_watermarks() {
    let _deadline = deadline();
    let pager = Pager::builder().budget(8 * MIB).watermarks(2 * MIB, 4 * MIB).build().unwrap();
    let mut region = pager.region(24 * MIB).unwrap();
    // What is read ahead is charged twice while it is copied. The evictor would free that much beyond the high mark.
    region.advise(.., Advice::Random).unwrap();
    fill(region.view_mut());
    while region.stats().resident_bytes > 5 * MIB as u64 {
        std::thread::sleep(Duration::from_millis(1));
    }
    assert!(region.stats().resident_bytes > 2 * MIB as u64);
}

#[test]
fn an_idle_pager_sleeps() {
    alone(|| {
        let pager = pager(16 * MIB);
        let region = filled(&pager, 48 * MIB);
        assert_filled(region.view());
        let switches = || -> String {
            let tasks = std::fs::read_dir("/proc/self/task").unwrap();
            let statuses =
                tasks.flat_map(|task| std::fs::read_to_string(task.unwrap().path().join("status")));
            let ours = statuses.filter(|status| status.starts_with("Name:\tpagetide-"));
            ours.map(|status| status[status.find("voluntary_ctxt").unwrap()..].to_owned()).collect()
        };
        // The deadline fails the test if its threads never stay asleep for this long.
        loop {
            let before = switches();
            std::thread::sleep(Duration::from_millis(1200));
            if switches() == before {
                break assert!(before.len() > 100);
            }
        }
    });
}

/// Shrinking zeros the rest of the last page. The fault for that must not load what has been cut off.
#[test]
fn nothing_stays_in_ram_beyond_the_end_of_a_region_that_has_shrunk() {
    let _deadline = deadline();
    let pager = pager(64 * MIB);
    for len in [4321, MIB + 1, 4 * MIB + 4321] {
        let mut region = filled(&pager, 16 * MIB);
        region.page_out(..).unwrap();
        assert_eq!(region.stats().resident_bytes, 0);
        region.advise(.., Advice::Sequential).unwrap();
        region.resize(len).unwrap();
        assert_filled(bytemuck::cast_slice(&region[..len / 8 * 8]));
        region.discard(..).unwrap();
        assert_eq!(region.stats().resident_bytes, 0, "at a length of {len}");
    }
}
