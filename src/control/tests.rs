//! The controller's behaviour over time, in simulation.

use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::policy;

const BUDGET: usize = 2000;
const INTERVAL: Duration = Duration::from_millis(100);

/// How a region is used during a phase. The counts are references in each millisecond.
#[derive(Clone, Copy, Debug)]
enum Use {
    Idle,
    Stream {
        count: u64,
    },
    Loop {
        pages: u64,
        count: u64,
    },
    Uniform {
        first: u64,
        pages: u64,
        count: u64,
    },
    /// Four references in five go to the first fifth of the pages.
    Skewed {
        pages: u64,
        count: u64,
    },
}
use Use::*;

struct Program {
    random: fastrand::Rng,
    position: u64,
}

impl Program {
    fn new(region: usize) -> Self {
        Self { random: fastrand::Rng::with_seed(region as u64), position: 0 }
    }

    fn run_a_millisecond(&mut self, pattern: Use, simulation: &mut Simulation, region: usize) {
        let (Stream { count } | Loop { count, .. } | Uniform { count, .. } | Skewed { count, .. }) = pattern
        else {
            return;
        };
        for _ in 0..count {
            self.position += 1;
            let page = match pattern {
                Idle | Stream { .. } => self.position,
                Loop { pages, .. } => self.position % pages,
                Uniform { first, pages, .. } => first + self.random.u64(..pages),
                Skewed { pages, .. } if self.random.u8(..5) > 0 => self.random.u64(..pages / 5),
                Skewed { pages, .. } => self.random.u64(pages / 5..pages),
            };
            simulation.reference(region, page, false);
        }
    }
}

struct Lab {
    simulation: Simulation,
    programs: Vec<Program>,
}

fn unbounded(pff: Pff) -> Demand {
    Demand { max: usize::MAX, length: usize::MAX, pff, ..Demand::default() }
}

impl Lab {
    fn new(demands: &[Demand], turn: Option<Duration>) -> Self {
        let mut controller = Controller::new(4096);
        controller.set_load_control(turn);
        let mut simulation = Simulation::new(controller, BUDGET);
        for demand in demands {
            simulation.add_region(demand.clone(), policy::by_name("clock-dirty").unwrap());
        }
        Self { simulation, programs: (0..demands.len()).map(Program::new).collect() }
    }

    fn of(regions: usize, pff: Pff) -> Self {
        Self::new(&vec![unbounded(pff); regions], None)
    }

    /// Returns the plan after each interval.
    fn run(&mut self, patterns: &[Use], intervals: usize) -> Vec<Plan> {
        let mut run_an_interval = || {
            for _ in 0..INTERVAL.as_millis() {
                for (region, (program, &pattern)) in self.programs.iter_mut().zip(patterns).enumerate() {
                    if self.simulation.plan().shares[region].paused_until.is_none() {
                        program.run_a_millisecond(pattern, &mut self.simulation, region);
                    }
                }
                self.simulation.advance(Duration::from_millis(1));
            }
            self.simulation.plan().clone()
        };
        (0..intervals).map(|_| run_an_interval()).collect()
    }

    fn misses(&self) -> u64 {
        (0..self.programs.len()).map(|region| self.simulation.misses(region)).sum()
    }

    fn share(&self, region: usize) -> Share {
        self.simulation.plan().shares[region]
    }

    fn misses_during(&mut self, patterns: &[Use], intervals: usize) -> (u64, Vec<Plan>) {
        let before = self.misses();
        let plans = self.run(patterns, intervals);
        (self.misses() - before, plans)
    }
}

const PHASE: usize = 100;
const GRID: usize = 20;

/// The fewest misses in each phase, over every split of the budget into twentieths between the
/// last two regions. The stream gets nothing, and no split pays for the change from the one before.
fn best_fixed_splits(phases: &[[Use; 3]]) -> Vec<u64> {
    let alone = |region: usize, parts: usize| -> Vec<u64> {
        let frames = (BUDGET * parts / GRID).max(1);
        let mut lab = Lab::new(&[Demand { min: frames, max: frames, ..unbounded(Pff::new()) }], None);
        lab.programs[0] = Program::new(region);
        phases.iter().map(|phase| lab.misses_during(&phase[region..], PHASE).0).collect()
    };
    let stream = alone(0, 0);
    let splits: Vec<_> = (0..=GRID).map(|parts| (alone(1, parts), alone(2, GRID - parts))).collect();
    let best = |phase: usize| splits.iter().map(|(steady, phased)| steady[phase] + phased[phase]).min();
    (0..phases.len()).map(|phase| stream[phase] + best(phase).unwrap()).collect()
}

