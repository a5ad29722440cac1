//! Lets some processes finish while others wait, when their working sets do not fit together.
//!
//! While any process thrashes, the youngest one that is running is *demoted*: it gets only the memory that the others
//! leave. If it thrashes in that, it is *suspended* until there is more. Nothing tells us who waits for whom, so all
//! of this ends as soon as the others fall idle, and at the latest after a turn, which is for those that spin.

use std::collections::BTreeMap;
use std::time::Duration;

use pagetide::internals::control_block::Figures;

use crate::run::tuning::{
    ACTIVE_SHARE, GROWTH_SHARE, LEAST_GROWTH, LOAD_WINDOW, LONGEST_REST, REST, SCATTERED_LOAD,
    THRASHING_SHARE, TURN, TURN_REST,
};

/// One pager as it is now.
#[derive(Clone, Copy)]
pub struct Contender {
    /// Never reused.
    pub id: u64,
    /// When its process began.
    pub born: u64,
    pub figures: Figures,
    /// Zero if it is not known.
    pub cpu_time: Duration,
    pub target: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    Favoured,
    Demoted,
    /// It has thrashed with this target.
    Suspended(usize),
}

struct Known {
    /// At the start of the window.
    before: Contender,
    standing: Standing,
    is_active: bool,
    is_thrashing: bool,
    /// How many whole turns it has had.
    turns: u32,
}

impl Known {
    fn place(&self) -> (u32, u64) {
        (self.turns, self.before.born)
    }

    fn is_running(&self) -> bool {
        self.standing == Standing::Favoured && self.is_active
    }

    fn observe(&mut self, now: Contender, window: Duration) {
        let before = std::mem::replace(&mut self.before, now);
        let reloaded = |figures: Figures| figures.bytes_read + figures.tier[2];
        let waited = Duration::from_nanos(now.figures.waited.saturating_sub(before.figures.waited));
        let loaded = reloaded(now.figures).saturating_sub(reloaded(before.figures));
        let faults = now.figures.faults.saturating_sub(before.figures.faults);
        self.is_active = now.cpu_time.saturating_sub(before.cpu_time) + waited >= window / ACTIVE_SHARE;
        // A stream waits for pages too, and would gain nothing by more memory.
        self.is_thrashing =
            waited >= window / THRASHING_SHARE && (1..faults * SCATTERED_LOAD).contains(&loaded);
    }
}

#[derive(Default)]
pub struct LoadControl {
    known: BTreeMap<u64, Known>,
    window_start: Duration,
    /// Since when the same processes have been favoured over others.
    turn_start: Duration,
    rests_until: Duration,
    /// It doubles each time that the favoured turn out to have waited for the others.
    last_rest: Duration,
}

impl LoadControl {
    pub fn standing(&self, id: u64) -> Standing {
        self.known.get(&id).map_or(Standing::Favoured, |known| known.standing)
    }

    /// Lower ones are served first.
    pub fn place(&self, id: u64) -> (u32, u64) {
        self.known.get(&id).map_or((0, u64::MAX), Known::place)
    }

    pub fn look(&mut self, now: Duration, contenders: &[Contender]) {
        let favoured =
            |all: &BTreeMap<u64, Known>| all.values().filter(|it| it.standing == Standing::Favoured).count();
        let before = favoured(&self.known);
        self.known.retain(|&id, _| contenders.iter().any(|contender| contender.id == id));
        for _ in favoured(&self.known)..before {
            self.promote(now);
        }
        let window = now - self.window_start;
        if window < LOAD_WINDOW {
            return;
        }
        self.window_start = now;
        for &contender in contenders {
            let standing = Standing::Favoured;
            let new = Known { before: contender, standing, is_active: false, is_thrashing: false, turns: 0 };
            self.known.entry(contender.id).or_insert(new).observe(contender, window);
        }
        if self.known.values().all(|known| known.standing == Standing::Favoured) {
            self.turn_start = now;
        } else if !self.known.values().any(Known::is_running) {
            self.last_rest = (2 * self.last_rest).clamp(REST, LONGEST_REST);
            self.rest_until(now + self.last_rest);
        } else if now - self.turn_start >= TURN {
            self.known.values_mut().filter(|known| known.is_running()).for_each(|known| known.turns += 1);
            self.rest_until(now + TURN_REST);
        }
        if now >= self.rests_until {
            self.suspend_or_resume();
            self.demote();
        }
    }

    /// One that was favoured has ended, so the next takes its place.
    fn promote(&mut self, now: Duration) {
        let waiting = self.known.values_mut().filter(|known| known.standing != Standing::Favoured);
        if let Some(next) = waiting.min_by_key(|known| known.place()) {
            next.standing = Standing::Favoured;
            self.turn_start = now;
            self.window_start = now;
            self.last_rest = Duration::ZERO;
        }
    }

