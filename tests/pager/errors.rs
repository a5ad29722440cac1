//! Bad input gets an error that names the cause and the remedy.

use pagetide::{Advice, Error, ErrorKind, Pager, Pff};

use crate::support::{KIB, MIB, deadline, pager};

#[track_caller]
pub fn assert_error<T: std::fmt::Debug>(result: Result<T, Error>, kind: ErrorKind, words: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), kind, "{error}");
    assert!(words.iter().all(|word| error.to_string().contains(word)), "{error}");
}

#[test]
fn budgets_that_are_too_small() {
    assert_error(Pager::builder().build(), ErrorKind::Budget, &["budget of 0", "at least"]);
    assert_error(Pager::builder().budget(8 * KIB).build(), ErrorKind::Budget, &["too small", "at least"]);
    assert_error(
        Pager::builder().budget(8 * MIB).watermarks(2, 1).build(),
        ErrorKind::InvalidInput,
        &["watermarks"],
    );
    let pager = pager(8 * MIB);
    assert_error(pager.set_budget(0), ErrorKind::Budget, &["at least"]);
    assert_eq!(pager.budget(), 8 * MIB);
}

#[test]
fn swap_directories_that_will_not_do() {
    let build = |dir| Pager::builder().budget(8 * MIB).swap_dir(dir).build();
    assert_error(
        build("/no/such/place"),
        ErrorKind::SwapDir,
        &["/no/such/place", "No such file", "writable directory"],
    );
    assert_error(build("/proc"), ErrorKind::SwapDir, &["/proc", "writable directory"]);
    assert_error(build("/dev/shm"), ErrorKind::SwapDir, &["tmpfs", "on a disk"]);
    assert_eq!(
        std::io::Error::from(build("/no/such/place").unwrap_err()).kind(),
        std::io::ErrorKind::NotFound
    );
}

#[test]
fn region_settings_that_will_not_do() {
    let pager = pager(8 * MIB);
    let new = || pager.region_builder();
    assert_error(new().page_size(5000).build(MIB), ErrorKind::InvalidInput, &["power of two"]);
    assert_error(new().page_size(2 * MIB).build(MIB), ErrorKind::Budget, &["pages of 2", "at least"]);
    assert_error(new().max_resident(4 * KIB).build(MIB), ErrorKind::Budget, &["maximum", "at least"]);
    assert_error(new().min_resident(9 * MIB).build(MIB), ErrorKind::Budget, &["minimums"]);
    assert_error(
        new().min_resident(3 * MIB).max_resident(2 * MIB).build(MIB),
        ErrorKind::InvalidInput,
        &["above"],
    );
    assert_error(
        new().pff(Pff::new().thresholds(2.0, 1.0)).build(MIB),
        ErrorKind::InvalidInput,
        &["threshold"],
    );
    for len in [1 << 60, usize::MAX] {
        assert_error(pager.region(len), ErrorKind::Io, &["address space", "ask for less"]);
    }
}

#[test]
#[allow(clippy::reversed_empty_ranges)]
fn ranges_out_of_bounds() {
    let _deadline = deadline();
    let pager = pager(8 * MIB);
    let mut region = pager.region(1000).unwrap();
    assert_error(region.pin(0..1001), ErrorKind::OutOfBounds, &["0..1001", "0..1000"]);
    assert_error(region.discard(9..3), ErrorKind::OutOfBounds, &["9..3"]);
    assert_error(region.advise(..=usize::MAX, Advice::Random), ErrorKind::OutOfBounds, &["0..1000"]);
    region.prefetch(5000..usize::MAX);
    assert_eq!(region.view::<[u8; 7]>().len(), 142);
    let mut empty = pager.region(0).unwrap();
    empty.discard(..).unwrap();
    drop(empty.pin(..).unwrap());
    assert!(empty.view::<u64>().is_empty());
}

#[test]
fn pins_that_do_not_fit() {
    let _deadline = deadline();
    let pager = pager(8 * MIB);
    let region = pager.region(64 * MIB).unwrap();
    assert_error(region.pin(..9 * MIB), ErrorKind::Budget, &["to pin 9", "pin less"]);
    let first = region.pin(..4 * MIB).unwrap();
    let again = region.pin(..4 * MIB).unwrap();
    assert_error(region.pin(4 * MIB..8 * MIB), ErrorKind::Budget, &["to pin 8"]);
    assert_error(pager.set_budget(4 * MIB), ErrorKind::Budget, &["to pin 4"]);
    assert_eq!(region.stats().pinned_bytes, 4 * MIB as u64);
    drop((first, again));
    drop(region.pin(4 * MIB..8 * MIB).unwrap());
    let capped = pager.region_builder().max_resident(2 * MIB).build(64 * MIB).unwrap();
    assert_error(capped.pin(..2 * MIB), ErrorKind::Budget, &["resident maximum"]);
}
