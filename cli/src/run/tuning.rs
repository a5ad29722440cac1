//! The supervisor's numbers, each with its reason. The pager's are in the library's `base/tuning.rs`.

use std::time::Duration;

// The limit

/// The lowest limit, and the least that the pagers are granted in all: a pager has fixed costs of its own.
pub const LEAST_LIMIT: usize = 8 << 20;
/// Paging begins this much and then a share below the limit: what a program can touch while its pager starts.
pub const MARGIN: usize = 64 << 20;
pub const MARGIN_SHARE: usize = 16;
/// Of what is available, this much and then a share is kept clear. It takes up what the job overshoots by,
/// its page tables and its code, and what others take before we notice.
pub const LEAST_HEADROOM: usize = 24 << 20;
pub const HEADROOM_SHARE: usize = 7;

// When to look

/// The times between looks: near the limit, there while nothing changes, and far from it.
pub const BUSY_TICK: Duration = Duration::from_millis(5);
pub const CALM_TICK: Duration = Duration::from_millis(50);
pub const LONGEST_TICK: Duration = Duration::from_millis(200);
/// A tree is calm once no pager's figures have changed for this long, nor its size by more than this at a look.
pub const CALM_AFTER: Duration = Duration::from_secs(1);
pub const CALM_DRIFT: usize = 1 << 20;
/// The bytes a second that one core can touch for the first time, and the most cores that are taken to. The next
/// look comes before the tree could reach the margin at that rate.
pub const FASTEST_GROWTH: f64 = 4e9;
pub const MOST_CORES: usize = 8;
/// A look waits this many times as long as the last one took, so that a large tree costs a share of one core.
pub const TICK_SPACING: u32 = 10;

// Measuring

/// Each figure is read at a moment of its own, so differences of them are taken as the median of this many.
pub const READINGS: usize = 5;

// Dividing

/// A busy pager can have this share of the limit whatever else is in the way, or the job would stand still.
pub const LEAST_POOL_SHARE: usize = 12;
/// A busy pager is offered this share more than it has, and at least this: what it can fill before we look again.
pub const GROWTH_SHARE: usize = 4;
pub const LEAST_GROWTH: usize = 16 << 20;
/// A pager that has not faulted for this long is not busy.
pub const BUSY_FOR: Duration = Duration::from_millis(200);
/// A change of a grant wakes several of the pager's threads, so it must be more than this and a share of the grant.
pub const LEAST_GRANT_CHANGE: usize = 128 << 10;
pub const GRANT_CHANGE_SHARE: usize = 128;

// The throttle

/// Pagers that have freed nothing for this long are not waited for.
pub const THROTTLE_PATIENCE: Duration = Duration::from_secs(1);
/// A tree that is at its limit may take this much, since its pagers free as they load. It lasts them about a tick.
pub const LEAST_UNTHROTTLED: usize = 6 << 20;

// What is said

/// Waiting for pages for more than half of this long is worth a line.
pub const THRASHING: Duration = Duration::from_secs(4);
/// The pagers take less than this to follow a cut, so a longer time above the limit is worth a line.
pub const OVERSHOOT: Duration = Duration::from_millis(500);
/// Samples are this far apart, or a share of the job's age, so that a long job's stay few.
pub const SHORTEST_SAMPLE_PERIOD: Duration = Duration::from_millis(20);
pub const SAMPLES_PER_AGE: u32 = 200;
/// The line of `--progress` is redrawn on a terminal. In a log each one stays, so there are fewer.
pub const TERMINAL_PERIOD: Duration = Duration::from_millis(250);
pub const LOG_PERIOD: Duration = Duration::from_secs(5);

// `--budget`

/// Nothing is divided, so a look only serves to point out a process that is far above its budget.
pub const BUDGET_TICK: Duration = Duration::from_millis(200);
/// That is one with twice the budget and this much more, as its small blocks are not paged.
pub const BUDGET_ALLOWANCE: u64 = 64 << 20;

// The relay

/// A process's pager ends just after the supervisor has heard of the process's end, at the latest.
pub const LAST_PAGERS: Duration = Duration::from_millis(200);
/// Without a supervisor, a process that has no pager yet starts one within a few seconds.
pub const NEXT_PAGER: Duration = Duration::from_secs(10);
