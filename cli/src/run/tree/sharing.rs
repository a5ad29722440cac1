//! Divides the memory that is left for paging among the processes' pagers. Sizes are in bytes.

use std::collections::HashMap;
use std::time::Duration;

use pagetide::internals::control_block::{Figures, LEAST_GRANT};
use pagetide::internals::{Controller, Demand, system_page_size};

use crate::run::tuning::{BUSY_FOR, GROWTH_SHARE, LEAST_GROWTH};

/// One pager as it is now.
pub struct Claimant {
    /// Never reused.
    pub id: u64,
    pub figures: Figures,
    pub grant: usize,
    pub demand: Option<Demand>,
}

#[derive(Default)]
struct Known {
    /// The latest, less the events that the controller has been told of.
    demand: Demand,
    allowance: usize,
    faults: u64,
    busy_until: Duration,
}

pub struct Sharing {
    controller: Controller,
    known: HashMap<u64, Known>,
}

impl Sharing {
    pub fn new() -> Self {
        Self { controller: Controller::new(system_page_size()), known: HashMap::new() }
    }

    /// The new grants. The controller's allowances decide between those that want more than there is.
    pub fn divide(&mut self, now: Duration, pool: usize, claimants: &mut [Claimant]) -> Vec<usize> {
        self.consult_controller(now, pool, claimants);
        let want = |claimant: &Claimant| {
            let kept = claimant.figures.kept();
            let is_busy = now < self.known[&claimant.id].busy_until;
            LEAST_GRANT.max(kept + if is_busy { LEAST_GROWTH.max(kept / GROWTH_SHARE) } else { 0 })
        };
        let wants: Vec<_> = claimants.iter().map(want).collect();
        let allowed = claimants.iter().map(|claimant| self.known[&claimant.id].allowance.max(LEAST_GRANT));
        let mut targets: Vec<_> = allowed.zip(&wants).map(|(allowed, &want)| allowed.min(want)).collect();
        let left = pool.saturating_sub(targets.iter().sum());
        let left = top_up(&mut targets, &wants, left);
        targets.iter_mut().for_each(|target| *target += left / wants.len());

        // What one gives up is another's only once it has been freed.
        let mut grants: Vec<_> =
            claimants.iter().zip(&targets).map(|(it, &target)| it.grant.min(target)).collect();
        let used = claimants.iter().zip(&grants).map(|(it, &grant)| grant.max(it.figures.footprint));
        let ceilings = claimants.iter().zip(&targets).map(|(it, &target)| target.min(it.figures.footprint));
        let free = pool.saturating_sub(used.sum());
        grants.iter_mut().zip(ceilings).for_each(|(grant, has)| *grant = has.max(*grant));
        top_up(&mut grants, &targets, free);
        grants
    }

    fn consult_controller(&mut self, now: Duration, pool: usize, claimants: &mut [Claimant]) {
        let page = system_page_size();
        let mut before = std::mem::take(&mut self.known);
        let describe = |claimant: &mut Claimant| {
            let unknown = || Known {
                demand: Demand { max: usize::MAX, length: pool / page, ..Demand::default() },
                ..Known::default()
            };
            let mut known = before.remove(&claimant.id).unwrap_or_else(unknown);
            if std::mem::replace(&mut known.faults, claimant.figures.faults) != known.faults
                || known.allowance == 0
            {
                known.busy_until = now + BUSY_FOR;
            }
            let demand = claimant.demand.take().unwrap_or(known.demand);
            known.demand =
                Demand { reading: Default::default(), returns: Default::default(), ..demand.clone() };
            self.known.insert(claimant.id, known);
            Demand { id: claimant.id, resident: claimant.figures.resident / page, ..demand }
        };
        let demands = claimants.iter_mut().map(describe).collect();
        let overhead =
            claimants.iter().map(|claimant| claimant.figures.overhead).sum::<usize>().min(pool / 2);
        let plan = self.controller.tick(now, (pool - overhead) / page, demands);
        for (claimant, share) in claimants.iter().zip(plan.shares) {
            let known = self.known.get_mut(&claimant.id).expect("it has just been described");
            known.allowance =
                1 + share.allowance * page + claimant.figures.overhead.min(pool / 2 / claimants.len());
        }
    }
}

/// Raises `amounts` toward `ceilings` in equal parts of `spare`, and returns what is left of that.
fn top_up(amounts: &mut [usize], ceilings: &[usize], mut spare: usize) -> usize {
    let mut order: Vec<_> = (0..amounts.len()).collect();
    order.sort_by_key(|&index| ceilings[index].saturating_sub(amounts[index]));
    for (rank, &index) in order.iter().enumerate() {
        let added = ceilings[index].saturating_sub(amounts[index]).min(spare / (order.len() - rank));
        (amounts[index], spare) = (amounts[index] + added, spare - added);
    }
    spare
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn full(id: u64, mib: usize) -> Claimant {
        let bytes = mib * MIB;
        let figures = Figures { budget: bytes, footprint: bytes, resident: bytes, ..Figures::default() };
        Claimant { id, figures, grant: bytes, demand: None }
    }

    fn divide(claimants: &mut [Claimant]) -> Vec<usize> {
        let grants = Sharing::new().divide(Duration::ZERO, 400 * MIB, claimants);
        grants.into_iter().map(|grant| grant / MIB).collect()
    }

    #[test]
    fn one_pager_gets_all() {
        assert_eq!((divide(&mut [full(1, 10)]), divide(&mut [full(1, 900)])), (vec![400], vec![400]));
    }

    #[test]
    fn a_newcomer_grows_only_as_the_other_frees_memory() {
        assert_eq!(divide(&mut [full(1, 390), full(2, 10)]), [374, 10]);
        assert_eq!(divide(&mut [full(1, 374), full(2, 10)]), [374, 26]);
    }

    #[test]
    fn those_that_want_more_than_there_is_get_equal_parts_at_first() {
        assert_eq!(divide(&mut [full(1, 300), full(2, 200), full(3, 200), full(4, 150)]), [100; 4]);
    }
}
