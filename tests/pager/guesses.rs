//! What the pager loads unasked, other than for a stream.

use std::hint::black_box;
use std::time::Duration;

use pagetide::{Advice, Mechanism};

use crate::conditions::{lacks, page_size};
use crate::support::{MIB, assert_filled, deadline, filled, pager, word};

const RECORDS: usize = 400;

#[test]
fn a_record_of_two_pages_takes_one_read_and_only_its_change_is_written() {
    let _deadline = deadline();
    let mut region = filled(&pager(32 * MIB), 256 * MIB);
    region.page_out(..).unwrap();
    let page = page_size() / 8;
    let mut starts: Vec<_> = (0..region.len() / 8).step_by(32 * page).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut starts);

    let (before, words) = (region.stats(), region.view_mut::<u64>());
    for &start in &starts[..RECORDS] {
        words[start] = 0;
        assert_eq!(black_box(&mut *words)[start + page], word(start + page));
    }
    region.page_out(..).unwrap();
    let after = region.stats();
    assert!(after.major_faults - before.major_faults < RECORDS as u64 * 5 / 4, "{before:?} {after:?}");
    assert_eq!(after.bytes_written - before.bytes_written, (RECORDS * page_size()) as u64);

    region.advise(.., Advice::Random).unwrap();
    for &start in &starts[..RECORDS] {
        assert_eq!(std::mem::replace(&mut region.view_mut::<u64>()[start], word(start)), 0);
    }
    assert_eq!(region.stats().bytes_read - after.bytes_read, (RECORDS * page_size()) as u64);
    region.advise(.., Advice::Normal).unwrap();
    assert_filled(region.view());
}

#[test]
fn what_lies_ahead_of_a_rising_front_is_loaded_in_a_lull() {
    if lacks(&[Mechanism::HugePages]) {
        return;
    }
    let _deadline = deadline();
    // A busy machine can hold this thread up for so long that the pager stops watching.
    loop {
        let mut region = filled(&pager(96 * MIB), 192 * MIB);
        let loaded_unasked = (0..48).any(|number| {
            // Filling left the start resident.
            let words = &mut region.view_mut::<u64>()[number * MIB / 8..];
            for _ in 0..6 {
                *black_box(&mut words[0]) = word(number * MIB / 8);
                std::thread::sleep(Duration::from_millis(1));
            }
            let stats = region.stats();
            stats.bytes_read >= 4 * MIB as u64 && stats.major_faults == 0
        });
        assert_filled(region.view());
        if loaded_unasked {
            break;
        }
    }
}
