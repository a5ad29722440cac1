use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use proptest::prelude::*;

use super::*;

/// Runs a script and returns the victims. `+3` inserts page 3, `t3` touches it, `w3` dirties it and `c3`
/// cleans it; `.` is a tick and `e` an eviction.
fn victims(name: &str, script: &str) -> Vec<u64> {
    let mut policy = by_name(name).unwrap();
    policy.resize(3);
    let mut victims = Vec::new();
    for (action, number) in script.split_whitespace().map(|word| word.split_at(1)) {
        let page = PageId::new(number.parse().unwrap_or(0));
        match action {
            "+" => policy.insert(page),
            "t" => policy.touch(page),
            "w" | "c" => policy.set_dirty(page, action == "w"),
            "." => policy.tick(),
            _ => {
                let victim = policy.victim().unwrap();
                policy.evicted(victim);
                victims.push(victim.number());
            }
        }
    }
    victims
}

#[test]
fn each_policy_follows_its_rule() {
    for (name, script, expected) in [
        ("fifo", "t1", [1, 2, 3]),
        ("lru", "t2 t1", [3, 2, 1]),
        ("mru", "t2", [2, 3, 1]),
        ("lfu", "t1 t1 t3", [2, 3, 1]),
        ("mfu", "t2 t2 t3", [2, 3, 1]),
        ("nru", "w1 . t2", [3, 1, 2]),
        ("nfu", ". t1 . t1 . t2 t2 t2", [3, 2, 1]),
        ("aging", ". t1 . t1 . t2 .", [3, 1, 2]),
        ("second-chance", "t2 t1", [3, 1, 2]),
        ("clock", "t2 t1", [3, 1, 2]),
        ("clock-dirty", "w1", [2, 3, 1]),
        ("clock-dirty", "w3 w1 w2 t1", [2, 3, 1]),
        ("working-set", "w2 . . . t1", [3, 2, 1]),
        ("wsclock", "w2 . . . t1", [3, 2, 1]),
        ("arc", "t1", [2, 3, 1]),
    ] {
        assert_eq!(victims(name, &format!("+1 +2 +3 {script} e e e")), expected, "{name}: {script}");
    }
}

#[test]
fn a_dirty_page_is_spared_for_a_while_or_until_cleaned() {
    assert_eq!(victims("clock-dirty", "+1 +2 +3 w1 e c1 e"), [2, 1]);
    let stream: String = (4..20).map(|page| format!("e +{page} . ")).collect();
    for name in ["clock-dirty", "working-set", "wsclock"] {
        let victims = victims(name, &format!("+1 +2 +3 w1 . . . {stream}"));
        assert!(victims[1..].contains(&1), "{name}: {victims:?}");
    }
}

