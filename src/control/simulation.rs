//! A model of the pager under local replacement, driven one reference at a time.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{Controller, Demand, Meter, Plan, Share};
use crate::policy::{PageId, Policy};

/// A page counts as referenced lately for this long.
const LATELY: Duration = Duration::from_secs(1);

struct Region {
    demand: Demand,
    policy: Box<dyn Policy>,
    /// When each resident page was last referenced.
    resident: FxHashMap<u64, Duration>,
    meter: Meter,
    share: Share,
    misses: u64,
}

impl Region {
    fn limit(&self) -> usize {
        if self.share.hard { self.share.allowance } else { self.demand.max }
    }

    fn evict(&mut self) {
        if let Some(page) = self.policy.victim() {
            self.policy.evicted(page);
            self.resident.remove(&page.number());
            self.meter.evicted(page.number(), 1, self.resident.len());
        }
    }
}

/// Regions that share a budget under the [`Controller`], on a clock that the caller advances.
pub struct Simulation {
    controller: Controller,
    budget: usize,
    regions: Vec<Region>,
    now: Duration,
    plan: Plan,
}

impl Simulation {
    /// A pager with a budget of this many frames.
    pub fn new(controller: Controller, budget: usize) -> Self {
        Self { controller, budget, regions: Vec::new(), now: Duration::ZERO, plan: Plan::default() }
    }

    /// Adds a region with the bounds and settings of `demand`. Regions are numbered from zero.
    pub fn add_region(&mut self, demand: Demand, policy: Box<dyn Policy>) {
        self.regions.push(Region {
            demand: Demand { id: self.regions.len() as u64, ..demand },
            policy,
            resident: FxHashMap::default(),
            meter: Meter::default(),
            share: Share::default(),
            misses: 0,
        });
        self.tick();
    }

    /// References a page, and returns whether that was a miss.
    pub fn reference(&mut self, region: usize, page: u64, write: bool) -> bool {
        let id = PageId::new(page);
        let own = &mut self.regions[region];
        let missed = own.resident.get_mut(&page).map(|last| *last = self.now).is_none();
        if missed {
            self.load(region, id);
        } else {
            own.policy.touch(id);
        }
        if write {
            self.regions[region].policy.set_dirty(id, true);
        }
        missed
    }

    /// Lets time pass.
    pub fn advance(&mut self, time: Duration) {
        let end = self.now.saturating_add(time);
        while let Some(due) = self.plan.next_tick.filter(|&due| due <= end) {
            self.now = due;
            self.tick();
        }
        self.now = end;
    }

    /// The controller's latest decision.
    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    /// The frames that a region holds.
    pub fn resident(&self, region: usize) -> usize {
        self.regions[region].resident.len()
    }

    /// A region's misses so far.
    pub fn misses(&self, region: usize) -> u64 {
        self.regions[region].misses
    }

    fn load(&mut self, index: usize, page: PageId) {
        let resident = self.resident(index);
        self.regions[index].meter.missed(page.number(), 1, resident);
        if self.plan.next_tick.is_none() {
            self.tick();
        }
        let region = &mut self.regions[index];
        region.misses += 1;
        region.policy.missed(page);
        if region.resident.len() >= region.limit() {
            region.evict();
        } else if self.regions.iter().map(|region| region.resident.len()).sum::<usize>() >= self.budget {
            let excess = |other: usize| {
                let Region { resident, share, .. } = &self.regions[other];
                (resident.len() + usize::from(other == index)) as i64 - share.allowance as i64
            };
            let holders = (0..self.regions.len()).filter(|&other| self.resident(other) > 0);
            if let Some(victim) = holders.max_by_key(|&other| excess(other)) {
                self.regions[victim].evict();
            }
        }
        self.regions[index].policy.insert(page);
        self.regions[index].resident.insert(page.number(), self.now);
    }

    fn tick(&mut self) {
        let demands = self.regions.iter_mut().map(|region| Demand {
            resident: region.resident.len(),
            referenced: Some(region.resident.values().filter(|&&last| self.now - last <= LATELY).count()),
            reading: region.meter.read(self.budget),
            ..region.demand.clone()
        });
        self.plan = self.controller.tick(self.now, self.budget, demands.collect());
        for (region, &share) in self.regions.iter_mut().zip(&self.plan.shares) {
            region.share = share;
            region.policy.resize(share.allowance.max(1));
            region.policy.tick();
            while region.resident.len() > region.limit() {
                region.evict();
            }
        }
    }
}
