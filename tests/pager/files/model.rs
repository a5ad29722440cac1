//! Random operations on file regions, and on vectors that stand for the region and for the file.

use std::fs::File;
use std::ops::Range;

use fastrand::Rng;
use pagetide::{
    Advice, ErrorKind, FileMode, Mechanism, Pager, PagerBuilder, Pin, Region, Writable, internals,
};

use super::{assert_same, file_of, noise, read};
use crate::restless::stir::stirred;
use crate::support::{KIB, MIB, deadline, number_from_env};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    ReadOnly,
    CopyOnWrite,
    ReadWrite,
    WriteOnFlush,
}

struct Model<'a, K> {
    mode: Mode,
    region: Region<K>,
    file: &'a File,
    /// Where the region starts in the file.
    start: usize,
    in_region: Vec<u8>,
    /// What the file has there. In read-write mode that is known only just after a flush.
    in_file: &'a mut [u8],
    pins: Vec<Pin>,
    random: Rng,
}

impl<K> Model<'_, K> {
    fn range(&mut self) -> Range<usize> {
        let total = self.in_region.len();
        let len = self.random.choice([9, 9 * KIB, 9 * KIB, 150 * KIB, total / 5]).unwrap();
        let (start, len) = (self.random.usize(..total), self.random.usize(..=len));
        // Both ends of the region, and the boundaries of the file's pages, are where mistakes are made.
        let snap = |offset: usize| (offset + self.start).next_multiple_of(4 * KIB) - self.start;
        let range = match self.random.usize(..8) {
            0 => 0..len,
            1 => total - len.min(total)..total,
            2 | 3 => snap(start)..snap(start + len),
            _ => start..start + len,
        };
        range.start.min(total)..range.end.min(total)
    }

    fn check_file(&self, range: Range<usize>) {
        let found = read(self.file, self.start + range.start..self.start + range.end);
        assert_same(&found, &self.in_file[range.clone()], &format!("{range:?} through the file"));
    }

    fn look(&mut self) {
        let range = self.range();
        match self.random.usize(..20) {
            0..2 => match self.region.pin(range) {
                Ok(pin) => self.pins.push(pin),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Budget, "{error}"),
            },
            2..5 if !self.pins.is_empty() => drop(self.pins.remove(self.random.usize(..self.pins.len()))),
            2..6 => self.region.prefetch(range),
            6 => self.region.page_out(range).unwrap(),
            7 => {
                let all = [Advice::Normal, Advice::Sequential, Advice::Random, Advice::DoneWith];
                self.region.advise(range, self.random.choice(all).unwrap()).unwrap();
            }
            8 | 9 if self.mode != Mode::ReadWrite => self.check_file(range),
            _ => assert_same(
                &self.region[range.clone()],
                &self.in_region[range.clone()],
                &format!("{range:?}"),
            ),
        }
    }

    fn run(&mut self, steps: u64, step: impl Fn(&mut Self)) {
        (0..steps).for_each(|_| step(self));
        assert_same(&self.region, &self.in_region, "the whole region");
        assert!(self.region.stats().evictions > 0 || self.region.len() < MIB);
    }
}

impl Model<'_, Writable> {
    fn look_or_change(&mut self) {
        let range = self.range();
        let bytes = &mut self.in_region[range.clone()];
        match self.random.usize(..20) {
            0..4 => self.random.fill(bytes),
            4 => bytes.fill(0),
            // Going back to what the file has must not pass for no change.
            5 => bytes.copy_from_slice(&self.in_file[range.clone()]),
            6 | 7 => {
                for offset in range.rev().step_by(self.random.usize(2000..40_000)) {
                    self.in_region[offset] ^= 0x55;
                    self.region[offset] ^= 0x55;
                }
                return;
            }
            8..11 if self.mode != Mode::CopyOnWrite => return self.flush(range),
            _ => return self.look(),
        }
        self.region[range].copy_from_slice(bytes);
    }

    fn flush(&mut self, range: Range<usize>) {
        self.region.flush(range.clone()).unwrap();
        self.in_file[range.clone()].copy_from_slice(&self.in_region[range.clone()]);
        let margin = if self.mode == Mode::WriteOnFlush { 64 * KIB } else { 0 };
        self.check_file(range.start.saturating_sub(margin)..self.in_file.len().min(range.end + margin));
    }
}

struct Setup {
    builder: PagerBuilder,
    page_size: Option<usize>,
    /// Each two neighbours bound a region, which has its own thread. The last is the file's length.
    cuts: Vec<usize>,
    steps: u64,
}

impl Setup {
    fn tiny(builder: PagerBuilder) -> Self {
        let cuts = vec![5001, 2 * MIB + 777, 3 * MIB];
        Self { builder: builder.budget(512 * KIB), page_size: None, cuts, steps: 300 }
    }

    fn with_extents(builder: PagerBuilder) -> Self {
        let cuts = vec![123, 34 * MIB + 4321, 34 * MIB + 4321];
        Self { builder: builder.budget(16 * MIB), page_size: None, cuts, steps: 200 }
    }

