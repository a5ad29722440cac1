//! Notices, once each, that a job is over its limit and that it does little but wait for pages.

use std::collections::VecDeque;
use std::time::Duration;

use pagetide::internals::format_size;

use super::moment::Moment;
use crate::run::tuning::{OVERSHOOT, THRASHING};

#[derive(Default)]
pub struct Advice {
    /// Times, and how much had been lost by each.
    recent: VecDeque<(Duration, Duration)>,
    has_named_thrashing: bool,
    /// The last time at which what cannot be paged left room within the limit.
    unobstructed_at: Duration,
    has_named_obstacle: bool,
}

impl Advice {
    /// `obstacle` names the largest piece of what cannot be paged.
    pub fn give(&mut self, now: &Moment, obstacle: impl Fn() -> Option<String>) -> Option<String> {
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
        let enough = ((now.usage + now.stored) / 8 * 9 + (16 << 20)).div_ceil(1 << 20);
        let enough = enough.next_multiple_of(10usize.pow(enough.ilog10().saturating_sub(1)));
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
