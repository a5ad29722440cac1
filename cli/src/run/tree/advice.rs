//! Notices, once each, that a job is about to be killed, that it is over its limit, and that it does little but wait for pages.

use std::collections::VecDeque;
use std::time::Duration;

use pagetide::internals::format_size;

use super::moment::Moment;
use super::obstacle::Obstacle;
use crate::run::tuning::{OVERSHOOT, PERIL_SHARE, THRASHING};

#[derive(Default)]
pub struct Advice {
    /// Times, and how much had been lost by each.
    recent: VecDeque<(Duration, Duration)>,
    has_named_thrashing: bool,
    /// The last time at which what cannot be paged left room within the limit.
    unobstructed_at: Duration,
    has_named_obstacle: bool,
    has_warned_of_kill: bool,
    /// How much could not be paged in the container when that was last looked into.
    examined: usize,
}

/// A size in MiB for `bytes`, with some to spare and two significant digits.
fn enough_for(bytes: usize) -> usize {
    let enough = (bytes / 8 * 9 + (16 << 20)).div_ceil(1 << 20);
    enough.next_multiple_of(10usize.pow(enough.ilog10().saturating_sub(1)))
}

impl Advice {
    /// Nothing slows memory that cannot be paged. So this comes once it has half of the container, if it is mapped to
    /// outgrow that, and otherwise just before the end.
    fn warn_of_kill(
        &mut self,
        now: &Moment,
        has_run_out: bool,
        obstacle: impl Fn() -> Option<Obstacle>,
    ) -> Option<String> {
        let (limit, fixed) = now.container.filter(|_| !self.has_warned_of_kill)?;
        let step = limit / PERIL_SHARE;
        // Then nothing more can be paged out.
        let stuck = if has_run_out { fixed + now.usage - now.unpaged } else { fixed };
        let is_imminent = stuck >= limit - step;
        if !is_imminent && fixed < (limit / 2).max(self.examined + step) {
            return None;
        }
        self.examined = fixed;
        // A smaller one is no cause, and shows that processes have ended since they were measured.
        let obstacle = obstacle().filter(|obstacle| obstacle.bytes >= step / 2)?;
        let potential = stuck + obstacle.mapped.saturating_sub(obstacle.bytes);
        if !is_imminent && potential <= limit {
            return None;
        }
        self.has_warned_of_kill = true;
        Some(format!(
            "the job may be killed at the container's limit of {}: {obstacle}; give the container {}M, or {}",
            format_size(limit as u64),
            enough_for(limit.max(potential)),
            obstacle.remedy
        ))
    }

    /// `obstacle` finds the largest piece of what cannot be paged. The job `has_run_out` if a process has had to wait for
    /// memory that nobody can give.
    pub fn give(
        &mut self,
        now: &Moment,
        has_run_out: bool,
        obstacle: impl Fn() -> Option<Obstacle>,
    ) -> Option<String> {
        if let Some(warning) = self.warn_of_kill(now, has_run_out, &obstacle) {
            return Some(warning);
        }
        let obstacle = || obstacle().map(|it| format!("{it}; raise --memory, or {}", it.remedy));
        let [usage, limit] = [now.usage, now.limit].map(|bytes| format_size(bytes as u64));
        if now.usage <= now.limit + now.limit / 16 || now.unpaged < now.limit / 2 {
            self.unobstructed_at = now.time;
        } else if now.time - self.unobstructed_at > OVERSHOOT
            && !std::mem::replace(&mut self.has_named_obstacle, true)
        {
            return Some(format!("the job holds {usage}, above its limit of {limit}: {}", obstacle()?));
        }
        self.recent.push_back((now.time, now.lost));
        let mut start = None;
        while self.recent.front().is_some_and(|&(time, _)| now.time - time >= THRASHING) {
            start = self.recent.pop_front();
        }
        let share = start.map(|(time, lost)| (now.lost - lost).div_duration_f64(now.time - time))?;
        if share <= 0.5 || std::mem::replace(&mut self.has_named_thrashing, true) {
            return None;
        }
        // A pager keeps part of its budget free.
        let enough = enough_for(now.usage + now.stored);
        let cause = (now.unpaged > now.limit / 2).then(obstacle).flatten().map(|it| format!(", and {it}"));
        Some(format!(
            "the job has spent {:.0}% of the last {} seconds waiting for pages in its limit of {limit}; all that it \
             has now would fit in --memory {enough}M{}",
            share.min(1.0) * 100.0,
            THRASHING.as_secs(),
            cause.unwrap_or_default()
        ))
    }
}