    fn rest_until(&mut self, time: Duration) {
        self.rests_until = time;
        self.known.values_mut().for_each(|known| known.standing = Standing::Favoured);
    }

    fn suspend_or_resume(&mut self) {
        for known in self.known.values_mut() {
            let target = known.before.target;
            known.standing = match known.standing {
                Standing::Demoted if known.is_thrashing => Standing::Suspended(target),
                Standing::Suspended(old) if target >= old + LEAST_GROWTH.max(old / GROWTH_SHARE) => {
                    Standing::Demoted
                }
                Standing::Suspended(old) => Standing::Suspended(old.min(target)),
                other => other,
            };
        }
    }

    fn demote(&mut self) {
        let running: Vec<_> = self.known.values_mut().filter(|known| known.is_running()).collect();
        if running.len() > 1 && running.iter().any(|known| known.is_thrashing) {
            running.into_iter().max_by_key(|known| known.place()).expect("there are two").standing =
                Standing::Demoted;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Standing::{Demoted, Favoured, Suspended};

    const MIB: usize = 1 << 20;

    #[derive(Clone, Copy)]
    enum Doing {
        Thrashing,
        Streaming,
        Computing,
        Nothing,
    }
    use Doing::*;

    struct Job {
        control: LoadControl,
        now: Duration,
        contenders: Vec<Contender>,
    }

    impl Job {
        fn new(processes: u64) -> Self {
            let figures = Figures::default();
            let new = |id| Contender { id, born: id, figures, cpu_time: Duration::ZERO, target: 50 * MIB };
            let contenders = (0..processes).map(new).collect();
            let mut job = Self { control: LoadControl::default(), now: Duration::ZERO, contenders };
            job.window(&[]);
            job
        }

        fn window(&mut self, doings: &[Doing]) -> Vec<Standing> {
            for (contender, doing) in self.contenders.iter_mut().zip(doings) {
                if let Thrashing | Streaming = doing {
                    contender.figures.waited += LOAD_WINDOW.as_nanos() as u64;
                    contender.figures.bytes_read += 4 << 20;
                    contender.figures.faults += if let Thrashing = doing { 1024 } else { 2 };
                } else if let Computing = doing {
                    contender.cpu_time += LOAD_WINDOW;
                }
            }
            self.now += LOAD_WINDOW;
            self.control.look(self.now, &self.contenders);
            self.contenders.iter().map(|it| self.control.standing(it.id)).collect()
        }

        fn with_the_second_suspended() -> Self {
            let mut job = Self::new(2);
            assert_eq!(job.window(&[Thrashing, Computing]), [Favoured, Demoted]);
            assert_eq!(job.window(&[Computing, Computing]), [Favoured, Demoted]);
            assert_eq!(job.window(&[Computing, Thrashing]), [Favoured, Suspended(50 * MIB)]);
            job
        }
    }

    #[test]
    fn streams_and_a_process_that_runs_alone_are_left_to_it() {
        assert_eq!(Job::new(2).window(&[Streaming, Streaming]), [Favoured; 2]);
        assert_eq!(Job::new(2).window(&[Nothing, Thrashing]), [Favoured; 2]);
    }

    #[test]
    fn the_oldest_that_waits_takes_the_place_of_one_that_ends() {
        let mut job = Job::new(3);
        job.window(&[Thrashing; 3]);
        assert_eq!(job.window(&[Thrashing; 3]), [Favoured, Demoted, Suspended(50 * MIB)]);
        job.contenders.remove(0);
        assert_eq!(job.window(&[]), [Favoured, Suspended(50 * MIB)]);
    }

    #[test]
    fn a_suspended_process_goes_on_once_there_is_more_for_it() {
        let mut job = Job::with_the_second_suspended();
        job.contenders[1].target = 80 * MIB;
        assert_eq!(job.window(&[Computing, Nothing]), [Favoured, Demoted]);
    }

    #[test]
    fn one_that_another_sleeps_for_goes_on_at_once_and_is_left_alone_for_a_while() {
        let mut job = Job::with_the_second_suspended();
        assert_eq!(job.window(&[Nothing, Nothing]), [Favoured; 2]);
        assert_eq!(job.window(&[Thrashing; 2]), [Favoured; 2]);
    }

    #[test]
    fn one_that_another_spins_for_runs_beside_it_after_a_turn_and_then_has_the_next() {
        let mut job = Job::with_the_second_suspended();
        while job.window(&[Computing, Nothing]) != [Favoured; 2] {
            assert!(job.now <= TURN + 2 * LOAD_WINDOW);
        }
        let rest_start = job.now;
        while job.window(&[Thrashing; 2]) == [Favoured; 2] {}
        assert_eq!((job.now - rest_start, job.control.standing(0)), (TURN_REST, Demoted));
    }
}
