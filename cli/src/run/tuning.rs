//! The supervisor's numbers, each with its reason. The pager's are in the library's `base/tuning.rs`.

use std::time::Duration;

// The limit

/// The lowest limit, and the least that the pagers are granted in all: a pager has fixed costs of its own.
pub const LEAST_LIMIT: usize = 8 << 20;
/// Page cache does not count, since the kernel drops it. But a read or a write needs some while it is under way.
pub const PAGE_CACHE_ROOM: usize = 1 << 20;

// When to look

/// The times between looks: near the limit, there while nothing changes, and far from it.
pub const BUSY_TICK: Duration = Duration::from_millis(5);
pub const CALM_TICK: Duration = Duration::from_millis(50);
pub const LONGEST_TICK: Duration = Duration::from_millis(200);
/// A tree is calm once no pager's figures have changed for this long, nor its size by more than this at a look.
pub const CALM_AFTER: Duration = Duration::from_secs(1);
pub const CALM_DRIFT: usize = 1 << 20;
/// A look takes a millisecond from the job. So they are this far apart while nothing pages and all growth takes credit.
pub const GATED_TICK: Duration = Duration::from_millis(20);
/// Memory that takes no credit has stopped growing once it has not for this long.
pub const ROOM_CALM_AFTER: Duration = Duration::from_millis(100);
/// The bytes a second that one core can touch for the first time, and the most cores that are taken to. The next
/// look comes before the tree could reach the limit at that rate, with memory that takes no credit.
pub const FASTEST_GROWTH: f64 = 4e9;
pub const MOST_CORES: usize = 8;
/// A look waits this many times as long as the last one took, so that a large tree costs a share of one core.
pub const TICK_SPACING: u32 = 10;

// Measuring

/// Forks are measured exactly once their resident sizes come within this share of the limit.
pub const ROUGH_SHARE: usize = 8;

// Dividing

/// The pagers can have this share of `--memory` whatever else is in the way, or the job would stand still.
pub const LEAST_POOL_SHARE: usize = 12;
/// A busy pager is offered this share more than it has, and at least this: what it can fill before we look again.
pub const GROWTH_SHARE: usize = 4;
pub const LEAST_GROWTH: usize = 16 << 20;
/// A pager that has not faulted for this long is not busy.
pub const BUSY_FOR: Duration = Duration::from_millis(200);
/// A change of a target wakes several of the pager's threads, so it must be more than this and a share of the target.
pub const LEAST_TARGET_CHANGE: usize = 256 << 10;
pub const TARGET_CHANGE_SHARE: usize = 128;

// Load control

/// Long enough for thousands of faults, and short beside what refilling a working set takes.
pub const LOAD_WINDOW: Duration = Duration::from_millis(50);
/// A process is active if it runs or waits for pages for this share of a window, which it does on a busy machine too.
pub const ACTIVE_SHARE: u32 = 20;
/// It thrashes if it waits for this share, and its faults load less than this many bytes each.
pub const THRASHING_SHARE: u32 = 3;
pub const SCATTERED_LOAD: u64 = 32 << 10;
/// No process waits for longer than a turn, in which many finish. Then all run for a while.
pub const TURN: Duration = Duration::from_secs(10);
pub const TURN_REST: Duration = Duration::from_secs(2);
/// Processes that wait for each other lose a window each time that they are tried, which is this seldom.
pub const REST: Duration = Duration::from_millis(250);
pub const LONGEST_REST: Duration = Duration::from_secs(16);

// What is said

/// Waiting for pages for more than half of this long is worth a line.
pub const THRASHING: Duration = Duration::from_secs(4);
/// The pagers take less than this to follow a cut, so a longer time above the limit is worth a line.
pub const OVERSHOOT: Duration = Duration::from_millis(500);
/// A job is warned of a kill once what cannot be paged leaves less than this share of the container.
pub const PERIL_SHARE: usize = 8;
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
/// A job that goes on without its supervisor may start a pager at any time, and the relay cannot wait for ever.
pub const NEXT_PAGER: Duration = Duration::from_secs(10);
