//! The compressed tier.

use std::sync::Arc;
use std::time::Duration;

use pagetide::internals::{self, Operation};
use pagetide::{ErrorKind, Pager, PagerBuilder, Stats};

use super::data::Pages;
use crate::conditions::{assert_ended, eventually, mappers, page_size};
use crate::errors::assert_error;
use crate::support::{MIB, alone, assert_filled, deadline, filled, in_own_process, status_bytes};

fn compressing(budget: usize) -> PagerBuilder {
    Pager::builder().budget(budget).compress(true)
}

#[test]
fn scattered_reads_of_twice_the_budget_soon_need_no_disk() {
    let _deadline = deadline();
    for builder in mappers() {
        let pager = builder.budget(4 * MIB).compress(true).build().unwrap();
        let mut pages = Pages::new(&pager, 7 * MIB);
        eventually(|| {
            let before = pager.stats();
            pages.visit(pages.count(), 0);
            let after = pager.stats();
            let from_tier = after.decompressed_bytes - before.decompressed_bytes;
            (after.bytes_read - before.bytes_read) * 50 < from_tier
                && after.bytes_written == before.bytes_written
        });
        let stats = pager.stats();
        assert!(stats.compressed_bytes > 3 * stats.compressed_ram_bytes, "{stats:?}");
    }
}

#[test]
fn scattered_misses_bring_in_what_a_stream_had_sent_to_disk() {
    let (_deadline, pager) = (deadline(), compressing(32 * MIB).build().unwrap());
    let mut pages = Pages::new(&pager, 48 * MIB);
    pages.region.page_out(..).unwrap();
    assert_eq!(pager.stats().compressed_bytes, 0);
    // Pages that entered one by one would each have missed first.
    let before = pager.stats().major_faults;
    eventually(|| {
        pages.visit(100, 0);
        let stats = pager.stats();
        stats.compressed_bytes > (stats.major_faults - before) * page_size() as u64
    });
    pages.check_all();
}

#[test]
fn the_coldest_pages_move_on_compressed_and_the_budget_holds() {
    alone(|| {
        let (pager, before) = (compressing(4 * MIB).build().unwrap(), status_bytes("RssAnon"));
        let mut pages = Pages::new(&pager, 24 * MIB);
        for _ in 0..3 {
            pages.visit(pages.count() / 2, 80);
            assert!(status_bytes("RssAnon") - before < 6 * MIB, "{:?}", pager.stats());
        }
        pages.check_all();
        assert!(pager.stats().stored_bytes < 22 * MIB as u64 && pager.stats().decompressed_bytes > 0);
        pager.set_budget(MIB).unwrap();
        assert!(pager.stats().compressed_ram_bytes < MIB as u64);
        pages.check_all();
        drop(pages);
        eventually(|| internals::holdings(&pager) == (0, 0) && pager.stats().compressed_ram_bytes == 0);
    });
}

#[test]
fn what_does_not_compress_passes_it_by() {
    let (_deadline, pager, mut random) =
        (deadline(), compressing(2 * MIB).build().unwrap(), fastrand::Rng::with_seed(1));
    let (mut region, mut plain) = (pager.region(8 * MIB).unwrap(), vec![0; 8 * MIB]);
    random.fill(&mut plain);
    region.copy_from_slice(&plain);
    for at in std::iter::repeat_with(|| random.usize(..8 * MIB)).take(3000) {
        (region[at], plain[at]) = (!region[at], !plain[at]);
    }
    assert!(region[..] == plain && pager.stats().compressed_ram_bytes == 0);
}

fn with_slow_writes(builder: PagerBuilder) -> PagerBuilder {
    let throttle = |operation, _, len: u64| {
        std::thread::sleep(Duration::from_nanos(if operation == Operation::Write { len * 40 } else { 0 }));
        None
    };
    internals::inject(builder, Arc::new(throttle))
}

/// Streams over more than the budget, in pages that shrink by a third, or if `is_noise` says so not at all.
fn assert_that_the_budget_holds(
    builder: fn(usize) -> PagerBuilder,
    len: usize,
    is_noise: fn(usize) -> bool,
) -> Stats {
    const BUDGET: usize = 64 * MIB;
    let pager = builder(BUDGET).build().unwrap();
    let before = status_bytes("VmRSS");
    let mut region = pager.region(len).unwrap();
    let words_per_page = page_size() / 8;
    let value = |at: usize, pass: u64| {
        let noise = fastrand::Rng::with_seed(at as u64 ^ pass << 40).u64(..);
        if is_noise(at / words_per_page) { noise } else { noise >> 24 }
    };
    for pass in 0..3 {
        for (at, word) in region.view_mut::<u64>().iter_mut().enumerate() {
            assert!(pass == 0 || *word == value(at, pass - 1), "word {at} is wrong");
            *word = value(at, pass);
        }
    }
    let stats = pager.stats();
    assert!(stats.decompressed_bytes > 0, "{stats:?}");
    let peak = status_bytes("VmHWM") - before;
    assert!(peak < BUDGET + 3 * MIB, "a peak of {peak} with {stats:?}");
    stats
}

#[test]
fn the_budget_holds_while_a_slow_device_takes_the_rest_of_what_has_compressed() {
    alone(|| {
        let builder = |budget| with_slow_writes(compressing(budget));
        let stats = assert_that_the_budget_holds(builder, 112 * MIB, |page| page.is_multiple_of(16));
        assert!(stats.bytes_read > 0, "{stats:?}");
    });
}

#[test]
fn the_budget_holds_while_what_is_written_behind_is_compressed() {
    alone(|| {
        assert_that_the_budget_holds(|budget| compressing(budget).store("none"), 70 * MIB, |_| false);
    });
}

#[test]
fn a_stream_is_compressed_for_a_slow_device() {
    let _deadline = deadline();
    let pager = with_slow_writes(compressing(16 * MIB)).build().unwrap();
    let mut pages = Pages::new(&pager, 40 * MIB);
    let before = pager.stats().bytes_written;
    pages.rewrite();
    assert!(pager.stats().bytes_written - before < 12 * MIB as u64, "{:?}", pager.stats());
    pages.check_all();
}

#[test]
fn with_no_store_it_says_when_the_data_no_longer_fits() {
    let output = in_own_process(|| {
        let builder = Pager::builder().budget(8 * MIB).store("none").swap_dir("/nonexistent");
        assert_error(
            builder.clone().compress(false).build(),
            ErrorKind::InvalidInput,
            &["none", "compression"],
        );
        let pager = builder.build().unwrap();
        let mut pages = Pages::new(&pager, 16 * MIB);
        pages.visit(2 * pages.count(), 30);
        assert!(pager.write_error().is_none() && pager.stats().bytes_written == 0);
        assert!(pager.stats().resident_bytes + pager.stats().compressed_ram_bytes <= 8 * MIB as u64);

        let excess = filled(&pager, 8 * MIB + page_size());
        assert_eq!(pager.write_error().unwrap().kind(), ErrorKind::StorageFull);
        assert_filled(excess.view());
        drop(excess);
        eventually(|| pager.write_error().is_none());
        pages.check_all();
    });
    assert_ended(&output, None, &["no longer fits", "more memory"]);
}