proptest! {
    /// Any order of calls that the trait allows.
    #[test]
    fn victims_are_listed_pages_and_none_is_lost(calls in prop::collection::vec((0..10, 0..24u64), 0..400)) {
        for name in names() {
            let mut policy = by_name(name).unwrap();
            policy.resize(8);
            let mut listed = BTreeSet::new();
            for &(call, number) in &calls {
                let page = PageId::new(number);
                match (call, listed.contains(&page)) {
                    (0..=3, false) => {
                        policy.insert(page);
                        listed.insert(page);
                    }
                    (4..=5, false) => policy.missed(page),
                    (0..=2, true) => policy.touch(page),
                    (3..=4, true) => policy.set_dirty(page, call == 3),
                    (5, true) => {
                        policy.remove(page);
                        listed.remove(&page);
                    }
                    (6, _) => policy.tick(),
                    (7, _) => policy.resize(number as usize),
                    _ => match policy.victim() {
                        None => prop_assert!(listed.is_empty(), "{name}"),
                        Some(victim) if call == 8 => policy.touch(victim),
                        Some(victim) => {
                            prop_assert!(listed.remove(&victim), "{name}");
                            policy.evicted(victim);
                        }
                    },
                }
            }
            while let Some(victim) = policy.victim() {
                prop_assert!(listed.remove(&victim), "{name}");
                policy.evicted(victim);
            }
            prop_assert!(listed.is_empty(), "{name}");
        }
    }

    #[test]
    fn a_ranking_stays_sorted(calls in prop::collection::vec((0..8, 0..12u64, 0..6u32), 0..200)) {
        let mut ranking = ranking::Ranking::default();
        let mut ranks = BTreeMap::new();
        for (call, number, rank) in calls {
            let page = PageId::new(number);
            if call == 0 {
                ranking.update_all(|rank| rank / 2);
                ranks.values_mut().for_each(|rank| *rank /= 2);
            } else if call == 1 {
                ranking.remove(page);
                ranks.remove(&page);
            } else if ranks.insert(page, rank).is_some() {
                ranking.update(page, |_| rank);
            } else {
                ranking.insert(page, rank);
            }
            prop_assert_eq!(ranking.lowest().map(|page| &ranks[&page]), ranks.values().min());
            prop_assert_eq!(ranking.highest().map(|page| &ranks[&page]), ranks.values().max());
        }
    }
}

const FRAMES: usize = 512;

/// The misses of a policy driven as the live pager drives it: evictions come in batches, each moves a
/// sampling hand on by `pace` pages, and only a page that the hand has unmapped reports a reference.
fn sampled_misses(name: &str, pace: usize, trace: &[u64]) -> usize {
    let mut policy = by_name(name).unwrap();
    policy.resize(FRAMES);
    // The resident pages, each with the time it was mapped, if it still is.
    let mut resident = HashMap::new();
    let mut hand = VecDeque::new();
    let mut misses = 0;
    for (time, page) in trace.iter().copied().map(PageId::new).enumerate() {
        match resident.get(&page) {
            Some(Some(_)) => continue,
            Some(None) => policy.touch(page),
            None => {
                policy.missed(page);
                for _ in 0..if resident.len() == FRAMES { FRAMES / 32 } else { 0 } {
                    let victim = policy.victim().unwrap();
                    policy.evicted(victim);
                    resident.remove(&victim);
                    let mut unmapped = 0;
                    while unmapped < pace
                        && let Some((oldest, mapped)) = hand.pop_front()
                    {
                        let state = resident.get_mut(&oldest);
                        unmapped += state.and_then(|state| state.take_if(|at| *at == mapped)).iter().count();
                    }
                }
                misses += 1;
                if misses % (FRAMES / 4) == 0 {
                    policy.tick();
                }
                policy.insert(page);
            }
        }
        resident.insert(page, Some(time));
        hand.push_back((page, time));
    }
    misses
}

#[test]
fn adaptive_resists_loops_and_scans_on_sampled_references() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut trace = |page: fn(u64, &mut fastrand::Rng) -> u64| -> Vec<u64> {
        (0..40_000).map(|time| page(time, &mut random)).collect()
    };
    let loop_over_640 = trace(|time, _| time % 640);
    let hot_and_scan = trace(|time, random| if time % 4 == 0 { random.u64(0..256) } else { 256 + time });
    let moving_loop = trace(|time, _| time / 10_000 * 1000 + time % 640);
    let skewed = trace(|_, random| 5000f64.powf(random.f64()) as u64);
    for pace in [1, 2] {
        let misses = |trace| sampled_misses("adaptive", pace, trace);
        // The optimum misses a fifth of the loop, and a clock all of it.
        assert!(misses(&loop_over_640) < 40_000 * 3 / 10);
        assert!(misses(&moving_loop) < 40_000 / 2);
        // The scan's 30,000 misses cannot be helped. A clock misses half of the other 10,000.
        assert!(misses(&hot_and_scan) < 30_000 + 1000);
        assert!(misses(&skewed) < sampled_misses("clock", pace, &skewed));
    }
}