    /// `PAGETIDE_TEST_SEED` replays a failure, and `PAGETIDE_TEST_STEPS` makes the run longer.
    fn run(self, mode: Mode) {
        let _deadline = deadline();
        let (&len, cuts) = self.cuts.split_last().unwrap();
        let mut expected = noise(len);
        let (pager, file) = (self.builder.clone().build().unwrap(), file_of(&expected));
        std::thread::scope(|scope| {
            let mut rest = &mut expected[cuts[0]..];
            for ends in cuts.windows(2) {
                let in_file = rest.split_off_mut(..ends[1] - ends[0]).unwrap();
                scope.spawn(|| self.run_region(mode, &pager, &file, ends[0], in_file));
            }
        });
        assert_same(&super::contents(&file), &expected, "the file, once the regions are gone");
    }

    fn run_region(&self, mode: Mode, pager: &Pager, file: &File, start: usize, in_file: &mut [u8]) {
        let seed = number_from_env("PAGETIDE_TEST_SEED").unwrap_or(1);
        let slowdown = if std::env::var_os("PAGETIDE_TEST_EMULATED").is_some() { 8 } else { 1 };
        let steps = number_from_env("PAGETIDE_TEST_STEPS").unwrap_or(self.steps / slowdown);
        println!("{mode:?} from {start}, seed {seed}");
        let builder =
            self.page_size.into_iter().fold(pager.region_builder(), |all, size| all.page_size(size));
        let (in_region, pins, random) = (in_file.to_vec(), Vec::new(), Rng::with_seed(seed + start as u64));
        let (offset, len) = (start as u64, in_file.len());
        let file_mode = match mode {
            Mode::ReadOnly => {
                // SAFETY: nobody else changes this range.
                let region =
                    unsafe { builder.map_file_range(file, FileMode::ReadOnly, offset, len) }.unwrap();
                return Model { mode, region, file, start, in_region, in_file, pins, random }
                    .run(steps, Model::look);
            }
            Mode::CopyOnWrite => FileMode::CopyOnWrite,
            Mode::ReadWrite => FileMode::ReadWrite,
            Mode::WriteOnFlush => FileMode::WriteOnFlush,
        };
        // SAFETY: as above.
        let region = unsafe { builder.map_file_range(file, file_mode, offset, len) }.unwrap();
        let mut model = Model { mode, region, file, start, in_region, in_file, pins, random };
        model.run(steps, Model::look_or_change);
        if mode == Mode::ReadWrite {
            // Dropping the region writes the rest.
            model.in_file.copy_from_slice(&model.in_region);
        }
    }
}

macro_rules! in_every_mode {
    ($($name:ident: $setup:expr;)*) => {$(
        mod $name {
            use super::*;
            in_every_mode!(@tests $setup;
                read_only ReadOnly, copy_on_write CopyOnWrite, read_write ReadWrite, write_on_flush WriteOnFlush);
        }
    )*};
    (@tests $setup:expr; $($test:ident $mode:ident),*) => {$(
        #[test]
        fn $test() {
            $setup.run(Mode::$mode);
        }
    )*};
}

/// Guards pins, flushes and each mode's write-back against what `restless::churn` finds in faults.
fn stirred_in_every_mode(setup: fn(PagerBuilder) -> Setup) {
    let modes = [Mode::ReadOnly, Mode::CopyOnWrite, Mode::ReadWrite, Mode::WriteOnFlush];
    stirred(Pager::builder(), |builder| modes.into_iter().for_each(|mode| setup(builder.clone()).run(mode)));
}

#[test]
fn a_tiny_budget_on_a_restless_kernel() {
    stirred_in_every_mode(Setup::tiny);
}

#[test]
fn whole_extents_on_a_restless_kernel() {
    stirred_in_every_mode(Setup::with_extents);
}

fn without(mechanism: Mechanism) -> PagerBuilder {
    Pager::builder().disable(mechanism)
}

in_every_mode! {
    a_tiny_budget: Setup::tiny(Pager::builder());
    whole_extents: Setup::with_extents(Pager::builder());
    small_pages_without_moves: Setup::tiny(without(Mechanism::PageMove).disable(Mechanism::IoUring));
    extents_without_moves: Setup::with_extents(without(Mechanism::PageMove));
    small_pages_without_direct_io: Setup::tiny(without(Mechanism::DirectIo));
    extents_without_direct_io: Setup::with_extents(without(Mechanism::DirectIo));
    a_fixed_page_size: Setup {
        builder: Pager::builder().budget(2 * MIB),
        page_size: Some(32 * KIB),
        cuts: vec![12 * KIB + 1, 5 * MIB + 5, 6 * MIB],
        steps: 200,
    };
    pages_of_a_whole_extent: Setup {
        builder: Pager::builder().budget(32 * MIB),
        page_size: Some(2 * MIB),
        cuts: vec![0, 37 * MIB + 1, 37 * MIB + 9],
        steps: 80,
    };
    a_machine_with_larger_pages: Setup {
        builder: internals::pretend_page_size(Pager::builder(), 64 * KIB).budget(4 * MIB),
        page_size: None,
        cuts: vec![70_000, 7 * MIB + 4 * KIB, 8 * MIB],
        steps: 200,
    };
    adjoining_regions: Setup {
        builder: Pager::builder().budget(MIB),
        page_size: None,
        cuts: vec![1, MIB + 100, MIB + 107, 3 * MIB + 5, 3 * MIB + 6],
        steps: 200,
    };
}
