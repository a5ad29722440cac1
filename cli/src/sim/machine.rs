//! A fixed number of frames under one policy.

use std::num::NonZeroU64;

use pagetide::policy::{PageId, Policy};
use rustc_hash::FxHashMap;

use crate::trace::Reference;

/// The live pager's pace of ticks.
const TICKS_PER_TURNOVER: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub references: u64,
    pub misses: u64,
    /// Evictions of dirty pages. Pages still dirty at the end do not count.
    pub writebacks: u64,
}

#[derive(Clone, Copy)]
pub enum Outcome {
    Hit,
    FreeFrame,
    Evicted { victim: u64, dirty: bool },
}

pub struct Machine {
    policy: Box<dyn Policy>,
    frames: usize,
    /// Whether each resident page is dirty.
    resident: FxHashMap<u64, bool>,
    counts: Counts,
    /// The references between ticks; without it, ticks follow the misses.
    tick_interval: Option<NonZeroU64>,
    until_tick: u64,
}

impl Machine {
    /// `frames` is at least one.
    pub fn new(mut policy: Box<dyn Policy>, frames: usize, tick_interval: Option<NonZeroU64>) -> Self {
        policy.resize(frames);
        let (resident, counts) = Default::default();
        let mut machine = Self { policy, frames, resident, counts, tick_interval, until_tick: 0 };
        machine.until_tick = machine.tick_period();
        machine
    }

    pub fn counts(&self) -> Counts {
        self.counts
    }

    pub fn run(&mut self, references: &[Reference]) {
        for &reference in references {
            self.step(reference);
        }
    }

    #[inline]
    pub fn step(&mut self, Reference { page, write }: Reference) -> Outcome {
        self.counts.references += 1;
        let (outcome, was_dirty) = match self.resident.get_mut(&page) {
            Some(dirty) => {
                self.policy.touch(PageId::new(page));
                (Outcome::Hit, std::mem::replace(dirty, *dirty || write))
            }
            None => (self.load(page, write), false),
        };
        if write && !was_dirty {
            self.policy.set_dirty(PageId::new(page), true);
        }
        if self.tick_interval.is_some() {
            self.approach_tick();
        }
        outcome
    }

    fn load(&mut self, page: u64, dirty: bool) -> Outcome {
        self.counts.misses += 1;
        self.policy.missed(PageId::new(page));
        let outcome = if self.resident.len() < self.frames { Outcome::FreeFrame } else { self.evict() };
        if self.tick_interval.is_none() {
            self.approach_tick();
        }
        self.policy.insert(PageId::new(page));
        self.resident.insert(page, dirty);
        outcome
    }

    fn evict(&mut self) -> Outcome {
        let victim = self.policy.victim().expect("a policy with listed pages has a victim");
        self.policy.evicted(victim);
        let dirty = self.resident.remove(&victim.number()).expect("a victim is resident");
        self.counts.writebacks += u64::from(dirty);
        Outcome::Evicted { victim: victim.number(), dirty }
    }

    fn tick_period(&self) -> u64 {
        self.tick_interval.map_or(self.frames.div_ceil(TICKS_PER_TURNOVER) as u64, NonZeroU64::get)
    }

    fn approach_tick(&mut self) {
        self.until_tick -= 1;
        if self.until_tick == 0 {
            self.until_tick = self.tick_period();
            self.policy.tick();
        }
    }
}
