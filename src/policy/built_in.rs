//! The policies that can be had by name.

use super::{
    Policy, adaptive, aging, arc, clock, clock_dirty, fifo, frequency, nfu, nru, random, recency,
    second_chance, working_set, wsclock,
};

type Constructor = fn() -> Box<dyn Policy>;

const BUILT_IN: &[(&str, Constructor)] = &[
    ("fifo", boxed::<fifo::Fifo>),
    ("random", boxed::<random::Random>),
    ("lru", boxed::<recency::Lru>),
    ("mru", boxed::<recency::Mru>),
    ("lfu", boxed::<frequency::Lfu>),
    ("mfu", boxed::<frequency::Mfu>),
    ("nru", boxed::<nru::Nru>),
    ("nfu", boxed::<nfu::Nfu>),
    ("aging", boxed::<aging::Aging>),
    ("second-chance", boxed::<second_chance::SecondChance>),
    ("clock", boxed::<clock::Clock>),
    ("clock-dirty", boxed::<clock_dirty::ClockDirty>),
    ("working-set", boxed::<working_set::WorkingSet>),
    ("wsclock", boxed::<wsclock::WsClock>),
    ("arc", boxed::<arc::Arc>),
    ("adaptive", boxed::<adaptive::Adaptive>),
];

fn boxed<P: Policy + Default + 'static>() -> Box<dyn Policy> {
    Box::<P>::default()
}

/// A new instance of a built-in policy, or `None` if `name` is not among [`names`].
///
/// ```
/// use pagetide::policy::{self, PageId};
///
/// let mut clock = policy::by_name("clock-dirty").unwrap();
/// clock.resize(2);
/// clock.insert(PageId::new(1));
/// clock.insert(PageId::new(2));
/// clock.touch(PageId::new(1));
/// assert_eq!(clock.victim(), Some(PageId::new(2)));
/// ```
pub fn by_name(name: &str) -> Option<Box<dyn Policy>> {
    BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, new)| new())
}

/// The names of the built-in policies.
pub fn names() -> impl Iterator<Item = &'static str> {
    BUILT_IN.iter().map(|(name, _)| *name)
}
