//! Many threads on pages that keep being evicted.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pagetide::{Mechanism, Pager, PagerBuilder, Region};

use crate::support::{KIB, MIB, assert_filled, deadline, filled, pager};

pub fn atomics(region: &mut Region) -> &[AtomicU64] {
    let words = region.view_mut::<u64>();
    // SAFETY: the layout is the same, and the borrow is exclusive.
    unsafe { std::slice::from_raw_parts(words.as_mut_ptr().cast(), words.len()) }
}

/// Eight threads add to one counter a page, and `pick` gives a thread's next page.
fn count(builder: PagerBuilder, len: usize, additions: usize, pick: impl Fn(usize, usize) -> usize + Sync) {
    const THREADS: usize = 8;
    const STRIDE: usize = 4 * KIB / 8;
    let _deadline = deadline();
    let pager = builder.build().unwrap();
    let mut region = pager.region(len).unwrap();
    let (counters, pages) = (atomics(&mut region), len / (4 * KIB));
    let pages_of = |thread| {
        (0..additions).map(move |step| (thread, step)).map(|(thread, step)| pick(thread, step) % pages)
    };
    std::thread::scope(|scope| {
        for thread in 0..THREADS {
            scope.spawn(move || {
                for page in pages_of(thread) {
                    // Loading first makes the page arrive clean, so that the store has a window to be lost in.
                    counters[page * STRIDE].load(Relaxed);
                    counters[page * STRIDE].fetch_add(1, Relaxed);
                }
            });
        }
    });
    let mut expected = vec![0; pages];
    (0..THREADS).flat_map(pages_of).for_each(|page| expected[page] += 1);
    assert!(counters.iter().step_by(STRIDE).map(|counter| counter.load(Relaxed)).eq(expected));
    assert!(pager.stats().bytes_written > len as u64);
}

fn scattered(thread: usize, step: usize) -> usize {
    fastrand::Rng::with_seed((thread << 32 | step) as u64).usize(..)
}

#[test]
fn increments_on_small_pages_add_up() {
    count(Pager::builder().budget(256 * KIB), MIB, 1000, scattered);
    count(Pager::builder().budget(256 * KIB).disable(Mechanism::PageMove), MIB, 1000, scattered);
}

#[test]
fn increments_on_whole_extents_add_up() {
    let chasing = |thread, step| step + thread / 4 * 5000;
    count(Pager::builder().budget(20 * MIB), 48 * MIB, 40_000, chasing);
    count(Pager::builder().budget(20 * MIB).disable(Mechanism::PageMove), 48 * MIB, 40_000, chasing);
}

#[test]
fn threads_with_regions_of_their_own_share_a_budget() {
    let _deadline = deadline();
    let pager = pager(24 * MIB);
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| assert_filled(filled(&pager, 16 * MIB).view()));
        }
    });
    assert_eq!(pager.stats().resident_bytes, 0);
}