fn three_regions(steady: Use, phased: [Use; 4]) -> [[Use; 3]; 4] {
    phased.map(|phased| [Stream { count: 2 }, steady, phased])
}

fn changing_sets(count: u64) -> [Use; 4] {
    [(0, 300), (1000, 1200), (3000, 600), (4000, 1000)].map(|(first, pages)| Uniform { first, pages, count })
}

fn assert_near_the_best_split(phases: [[Use; 3]; 4]) {
    let mut lab = Lab::of(3, Pff::new());
    for (phase, best) in phases.iter().zip(best_fixed_splits(&phases)) {
        let (misses, plans) = lab.misses_during(phase, PHASE);
        let settled = &plans[PHASE / 2..];
        // Drifting one way is still converging. Oscillation is going both ways.
        let swing = |region: usize| {
            let moves = || settled.windows(2).map(|pair| [0, 1].map(|at| pair[at].shares[region].allowance));
            let gained: usize = moves().map(|[from, to]| to.saturating_sub(from)).sum();
            gained.min(moves().map(|[from, to]| from.saturating_sub(to)).sum())
        };
        let swing = (0..3).map(swing).max().unwrap();
        println!(
            "{:?}: {:.3} of the best split's misses, swing {swing}",
            phase[2],
            misses as f64 / best as f64
        );
        assert!(misses as f64 <= 1.15 * best as f64, "{misses} misses against {best}");
        assert!(swing <= BUDGET / 20, "an allowance still swings by {swing} frames");
    }
}

#[test]
fn near_the_best_split_when_both_working_sets_fit() {
    assert_near_the_best_split(three_regions(Uniform { first: 0, pages: 700, count: 10 }, changing_sets(10)));
}

#[test]
fn near_the_best_split_when_frames_are_contested() {
    assert_near_the_best_split(three_regions(Skewed { pages: 2500, count: 10 }, changing_sets(10)));
}

#[test]
fn near_the_best_split_with_loops() {
    let loops = [300, 1200, 600, 1000].map(|pages| Loop { pages, count: 10 });
    assert_near_the_best_split(three_regions(Skewed { pages: 2500, count: 10 }, loops));
}

#[test]
fn only_plain_control_feeds_a_stream() {
    let outcome = |plain| {
        let mut lab = Lab::of(2, Pff::new().plain(plain));
        lab.run(&[Stream { count: 2 }, Uniform { first: 0, pages: 200, count: 10 }], 20);
        let fed = lab.share(0).allowance;
        lab.run(&[Stream { count: 2 }, Uniform { first: 0, pages: 1500, count: 10 }], 50);
        (fed, lab.simulation.misses(1))
    };
    let ((plain_fed, plain_misses), (fed, misses)) = (outcome(true), outcome(false));
    assert!(plain_fed > BUDGET * 3 / 4 && fed <= BUDGET / 2, "{plain_fed} and {fed} frames");
    assert!(plain_misses > 5 * misses, "{plain_misses} and {misses} misses");
}

#[test]
fn a_quiet_region_keeps_its_frames_until_another_needs_them() {
    let mut lab = Lab::new(&[Demand { min: 300, ..unbounded(Pff::new()) }, unbounded(Pff::new())], None);
    lab.run(&[Uniform { first: 0, pages: 1500, count: 10 }, Idle], 30);
    lab.run(&[Idle, Idle], 30);
    assert_eq!((lab.simulation.resident(0), lab.simulation.plan().next_tick), (1500, None));
    lab.run(&[Idle, Uniform { first: 0, pages: 1900, count: 10 }], 30);
    assert_eq!((lab.simulation.resident(0), lab.simulation.resident(1)), (300, 1700));
}

#[test]
fn shrinking_regardless_follows_the_working_set_down_and_then_rests() {
    let mut lab = Lab::of(1, Pff::new().shrink_regardless(true));
    for pages in [1500, 400, 900] {
        let plans = lab.run(&[Uniform { first: 0, pages, count: 20 }], 100);
        let mean = plans[50..].iter().map(|plan| plan.shares[0].allowance).sum::<usize>() as f64 / 50.0;
        assert!((0.95..1.1).contains(&(mean / pages as f64)), "{mean} frames for {pages} pages");
    }
    lab.run(&[Idle], 100);
    assert!(lab.simulation.resident(0) <= BUDGET / 32);
    assert_eq!(lab.simulation.plan().next_tick, None);
}

