//! Which region gives up memory. They are kept in order, so no choice looks at all of them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::control::Replacement;

/// A region's claim to its memory. Sizes are in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    pub priority: i32,
    /// When its next victim was last known to be used.
    pub last_use: u64,
    /// How far it is over its allowance, or under it.
    pub excess: isize,
    /// What it has beyond its minimum and its pins.
    pub surplus: usize,
    /// It has nothing that could be evicted at any price.
    pub is_empty: bool,
}

/// The lower, the sooner: whether it has no surplus, then what `Replacement` goes by, then its id.
type Rank = (bool, i32, u64, Reverse<isize>, u64);

pub struct Donors {
    replacement: Replacement,
    ranks: BTreeMap<u64, Rank>,
    /// With what each is due to give.
    order: BTreeMap<Rank, usize>,
    last_bystander: u64,
}

impl Donors {
    pub fn new(replacement: Replacement) -> Self {
        Self { replacement, ranks: BTreeMap::new(), order: BTreeMap::new(), last_bystander: 0 }
    }

    /// `None` if the region has gone.
    pub fn update(&mut self, id: u64, standing: Option<Standing>) {
        self.ranks.remove(&id).and_then(|rank| self.order.remove(&rank));
        let Some(standing) = standing.filter(|standing| !standing.is_empty) else { return };
        let (priority, last_use) = match self.replacement {
            Replacement::Local => (0, 0),
            Replacement::Global => (0, standing.last_use),
            Replacement::Priority => (standing.priority, 0),
        };
        let rank = (standing.surplus == 0, priority, last_use, Reverse(standing.excess), id);
        self.ranks.insert(id, rank);
        self.order.insert(rank, self.due(standing));
    }

    /// The most that a region should give up in one go.
    pub fn due(&self, standing: Standing) -> usize {
        match usize::try_from(standing.excess) {
            Ok(excess @ 1..) if self.replacement == Replacement::Local => standing.surplus.min(excess),
            _ => standing.surplus,
        }
    }

    /// Each region's id and due. Those that are due to give nothing come last.
    pub fn in_order(&self) -> impl Iterator<Item = (u64, usize)> {
        self.order.iter().map(|(rank, &due)| (rank.4, due))
    }

    /// The regions one after another, to be sampled while others give. An idle one would otherwise never
    /// be found out.
    pub fn next_bystander(&mut self) -> Option<u64> {
        let (&id, _) = self.ranks.range(self.last_bystander + 1..).chain(&self.ranks).next()?;
        self.last_bystander = id;
        (self.ranks.len() > 1).then_some(id)
    }
}
