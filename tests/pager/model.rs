//! Random operations on a region and on a `Vec<u8>`, which must agree.

use std::ops::Range;

use fastrand::Rng;
use pagetide::{Advice, ErrorKind, Mechanism, Pager, PagerBuilder, Pin, Region, internals, policy};

use crate::restless::stir::stirred;
use crate::support::{KIB, MIB, deadline, number_from_env};

struct Model {
    pager: Pager,
    region: Region,
    expected: Vec<u8>,
    pins: Vec<Pin>,
    budgets: Range<usize>,
    random: Rng,
}

impl Model {
    fn range(&mut self) -> Range<usize> {
        let (total, random) = (self.expected.len(), &mut self.random);
        let longest = [16, 8 * KIB, 8 * KIB, 200 * KIB, total / 6][random.usize(..5)];
        let unit = [1, 1, 4 * KIB, 2 * MIB][random.usize(..4)];
        let start = random.usize(..total) / unit * unit;
        let len = random.usize(..=longest);
        start..total.min(start + if longest >= unit { len.next_multiple_of(unit) } else { len })
    }

    fn step(&mut self) {
        let range = self.range();
        match self.random.usize(..100) {
            0..30 => assert!(self.region[range.clone()] == self.expected[range.clone()], "{range:?} differs"),
            30..55 => {
                self.random.fill(&mut self.expected[range.clone()]);
                self.region[range.clone()].copy_from_slice(&self.expected[range]);
            }
            55..62 => {
                for offset in range.rev().step_by(self.random.usize(1000..30_000)) {
                    self.region[offset] = self.region[offset].wrapping_add(1);
                    self.expected[offset] = self.expected[offset].wrapping_add(1);
                }
            }
            62..65 => {
                self.region[range.clone()].fill(0);
                self.expected[range].fill(0);
            }
            65..72 => {
                self.region.discard(range.clone()).unwrap();
                self.expected[range].fill(0);
            }
            72..78 => match self.region.pin(range) {
                Ok(pin) => self.pins.push(pin),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Budget, "{error}"),
            },
            78..85 if !self.pins.is_empty() => {
                drop(self.pins.swap_remove(self.random.usize(..self.pins.len())))
            }
            78..90 => self.region.prefetch(range),
            90..95 => {
                let advice =
                    [Advice::Normal, Advice::Normal, Advice::Sequential, Advice::Random, Advice::DoneWith];
                self.region.advise(range, advice[self.random.usize(..5)]).unwrap();
            }
            95..97 => self.region.page_out(range).unwrap(),
            97 => {
                self.pins.clear();
                let len = self.expected.len();
                for len in [len - range.len(), len + range.len().min(MIB), len] {
                    self.region.resize(len).unwrap();
                    self.expected.resize(len, 0);
                }
            }
            _ => {
                if let Err(error) = self.pager.set_budget(self.random.usize(self.budgets.clone())) {
                    assert_eq!(error.kind(), ErrorKind::Budget, "{error}");
                }
            }
        }
        assert!(self.pager.stats().resident_bytes <= self.pager.budget() as u64);
    }
}

/// `PAGETIDE_TEST_SEED` replays a failure, and `PAGETIDE_TEST_STEPS` makes the run longer.
fn run(builder: PagerBuilder, budgets: Range<usize>, region: impl FnOnce(&Pager) -> Region) {
    let _deadline = deadline();
    let seed = number_from_env("PAGETIDE_TEST_SEED").unwrap_or(1);
    println!("seed {seed}");
    let pager = builder.budget(budgets.end).build().unwrap();
    let region = region(&pager);
    let (expected, random) = (vec![0; region.len()], Rng::with_seed(seed));
    let mut model = Model { pager, region, expected, pins: Vec::new(), budgets, random };
    for _ in 0..number_from_env("PAGETIDE_TEST_STEPS").unwrap_or(300) {
        model.step();
    }
    assert!(model.region[..] == model.expected[..]);
    assert!(model.pager.stats().evictions > 0);
    model.pins.clear();
    model.region.discard(..).unwrap();
    let stats = model.region.stats();
    assert_eq!((stats.dirty_bytes, stats.pinned_bytes), (0, 0));
}

fn tiny(builder: PagerBuilder) {
    run(builder, 256 * KIB..MIB, |pager| pager.region(5 * MIB + 123).unwrap());
}

fn with_extents(builder: PagerBuilder) {
    run(builder, 14 * MIB..24 * MIB, |pager| pager.region(64 * MIB + 4321).unwrap());
}

#[test]
fn a_tiny_budget() {
    tiny(Pager::builder());
}

#[test]
fn whole_extents() {
    with_extents(Pager::builder());
}

/// These two guard pins, discards and resizing against what `restless::churn` finds in faults.
#[test]
fn a_tiny_budget_on_a_restless_kernel() {
    stirred(Pager::builder(), tiny);
}

#[test]
fn whole_extents_on_a_restless_kernel() {
    stirred(Pager::builder(), with_extents);
}

#[test]
fn without_moves() {
    tiny(Pager::builder().disable(Mechanism::PageMove));
    with_extents(Pager::builder().disable(Mechanism::PageMove).disable(Mechanism::PageTableReclaim));
}

#[test]
fn by_signals() {
    tiny(Pager::builder().require(Mechanism::SignalFaults));
    with_extents(Pager::builder().require(Mechanism::SignalFaults).disable(Mechanism::IoUring));
}

#[test]
fn in_the_faulting_thread() {
    if !crate::conditions::lacks(&[Mechanism::InThreadFaults]) {
        tiny(Pager::builder().require(Mechanism::InThreadFaults));
        with_extents(
            Pager::builder().require(Mechanism::InThreadFaults).disable(Mechanism::PageTableReclaim),
        );
    }
}

#[test]
fn without_the_other_mechanisms() {
    with_extents(Pager::builder().disable(Mechanism::PageTableReclaim).disable(Mechanism::IoUring));
    with_extents(Pager::builder().disable(Mechanism::HugePages).disable(Mechanism::DirectIo));
}

#[test]
fn a_machine_with_larger_pages() {
    let builder = internals::pretend_page_size(Pager::builder(), 64 * KIB);
    run(builder, 4 * MIB..20 * MIB, |pager| pager.region(48 * MIB + 1).unwrap());
}

#[test]
fn fixed_page_sizes_and_a_resident_maximum() {
    run(Pager::builder(), 2 * MIB..8 * MIB, |pager| {
        pager.region_builder().page_size(32 * KIB).max_resident(MIB).build(9 * MIB + 5).unwrap()
    });
    run(Pager::builder(), 32 * MIB..36 * MIB, |pager| {
        pager.region_builder().page_size(2 * MIB).build(47 * MIB).unwrap()
    });
}

#[test]
fn every_policy() {
    for name in policy::names() {
        println!("{name}");
        run(Pager::builder(), 256 * KIB..512 * KIB, |pager| {
            pager.region_builder().policy(policy::by_name(name).unwrap()).build(MIB).unwrap()
        });
    }
}