#[test]
fn the_working_set_is_estimated_whether_or_not_it_is_resident() {
    for (pattern, pages) in [
        (Uniform { first: 0, pages: 800, count: 20 }, 800.0),
        (Uniform { first: 0, pages: 3000, count: 20 }, 3000.0),
        (Loop { pages: 3000, count: 20 }, 3000.0),
    ] {
        let mut lab = Lab::of(1, Pff::new());
        lab.run(&[pattern], 30);
        let estimate = lab.share(0).working_set as f64;
        assert!((estimate / pages - 1.0).abs() < 0.1, "{estimate} for {pattern:?}");
    }
}

const LARGE: Use = Uniform { first: 0, pages: 1500, count: 10 };

#[test]
fn thrashing_is_demand_above_the_budget_and_not_a_stream() {
    let mut lab = Lab::of(2, Pff::new());
    assert!(lab.run(&[LARGE, Stream { count: 10 }], 50).iter().all(|plan| !plan.thrashing));
    assert!(lab.run(&[LARGE, LARGE], 100)[30..].iter().all(|plan| plan.thrashing && plan.demand > BUDGET));
    assert!(lab.run(&[Idle, LARGE], 50)[30..].iter().all(|plan| !plan.thrashing));
    assert!(lab.run(&[Idle, Loop { pages: 3000, count: 10 }], 50)[49].thrashing);
}

/// For each region, the lengths in intervals of its pauses.
fn pauses(priorities: [i32; 2]) -> [Vec<usize>; 2] {
    let demands = priorities.map(|priority| Demand { priority, ..unbounded(Pff::new()) });
    let mut lab = Lab::new(&demands, Some(10 * INTERVAL));
    let plans = lab.run(&[LARGE, LARGE], 150);
    assert!(plans.iter().all(|plan| plan.shares.iter().any(|share| share.paused_until.is_none())));
    assert_eq!(lab.run(&[Idle, Idle], 50)[49].next_tick, None);
    [0, 1].map(|region| {
        let paused: Vec<_> = plans.iter().map(|plan| plan.shares[region].paused_until.is_some()).collect();
        paused.chunk_by(|a, b| a == b).filter(|run| run[0]).map(<[bool]>::len).collect()
    })
}

#[test]
fn load_control_pauses_the_lowest_priority_in_bounded_turns() {
    let [high, low] = pauses([1, 0]);
    assert!(high.is_empty() && low.len() >= 5 && low.iter().all(|&length| length <= 10), "{high:?} {low:?}");
    for equal in pauses([0, 0]) {
        assert!(equal.len() >= 5 && equal.iter().all(|&length| length <= 10), "{equal:?}");
    }
}

#[test]
fn each_region_follows_its_own_interval_and_step() {
    let slow = Pff::new().plain(true).interval(5 * INTERVAL).step(10 * 4096);
    let mut lab = Lab::new(&[unbounded(slow), unbounded(Pff::new())], None);
    lab.run(&[Stream { count: 10 }, Idle], 20);
    assert_eq!(lab.share(0).allowance, BUDGET / 2 + 4 * 10);
}

proptest! {
    #[test]
    fn allowances_respect_the_budget_and_every_bound(
        rounds in prop::collection::vec(
            (400..5000usize, prop::collection::vec((0..50usize, 0..3000usize, 0..3000usize, 0..8u8), 0..8)),
            1..40,
        )
    ) {
        let mut controller = Controller::new(4096);
        controller.set_load_control(Some(INTERVAL));
        for (round, (budget, regions)) in rounds.into_iter().enumerate() {
            let demands: Vec<_> = regions.iter().zip(0..).map(|(&(min, extra, resident, flags), id)| {
                let mut meter = Meter::default();
                meter.evicted(0, extra, resident);
                meter.missed(0, resident * usize::from(flags & 1), resident);
                let pff = Pff::new().plain(flags & 2 != 0).shrink_regardless(flags & 4 != 0);
                Demand { id, min, max: min + extra, resident, reading: meter.read(budget), ..unbounded(pff) }
            }).collect();
            let plan = controller.tick(INTERVAL * round as u32, budget, demands.clone());
            prop_assert!(plan.shares.iter().map(|share| share.allowance).sum::<usize>() <= budget);
            for (share, demand) in plan.shares.iter().zip(&demands) {
                prop_assert!((demand.min..=demand.max).contains(&share.allowance));
            }
        }
    }
}
