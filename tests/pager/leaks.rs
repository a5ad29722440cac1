//! Whatever is made is given back, in any order and at any moment.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use pagetide::{Advice, Mechanism, Pager, internals};

use crate::conditions::{eventually, is_emulated, mappers, page_size, scaled};
use crate::support::{
    KIB, MIB, alone, alone_with, assert_filled, deadline, filled, pager, status_bytes, swap_bytes, word,
};

fn entries(directory: &str) -> usize {
    std::fs::read_dir(directory).unwrap().count()
}

/// The mappings that a fork would leave out: regions, frames and rings.
fn pager_mappings() -> usize {
    let maps = std::fs::read_to_string("/proc/self/smaps").unwrap();
    maps.lines().filter(|line| line.starts_with("VmFlags:") && line.contains(" dc")).count()
}

fn heap_bytes() -> usize {
    // SAFETY: the call takes no pointers.
    let heap = unsafe { libc::mallinfo2() };
    heap.uordblks + heap.hblkhd
}

/// Drops a pager, two regions and a pin in a random order, while reads and writes are in flight.
fn drop_in_flight(random: &mut fastrand::Rng) {
    let slow_disk = |_, _, _| {
        std::thread::sleep(Duration::from_micros(200));
        None
    };
    let (budget, len) = if random.u8(..4) == 0 { (16 * MIB, 6 * MIB) } else { (MIB, MIB) };
    let optional = [Mechanism::IoUring, Mechanism::PageMove, Mechanism::SoftDirty];
    let builder = Pager::builder().budget(budget).disable(optional[random.usize(..3)]);
    let pager = internals::inject(builder, Arc::new(slow_disk)).build().unwrap();
    let (read, written) = (filled(&pager, len), filled(&pager, len));
    let pin = written.pin(..1).unwrap();
    read.page_out(..).unwrap();
    read.prefetch(..);
    written.advise(.., Advice::DoneWith).unwrap();
    std::thread::sleep(Duration::from_micros(random.u64(..600)));
    let keeper = random.bool().then(|| pager.clone());
    let mut parts: [Box<dyn Any>; 4] = [Box::new(pager), Box::new(read), Box::new(written), Box::new(pin)];
    random.shuffle(&mut parts);
    drop(parts);
    if let Some(pager) = keeper {
        // The evictor may still be handing back the frames of its last write.
        eventually(|| internals::holdings(&pager) == (0, 0));
        assert!(swap_bytes(&pager) < 64 * KIB);
    }
}

#[test]
fn dropping_in_the_middle_of_io_leaks_nothing() {
    // The C library counts the freed blocks in a thread's cache as in use, and they come to as much as is allowed.
    alone_with(&[("GLIBC_TUNABLES", "glibc.malloc.tcache_count=0")], || {
        let mut random = fastrand::Rng::with_seed(1);
        let before = (entries("/proc/self/task"), entries("/proc/self/fd"));
        drop_in_flight(&mut random);
        let heap = heap_bytes();
        for _ in 0..scaled(48) {
            drop_in_flight(&mut random);
            assert_eq!((entries("/proc/self/fd"), pager_mappings()), (before.1, 0));
        }
        // A thread that has been joined stays listed for a moment.
        eventually(|| entries("/proc/self/task") == before.0);
        assert!(heap_bytes() < heap + 128 * KIB, "the heap grew from {heap} to {}", heap_bytes());
    });
}

#[test]
fn thousands_of_regions_share_a_pager() {
    alone(|| {
        let pager = pager(256 * page_size());
        let (descriptors, words) = (entries("/proc/self/fd"), page_size() / 8);
        let mut regions: Vec<_> = (0..scaled(4000)).map(|_| pager.region(64 * MIB).unwrap()).collect();
        for (number, region) in regions.iter_mut().enumerate() {
            region.view_mut()[number * words] = word(number);
        }
        assert!(regions.iter().enumerate().all(|(at, region)| region.view::<u64>()[at * words] == word(at)));
        assert!(pager.stats().major_faults > 0);
        assert_eq!(entries("/proc/self/fd"), descriptors);
        drop(regions);
        eventually(|| internals::holdings(&pager) == (0, 0));
    });
}

#[test]
fn two_pagers_keep_to_their_own_budgets() {
    let _deadline = deadline();
    let (small, large) = (pager(MIB), pager(3 * MIB));
    let (source, mut copy) = (filled(&small, 6 * MIB), large.region(6 * MIB).unwrap());
    copy.copy_from_slice(&source);
    assert!(small.stats().resident_bytes <= MIB as u64);
    assert!((MIB..=3 * MIB).contains(&(large.stats().resident_bytes as usize)));
    drop((small, source));
    assert_filled(copy.view());
}

/// Each touched extent needs a page table, which would stay for ever if nothing freed it.
#[test]
fn page_tables_do_not_pile_up_behind_a_stream() {
    const STRIDE: usize = 2 * MIB / 8;
    alone(|| {
        let builders = mappers().into_iter().map(|builder| builder.disable(Mechanism::PageTableReclaim));
        for builder in builders.chain((!is_emulated()).then(Pager::builder)) {
            let extents = if is_emulated() { 800 } else { 2000 };
            let pager = builder.budget(64 * page_size()).build().unwrap();
            let mut region = pager.region(extents * 2 * MIB).unwrap();
            let (words, before) = (region.view_mut::<u64>(), status_bytes("VmPTE"));
            (0..extents).for_each(|extent| words[extent * STRIDE] = word(extent));
            // Freeing a table must not free the range from its registration.
            assert!((0..extents).all(|extent| words[extent * STRIDE] == word(extent)));
            let tables = status_bytes("VmPTE").saturating_sub(before) / page_size();
            assert!(tables < 256, "{tables} page tables with {}", pager.mechanisms());
        }
    });
}
