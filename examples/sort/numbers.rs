//! The standard library's sort, unchanged, on a slice larger than the budget.

use anyhow::{Result, ensure};
use pagetide::Pager;

use crate::common::phase;

pub fn sort(pager: &Pager, count: usize) -> Result<()> {
    let mut region = pager.region(count * size_of::<u64>())?;
    let numbers = region.view_mut::<u64>();

    let fingerprint = phase(pager, "filling", || {
        let mut random = fastrand::Rng::new();
        numbers.iter_mut().fold(0, |fingerprint, number| {
            *number = random.u64(..);
            add_to(fingerprint, *number)
        })
    });
    phase(pager, "sorting", || numbers.sort_unstable());
    phase(pager, "verifying", || verify(numbers, fingerprint))
}

/// A fingerprint of a collection of numbers, whatever their order.
fn add_to(fingerprint: u64, number: u64) -> u64 {
    fingerprint.wrapping_add(number.wrapping_mul(number.rotate_left(32) | 1))
}

fn verify(numbers: &[u64], fingerprint: u64) -> Result<()> {
    let (mut previous, mut found) = (0, 0);
    for &number in numbers {
        ensure!(previous <= number, "the result is out of order");
        (previous, found) = (number, add_to(found, number));
    }
    ensure!(found == fingerprint, "the result does not hold the numbers that went in");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::with_pager;

    #[test]
    fn sorts_four_times_the_budget() {
        with_pager(8 << 20, |pager| {
            sort(pager, 4 << 20).unwrap();
            assert!(pager.stats().bytes_read >= 24 << 20);
        });
    }

    #[test]
    fn verification_sees_disorder_and_loss() {
        let fingerprint = [3, 1, 2].into_iter().fold(0, add_to);
        assert!(verify(&[1, 2, 3], fingerprint).is_ok());
        assert!(verify(&[1, 3, 2], fingerprint).is_err());
        assert!(verify(&[0, 2, 3], fingerprint).is_err());
    }
}
