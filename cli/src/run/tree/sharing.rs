//! Divides the memory that is left for paging among the processes' pagers. Sizes are in bytes.

use std::collections::HashMap;
use std::time::Duration;

use pagetide::internals::control_block::Figures;
use pagetide::internals::credit::LEAST_GRANT;
use pagetide::internals::{Controller, Demand, system_page_size};

use crate::run::tuning::{BUSY_FOR, GROWTH_SHARE, LEAST_GROWTH};

/// One pager as it is now.
pub struct Claimant {
    /// Never reused.
    pub id: u64,
    pub figures: Figures,
    pub demand: Option<Demand>,
    /// Otherwise it gets only what the favoured leave.
    pub is_favoured: bool,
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

    /// The budget that each is to aim for. Those that are not favoured are served in order.
    pub fn divide(&mut self, now: Duration, pool: usize, claimants: Vec<Claimant>) -> Vec<usize> {
        let favours: Vec<_> = claimants.iter().map(|claimant| claimant.is_favoured).collect();
        let (mut favoured, others): (Vec<_>, Vec<_>) = claimants.into_iter().partition(|it| it.is_favoured);
        let pool = pool.saturating_sub(others.len() * LEAST_GRANT);
        let (targets, mut left) = self.divide_among_favoured(now, pool, &mut favoured);
        let mut leftovers = Vec::new();
        for other in others {
            let more = left.min(grown(other.figures.kept()).saturating_sub(LEAST_GRANT));
            left -= more;
            leftovers.push(LEAST_GRANT + more);
        }
        // What nobody wants goes to the first in line, since a suspended one asks for no more.
        let mut extra = left / favoured.len().max(1);
        if let Some(first) = leftovers.first_mut() {
            *first += left;
            extra = 0;
        }
        let mut targets = targets.into_iter().map(|target| target + extra);
        let mut leftovers = leftovers.into_iter();
        favours
            .into_iter()
            .filter_map(|favoured| if favoured { targets.next() } else { leftovers.next() })
            .collect()
    }

    /// Their targets, and what is left. The controller's allowances decide between those that want more than there is.
    fn divide_among_favoured(
        &mut self,
        now: Duration,
        pool: usize,
        claimants: &mut [Claimant],
    ) -> (Vec<usize>, usize) {
        self.consult_controller(now, pool, claimants);
        let want = |claimant: &Claimant| {
            let kept = claimant.figures.kept();
            let is_busy = now < self.known[&claimant.id].busy_until;
            LEAST_GRANT.max(if is_busy { grown(kept) } else { kept })
        };
        let wants: Vec<_> = claimants.iter().map(want).collect();
        let allowed = claimants.iter().map(|claimant| self.known[&claimant.id].allowance.max(LEAST_GRANT));
        let mut targets: Vec<_> = allowed.zip(&wants).map(|(allowed, &want)| allowed.min(want)).collect();
        let left = pool.saturating_sub(targets.iter().sum());
        let left = top_up(&mut targets, &wants, left);
        (targets, left)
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

/// What a busy pager that has `kept` is offered.
fn grown(kept: usize) -> usize {
    kept + LEAST_GROWTH.max(kept / GROWTH_SHARE)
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
        let figures = Figures { budget: bytes, resident: bytes, ..Figures::default() };
        Claimant { id, figures, demand: None, is_favoured: true }
    }

    fn divide<const N: usize>(claimants: [Claimant; N]) -> Vec<usize> {
        let targets = Sharing::new().divide(Duration::ZERO, 400 * MIB, claimants.into());
        targets.into_iter().map(|target| target / MIB).collect()
    }

    #[test]
    fn one_pager_gets_all() {
        assert_eq!((divide([full(1, 10)]), divide([full(1, 900)])), (vec![400], vec![400]));
    }

    #[test]
    fn a_newcomer_gets_what_it_can_fill() {
        assert_eq!(divide([full(1, 390), full(2, 10)]), [374, 26]);
    }

    #[test]
    fn those_that_want_more_than_there_is_get_equal_parts_at_first() {
        assert_eq!(divide([full(1, 300), full(2, 200), full(3, 200), full(4, 150)]), [100; 4]);
    }

    #[test]
    fn the_others_get_what_the_favoured_leave_in_order() {
        let other = |id, mib| Claimant { is_favoured: false, ..full(id, mib) };
        assert_eq!(divide([other(1, 100), full(2, 240), other(3, 100)]), [98, 300, 2]);
    }
}
