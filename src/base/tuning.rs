//! Every constant of the engine that could be otherwise, with its reason. Changing one costs speed or
//! memory, never a byte.
//!
//! Sizes are in bytes, and times that are not a `Duration` in nanoseconds. A *share* is a divisor. The
//! *room* is the most unpinned memory that a region could have. A policy's constants are part of its
//! definition, and stay with it.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::{EXTENT, MILLISECOND};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

// ---- The budget.

/// The smallest budget and resident maximum leave a few threads their working units.
pub const LEAST_BUDGET_PAGES: usize = 64;
pub const LEAST_RESIDENT_PAGES: usize = 16;
/// Units that must fit beside the pins. One instruction can need four pages, and a load two more.
pub const WORKING_UNITS: usize = 8;
/// Kept back, up to an extent, so that a unit can be copied when all the rest is in use.
pub const COPY_SHARE: usize = 8;
/// What the table and the policy keep for each resident unit, with some to spare.
pub const BYTES_PER_UNIT: usize = 224;
/// A `SmallMap` is a sorted list up to this size. Much beyond it, the list would be as large as a tree's node.
pub const FEW_ENTRIES: usize = 8;
/// The most that is charged for those. Full of single pages, they take an eighteenth.
pub const TABLE_SHARE: usize = 16;
/// Read-ahead leaves this many pages, so that the next fault need not wait.
pub const FAULT_RESERVE_PAGES: usize = 4;
/// Under a region's own limit the high watermark is at most this share, or little would be left to use.
pub const QUOTA_HEADROOM_SHARE: usize = 8;

/// Enough for loads to go on while a batch is being written. The high mark is twice as much.
pub fn low_watermark(budget: usize) -> usize {
    (budget / 16).min(8 * MIB).max(budget / 256)
}

// ---- Frames.

/// Free frames keep their pages up to what the loads in flight can use.
pub const MOST_WARM_EXTENTS: usize = 32;
pub fn most_warm_bytes(frame: usize) -> usize {
    if frame <= LARGEST_COPIED { MIB } else { 16 * MIB }
}
/// Freeing pages takes a TLB shootdown, so small frames go this many bytes at a time.
pub const LEAST_COOLED: usize = 256 * KIB;
/// Frames get this many addresses beyond the size of the data, for the loads and copies under way.
pub const SPARE_ADDRESSES: usize = 4 * EXTENT;

// ---- Mapping.

/// A move takes a TLB shootdown, and protecting it another. Copying this much is quicker.
pub const LARGEST_COPIED: usize = 16 * KIB;
/// Neighbours that are paged by protection leave this many bytes at a time, with the layout locked.
pub const DETACHED_AT_ONCE: usize = LOOSE_BATCH;
/// Checking and fingerprinting this much at a time keeps it in the cache between the two.
pub const CHECK_STRIP: usize = 32 * KIB;
/// Freeing page tables takes a TLB shootdown, so a region waits until it has this many empty.
pub const SWEEP_AT: usize = 64;
/// Units that a discard drops with one hold of the lock, which faults elsewhere in the region wait for.
pub const DISCARD_BATCH: usize = 512;
/// Blocks that may wait for the evictor to release them. A call that finds this many waits for a thread that can.
pub const MOST_DEFERRED: usize = 4096;
/// The kernel may report a direct transfer as done just before it unpins the pages.
pub const UNPIN_ATTEMPTS: usize = 16;
/// About what migrating a huge page takes.
pub const MIGRATION_TIME: Duration = Duration::from_micros(200);
/// A page that the kernel is writing to its swap looks like a pinned one, but not for this long.
pub const SWAP_OUT_TIME: u64 = 2_000 * MILLISECOND;
/// Ten times what moving an extent page by page takes.
pub const WATCHDOG_TICK: Duration = Duration::from_millis(10);
/// Five seconds, by when a user would wonder.
pub const WATCHDOG_REPORT_TICKS: u32 = 500;
/// Seldom enough to cost nothing.
pub const LOOKOUT_TICK: Duration = Duration::from_secs(1);
/// Ten seconds, so that whatever can name its own cause has done so first.
pub const LOOKOUT_REPORT_TICKS: u32 = 10;
/// A move that is interrupted this often at the same page is stuck, and not merely slow.
pub const MOVE_INTERRUPTIONS: usize = 3;
/// For this long the other pages of a huge page that would not split are refused, as each try takes ticks.
pub const UNSPLITTABLE_FOR: u64 = 2_000 * MILLISECOND;

// ---- Paging by protection.

/// The runs of pages that are shown may number this share of `vm.max_map_count`, and so may the VMA boundaries.
/// Each run takes a mapping and the gap after it another, which leaves the program five eighths.
pub const MAP_COUNT_SHARE: usize = 8;
/// Enough for some threads to advance in a process that has used up its mappings.
pub const LEAST_SHOWN_RUNS: usize = 64;
/// Hiding takes a TLB shootdown, so this share of the runs goes in one call.
pub const HIDDEN_AT_ONCE_SHARE: usize = 16;
/// Writing to `/proc/self/mem` copies twice. Beyond this much, four more system calls cost less.
pub const LARGEST_FORCED: usize = 64 * KIB;
/// A thread that finds this many faults waiting to be heard tries again.
pub const MOST_SIGNAL_TRAPS: usize = 1024;
/// How often a handler that waits for the disk looks for faults. A fast disk answers sooner.
pub const TRAP_POLL: Duration = Duration::from_micros(100);

// ---- Faults.

/// Every fault wakes every handler, so beyond this many they share CPUs.
pub const MOST_HANDLERS: usize = 8;
/// More would leave faults queued with one handler that another could serve.
pub const TRAPS_PER_READ: usize = 8;
/// Threads poll for this long after a small read has started, which a fast disk answers in less.
pub const POLL_WINDOW: u64 = 200_000;
/// A yield that takes this long has let a computing thread run, which a sleeper would preempt on waking.
pub const POLL_DISPLACED: u64 = MILLISECOND;
/// A thread that was displaced while a read waited for it does not poll for this long, which is many time slices.
pub const POLL_REST: u64 = 100 * MILLISECOND;
/// A thread that has not faulted for this long since it was woken has got what it needed.
pub const TOKEN_AFTER_WAKING: u64 = 20 * MILLISECOND;
/// The token outlasts a slow read, but not a fault that is never woken because its region has gone.
pub const TOKEN_WHILE_WAITING: u64 = 10_000 * MILLISECOND;
/// About a third of a second of the fastest faulting, in a megabyte.
pub const FAULT_LOG_LEN: usize = 26_000;

// ---- What a miss loads.

/// An extent is loaded whole once this much of it has faulted in. Reading the rest then costs about a
/// tenth of what those faults did.
pub const DENSE: usize = EXTENT / 4;
/// The same where the whole region fits, so that nothing is displaced.
pub const DENSE_IF_ALL_FITS: usize = EXTENT / 32;
/// An extent with this much in RAM is as good as whole. It is adopted as one unit, and is promoted even if an
/// earlier promotion ended in its eviction.
pub const NEARLY_WHOLE: usize = EXTENT / 8 * 7;
/// So many misses in one extent, among so many in all, are a burst. Random access all but never makes one.
pub const BURST: usize = 4;
pub const BURST_AMONG: usize = 16;
/// While there is room, a miss in fresh memory loads this many times what its extent has. That fills one in
/// five faults, and a stack or a heap takes at most this many times what it uses.
pub const FRESH_GROWTH: usize = 4;
/// A disk reads this much about as fast as a page.
pub const LARGEST_CLUSTER: usize = 64 * KIB;
/// A guess is made while this share of it is used. Under half, as a larger read takes no longer.
pub const PAYING_SHARE: f32 = 0.4;
/// Over how many guesses that share is taken. Small ones are noisy, and a wrong extent is dear.
pub const SMALL_GUESS_MEMORY: u8 = 16;
pub const STREAM_MEMORY: u8 = 8;
pub const EXTENT_GUESS_MEMORY: u8 = 4;
/// One in this many of the guesses that pay is skipped as a trial, which costs a few percent of their gain.
/// Skipping a promotion costs dozens of faults, so that is done half as often.
pub const TRIAL_EVERY: u64 = 16;
/// Every miss looks at all open trials. A cluster's trial lasts for as many misses, so that records may be read
/// by several threads at once.
pub const MOST_TRIALS: usize = 32;
/// From this score on, which four stores reach, pages loaded for reading are left writable.
pub const WRITES_EXPECTED: u8 = 8;

/// The most that is loaded around a miss that takes no I/O. Its fault then costs a twentieth of the whole.
pub const LARGEST_AROUND: usize = 128 * KIB;
/// Fresh memory is filled so much at a time once this much of its extent has been touched, even while memory is short.
pub const DENSE_IF_FRESH: usize = EXTENT / 16;
/// How many trails such a miss may continue. Few programs walk more places at once.
pub const HIT_TRAILS: RangeInclusive<usize> = 2..=64;
/// A trail that has come this far is in no allocator's arena but in an array, which another core can read ahead.
pub const TRAIL_BEFORE_STREAM: usize = EXTENT;

// ---- Streams.

/// A stream takes three granules, and with less than four pages to each it would fault as often without them.
pub const ROOM_PER_STREAM: usize = 96 * KIB;
/// Each takes about 300 bytes, with the misses that are remembered for it.
pub const MOST_STREAMS: RangeInclusive<usize> = 48..=4096;
/// Every fault looks at all strided streams, and at this many dense ones on each side.
pub const MOST_STRIDED: usize = 32;
pub const NEAREST_STREAMS: usize = 6;
/// With one miss remembered for so many pages, three random ones line up once in thousands.
pub const CHANCE_PAGES: usize = 128;
/// Misses within this many pages ahead show that three lined up by chance. Further on they may be a neighbour's.
pub const THICK_MISSES: isize = 32;
/// Among more of the latest misses, some would be a long stride apart by chance.
pub const STRIDE_HISTORY: usize = 16;
/// A long stream is forgotten after this many stray misses, before one of them happens to move it.
pub const LONG_STREAM_MEMORY: u64 = 256;
/// So many stray misses since a stream has moved show that the program does something else too.
pub const STRAYS_BESIDE_STREAM: u64 = 4;
/// Reading everything is faster than skipping gaps of up to this many pages.
pub const DENSE_STRIDE: isize = 4;
/// A dense stream that has come this far is no single record, and moves in whole extents.
pub const WHOLE_AFTER: isize = 256 << 10;
/// A strided stream or a convoy has this many small reads ahead of it, which keeps a disk busy.
pub const READS_AHEAD: usize = 64;
/// Twice what the reader has in flight, so that the next half is asked for in good time.
pub const WIDEST_WINDOW: usize = 2 * MOST_BYTES_READ;
/// The streams together read ahead at most this share of the room, which is taken from what is in use.
pub const WINDOW_SHARE: usize = 8;
/// They may have this share, though, if that gives each an extent.
pub const LEAST_WINDOW_SHARE: usize = 4;

/// While memory is short, a stream reads ahead more than this share only if it is fast.
pub const SLOW_WINDOW_SHARE: usize = 64;
/// A stream needs to read ahead only what it will cover in this long, which outlasts a slow disk's answer.
pub const LEAD_TIME: u64 = 50 * MILLISECOND;

/// A stream that is filling the room need not leave the disk idle until it has. Near the end the evictor
/// takes over.
pub fn writes_behind(resident: usize, room: usize) -> bool {
    (room / 4..room / 4 * 3).contains(&resident)
}

/// From this many runs on, streams would have small windows and a marker in each, where a convoy seldom faults.
pub const CONVOY_FROM: usize = 256;
/// A run that is this many pages behind the others has ended.
pub const CONVOY_PATIENCE: u64 = 4;
/// Each takes under 100 bytes, which is not charged.
pub fn most_runs(room: usize) -> usize {
    (room / (16 * KIB)).min(1 << 15)
}
/// The blocks that the runs are in take at most this share of the room, which keeps them off standby.
pub const CONVOY_SHARE: usize = 2;

// ---- Read-ahead.

/// The most that one request for small pages covers. It is charged twice while it is copied.
pub const LONGEST_RUN: usize = 256 * KIB;
/// No load but an extent's takes more of the room.
pub const UNIT_SHARE: usize = 16;
/// A read of less than this takes about as long as waking a thread, so the pager's threads poll for it.
pub const SMALL_READ: usize = 32 * KIB;
/// A hint that took more of the room would evict its own start.
pub const HINT_SHARE: usize = 2;
/// Requests beyond this many are dropped, since the program is far ahead of the disk.
pub const MOST_READ_AHEADS: usize = 8192;
/// By this time the program has faulted for what a blocked request would have loaded.
pub const READ_AHEAD_PATIENCE: u64 = 500 * MILLISECOND;
/// The ranges given up that are remembered. Requests older than these have been served.
pub const CANCELLATIONS: usize = 8;
/// Requests wait while this much is being read, which keeps a disk busy.
pub const MOST_BYTES_READ: usize = 8 * EXTENT;
/// With more, a disk that answers in batches would run dry while each batch is being mapped.
pub const MOST_LOADS: usize = 32;
/// Small reads that a handler completes for the reader before it looks for faults again.
pub const MOST_HELPED: usize = 8;
/// Blocked requests that are stepped over in search of one that can go ahead. Each takes a lock.
pub const MOST_SKIPPED: usize = 16;
/// No doorbell says that a claim has come back.
pub const BLOCKED_RETRY: Duration = Duration::from_millis(2);

/// A call of the program's source is reported after one to two times this, by when a user would wonder.
pub const SOURCE_PATIENCE: Duration = Duration::from_millis(2500);

/// How far a pin or a flush has pages loaded ahead of it: as far as a stream would.
pub fn look_ahead(room: usize) -> usize {
    (room / WINDOW_SHARE).min(MOST_BYTES_READ)
}

// ---- Replacement.

/// A batch is at most an extent's worth and this many units, which spreads the cost of unmapping.
pub const BATCH_UNITS: usize = 128;
/// Batches being written at once, which keeps a disk busy.
pub const MOST_WRITES: usize = 16;
/// A policy's tick may pass over all pages, so it comes this often while as many are evicted.
pub const TICKS_PER_TURNOVER: usize = 4;
/// A stream that has been still for this long has stopped, and its speed is an average over about as long. Until
/// then, read-ahead that it has not reached is evicted only as a last resort.
pub const STREAM_GRACE: u64 = 1_000 * MILLISECOND;
/// What streams have passed leaves in order up to this share of the room, which lets a program look back.
pub const BEHIND_SHARE: usize = 16;
/// This many times as much stays in reserve, which outlasts a burst of evictions.
pub const BEHIND_RESERVE: usize = 4;
/// This many units idle for longer than a stream took to come round show a change of working set.
pub const STALE_UNITS: usize = 8;
/// Extents spared for each that should not have been dropped, so that a new working set gets in quickly.
pub const KEPT_PER_MISTAKE: usize = 8;
/// Single misses earn no more than this many demotions in advance, lest old ones empty a region.
pub const MOST_DEMOTIONS_DUE: usize = 8;
/// Extents' worth that they must earn for each demotion that proves wrong, which keeps those to a tenth of all misses.
pub const DEMOTION_FINE: usize = 16;
/// The oldest large units that are looked at for each victim.
pub const DEMOTION_CANDIDATES: usize = 4;

/// Loose pages leave this many bytes at a time: few enough to stay in the cache, and to be done before faults run out of room.
pub const LOOSE_BATCH: usize = 256 * KIB;
/// Merging takes each loose page out by itself, so an extent with more of them has only its gaps loaded.
pub const MOST_LOOSE_MERGED: usize = EXTENT / 16;
/// A hot loose page is spared for up to this many laps of the hand, so that testing it costs little.
pub const SPARED_LAPS: u64 = 8;
/// So many extents that walks have passed are remembered, to leave first. Older ones may soon be wanted again.
pub const WALKED_EXTENTS: usize = 4;
/// One extent in this many is taken from elsewhere all the same, so that a loop which would fit gets in.
pub const WALK_TRIAL_EVERY: u64 = 4;
/// A unit that has been on standby for this long is idle. One in use comes back far sooner.
pub const PROVEN_IDLE: u64 = 20 * MILLISECOND;
/// While idle units leave, loose pages do so at this share of their rate, so that cold ones go in the end.
pub const IDLE_WEAR_SHARE: usize = 8;

// ---- Sampling.

/// This share of the resident set goes on standby, which gives a unit in use time to come back.
pub const STANDBY_SHARE: usize = 3;
/// A unit on standby for this long shows that sampling more would find more unused memory.
pub const LONG_IDLE: u64 = 1_000 * MILLISECOND;
/// A unit that keeps coming back is sampled once in 2 to the power of this many rounds, at 3% of the cost.
pub const MOST_HEAT: u8 = 5;
/// A whole extent is cheap to sample for its size, so it is never passed over for longer than this.
pub const LONGEST_EXTENT_REST: u64 = 200 * MILLISECOND;
/// Units that the hand looks at, or that a batch of victims passes over for streams, with one hold of the lock.
pub const MOST_EXAMINED: usize = 256;
/// They are unmapped a few at a time, since a thread that touches one waits until it has settled.
pub const SAMPLES_AT_ONCE: usize = 16;

/// Evictions pay for sampling, so there is none without pressure. The unit is the cost of sampling a page.
pub mod sampling_credit {
    /// Times what sampling the unit costs, so that the hand stays ahead of eviction.
    pub const EVICTION: isize = 2;
    /// For each batch that another region gives.
    pub const BYSTANDER: isize = 64;
    /// Unmapping an extent that is a huge page, and one that is not. Smaller units cost their part of the latter.
    pub const HUGE_SAMPLE: isize = 16;
    pub const EXTENT_SAMPLE: isize = 256;
    /// The fault that brings a unit back stops the program.
    pub const RETURN: isize = 8;
    /// Savings would otherwise be spent in one long burst.
    pub const MOST: isize = 1024;
}

/// The page-fault-frequency controller. Times are in its intervals.
pub mod control {
    /// The default step moves the whole budget in under a second.
    pub const STEPS_PER_BUDGET: usize = 8;
    /// The budget divided by this is shared out as floors, so that no region is left without a frame.
    pub const FLOORS_PER_BUDGET: usize = 32;
    /// A floor need never be more than this.
    pub const AMPLE_FLOOR_BYTES: usize = super::MIB;
    /// How long a region defends frames it has gained. The time doubles whenever giving frames up proves a
    /// mistake, which is what stops the oscillation of plain PFF.
    pub const SHORTEST_DEFENCE: u32 = 4;
    pub const LONGEST_DEFENCE: u32 = 64;
    /// Frames are given up a little at first, as nothing shows whether they are in use. The amount
    /// doubles at each interval, and is a full step after this many.
    pub const PROBES: u32 = 4;
    /// How long to wait for a loss to be felt. It never is if the gainer stops short of filling the budget.
    pub const LONGEST_WAIT: u32 = 8;
    /// A frame moves only if it saves this many times the faults that its loss causes, or noise would move it.
    pub const MARGIN: f64 = 1.1;
    /// The evidence that changes the verdict on thrashing, either way. A new phase alone passes sooner.
    pub const THRASHING_PATIENCE: u32 = 5;
    /// The weight that past refaults keep at each interval, and more while there is little evidence.
    pub const REFAULT_MEMORY: f64 = 0.7;
    pub const LONG_REFAULT_MEMORY: f64 = 0.9;
    /// This many independent refaults give a count to within a seventh.
    pub const ENOUGH_REFAULTS: f64 = 50.0;
    /// Refaults are forgotten after this long without one, or when they fade to this many pages, so that
    /// the controller can go to sleep.
    pub const LONGEST_SILENCE: u32 = 8;
    pub const NEGLIGIBLE: f64 = 1.0 / 16.0;
    /// The part of the refaults that the working set would prevent. The last few are a long tail.
    pub const COVERED: f64 = 0.95;
    /// The weight that past returns from standby keep. They come in bursts, as the hand goes round.
    pub const RETURN_MEMORY: f64 = 0.8;
    /// The more sparsely evicted pages are sampled, the more are remembered, up to about 200 KiB of them.
    pub const GHOSTS_PER_STRIDE: usize = 64;
    pub const MOST_GHOSTS: usize = 4096;
    /// Distances are measured up to this many budgets. No allowance could prevent a longer one.
    pub const HORIZON: usize = 2;
}

/// The allocator.
pub mod heap {
    use super::{EXTENT, MIB};

    /// Freed memory is kept up to this, or a program that makes and drops temporaries would fault each in anew.
    pub fn most_spare(budget: usize) -> usize {
        (budget / 4).min(64 * MIB)
    }

    /// A larger block could not be kept for reuse, has whole extents anyway, and is dear to copy when it grows.
    pub fn largest_carved(budget: usize) -> usize {
        most_spare(budget).max(2 * EXTENT)
    }

    /// The length of a new arena for a block of `len` bytes, beside `others`. Quick growth keeps arenas few. Where
    /// addresses are limited, they leave little unused instead.
    pub fn arena_len(len: usize, others: usize, is_limited: bool) -> usize {
        let ample = if is_limited { others / 16 } else { (3 * others).min(4096 * MIB) };
        (ample.max(3 * len) / len * len + 1).next_multiple_of(if is_limited { 64 << 10 } else { EXTENT })
    }
}

// ---- Pins and flushes.

/// Whole extents are pinned for part of their pages up to this share of the room, which saves splitting them.
pub const ROUNDED_PIN_SHARE: usize = 16;
/// A load that a pin or a flush asked for may be abandoned, so it is asked for again after a slow read's time.
pub const LOAD_RETRY: Duration = Duration::from_millis(20);
/// Hints that one step of a flush leaves, well short of what the reader takes.
pub const MOST_RECALLED_RUNS: usize = 256;
/// Units that a flush or the like looks at with one hold of the lock.
pub const MOST_SCANNED: usize = 16 * BATCH_UNITS;
/// Changes to a read-write file region stay in RAM alone for this long, as the kernel's flusher has it.
pub const WRITE_BACK_DELAY: u64 = 5_000 * MILLISECOND;
/// The longest that a wait for the evictor delays a signal, which a user at Ctrl-C does not notice.
pub const SIGNAL_DELAY: Duration = Duration::from_millis(50);
/// Each such wait ends in another fault. So it is that much longer for each so many threads that are waiting, or a thousand
/// of them would keep the pager from serving any.
pub const WAITERS_PER_DELAY: u32 = 64;

// ---- A whole process.

/// New mappings are left to the kernel, whose first touches are faster, until there are this many bytes.
pub fn young_bytes(budget: usize) -> usize {
    (budget / 16).clamp(256 * KIB, 8 * MIB)
}

/// A page table, two VMAs and the pager's own records, for an extent with a single page. A process's budget pays for
/// those until they have been measured, with up to this share.
pub const BYTES_PER_EXTENT: usize = sized(6 * KIB, 0);
pub const UNMEASURED_SHARE: usize = 2;
/// A new VMA of this size may well stay untouched, and is adopted in a way that leaves it no page table.
pub const LEAST_SPARSE: usize = 64 * MIB;
/// Memory is adopted this much at a time, so that the lists of its pages stay small.
pub const ADOPTION_STEP: usize = 32 * EXTENT;
/// How often the supervisor is told a pager's figures. A busy one's change by megabytes in this time.
pub const BUSY_REPORTS: Duration = Duration::from_millis(5);
/// While it is freeing memory that others wait for, of which it refunds a batch or so each time.
pub const UNSETTLED_REPORTS: Duration = Duration::from_millis(1);
pub const IDLE_REPORTS: Duration = Duration::from_secs(5);

// ---- Credit.

/// The simulation's processes are far smaller than real ones.
const fn sized(real: usize, simulated_pages: usize) -> usize {
    if cfg!(test) { simulated_pages * 4 * KIB } else { real }
}

/// A process with less memory that could be paged is left alone, as a pager would save it little.
pub const LEAST_PAGED: usize = sized(6 * MIB, 16);
/// No pager of a process has a smaller budget.
pub const LEAST_GRANT: usize = sized(2 * MIB, LEAST_BUDGET_PAGES);
/// What a pager's threads and first tables take, until that has been measured.
pub const PAGER_OVERHEAD: usize = sized(3 * MIB / 2, 2);
/// The kernel's stack and records for a thread, and for a process beside its threads and page tables.
pub const THREAD_KERNEL_BYTES: usize = sized(28 * KIB, 0);
pub const PROCESS_KERNEL_BYTES: usize = sized(32 * KIB, 0);
/// What a new thread touches of its stacks and of the layer's state, until that has been measured.
pub const FIRST_TOUCHES: usize = sized(48 * KIB, 1);
/// What a thread may yet touch of them after a measurement, as when it takes its first fault.
pub const LATER_TOUCHES: usize = sized(16 * KIB, 0);
/// What a fork copies of its stack, of the data of libraries and of the layer's state. None of that shows in its size.
pub const FORK_TOUCHES: usize = sized(128 * KIB, 1);
/// The kernel's two VMAs for an open run of gates.
pub const OPEN_RUN_KERNEL_BYTES: usize = sized(512, 0);
/// What an audit takes for a moment, for each run of gates.
pub const AUDIT_BYTES_PER_RUN: usize = sized(48, 0);
/// This much of a stack has no gate, which spares most threads every fault of ours.
pub const OPEN_STACK: usize = sized(64 * KIB, 1);
/// Memory that cannot be paged is opened in no more chunks than this, and they are at most this share of the room.
pub const UNPAGEABLE_CHUNKS: usize = 256;
pub const LARGEST_UNPAGEABLE_CHUNK_SHARE: usize = 64;
/// No such memory is closed in a process that has this many runs of gates. Each costs the kernel a VMA, and a program
/// with tens of thousands of fibres needs `vm.max_map_count` for itself.
pub const MOST_RUNS_FOR_UNPAGEABLE: usize = 4096;
/// About what the loader and the layer have touched by the time that a new program takes credit.
pub const PROGRAM_START: usize = 512 * KIB;
/// A chunk with no open neighbour may take a page table too.
pub const SCATTERED_KERNEL_BYTES: usize = sized(4 * KIB, 0) + OPEN_RUN_KERNEL_BYTES;
/// No process takes more than this share of the free credit for a mapping that it has not touched.
pub const EAGER_SHARE: usize = 4;
/// Small forks are charged in full for what they share while that comes to no more than this share of the free credit.
pub const TWICE_CHARGED_SHARE: usize = 32;
/// A fault opens this share of the free credit, so that threads which fault together leave each other some.
pub const CHUNK_SHARE: usize = 16;
/// A fault costs about a fifth of what touching this much does.
pub const LEAST_CHUNK: usize = sized(64 * KIB, 2);
/// A huge page, unless the job is so large that chunks of this size could use up `vm.max_map_count`.
pub const USUAL_CHUNK: usize = sized(EXTENT, 16);
pub const MOST_CHUNKS: usize = 4096;
/// Faults open less once an audit finds that no more than this share of what they had opened has been touched.
pub const SPARSE_SHARE: usize = 8;
/// Each takes two VMAs, so this many take half of the usual `vm.max_map_count`.
pub const MOST_OPEN_RUNS: usize = if cfg!(test) { 16 } else { 16384 };
/// With less than this share of the room free, a fault opens no more than the second share of its hole. Credit then
/// goes as fast as memory does, even to thousands of buffers that grow side by side.
pub const SCARCE_SHARE: usize = 8;
pub const HOLE_SHARE: usize = 4;
/// A fork opens shared pages by this share of what it has of its own, so one that writes little is charged little.
pub const COPY_CHUNK_SHARE: usize = 8;
pub const LEAST_COPY_CHUNK: usize = sized(16 * KIB, 1);
/// Less than this is not worth asking another process for, and a pager moves its budget by no less.
pub const LEAST_RELIEF: usize = sized(512 * KIB, 4);
/// A pager leaves this much free, so that the small processes beside it seldom wait.
pub const LEFT_FOR_SMALL: usize = sized(2 * MIB, 0);
/// An audit gives back this share of the job's room if it can, so that the next is far off.
pub const AUDIT_GOAL_SHARE: usize = 16;
/// Measuring a process takes about as long as touching a two-hundredth of it, so it waits for this share of growth.
pub const MEASURING_SHARE: usize = 16;
/// An audit that leaves less than this share of the job's room free would soon be followed by another.
pub const WORTHWHILE_AUDIT_SHARE: usize = 256;
/// Closing a hole and opening it again takes about a twentieth of this. So a process may close them at this rate for ever.
pub const HOLE_SPACING: u64 = MILLISECOND / 2;
/// It may get ahead of that by one hole for this much of the room, which takes about as long as starting to page would.
pub const ROOM_PER_HOLE: usize = sized(64 * KIB, 16);
/// A pager has a process without one start to page if that has this share of what the pager has.
pub const RIVAL_SHARE: usize = 4;
/// Memory is charged twice while it is adopted, so that is done by this share of the budget.
pub const ADOPTION_SHARE: usize = 256;
/// A process that waits for credit looks this often for others that have died, which nobody announces.
pub const DEATH_POLL: Duration = Duration::from_millis(10);
/// A process that has given nothing for this long since it was asked is not waited for. A busy machine delays it less.
pub const CREDIT_PATIENCE: u64 = 10_000 * MILLISECOND;
/// A job at its ceiling waits for this long after one of its processes has last ended, and no request for longer than
/// the second time in all. Each second of these delays a kill that is bound to come.
pub const OVERDRAFT_PATIENCE: u64 = 5_000 * MILLISECOND;
pub const LONGEST_OVERDRAFT_WAIT: u64 = 60_000 * MILLISECOND;
/// A wait there that lasts this long is not for the supervisor's next look, and is worth a warning.
pub const OVERDRAFT_WARNING: u64 = 1_000 * MILLISECOND;
/// A process keeps the last of the memory to itself until it has not asked for any for this long.
pub const FAVOUR: u64 = 100 * MILLISECOND;
/// The pinned bytes are counted again after this long for each run of them, which is some ten times what that takes.
pub const PIN_COUNT_SPACING: u64 = 10_000;
/// How often a busy pager measures its own overhead, and looks for credit that others are not using.
pub const PAGER_AUDITS: u64 = 50 * MILLISECOND;
/// A process's low watermark is what it moves in this long, which outlasts a write, so that little of the limit is
/// kept free for a program that faults on single pages.
pub const LOW_MARK_TIME: u64 = 8 * MILLISECOND;
pub const LEAST_LOW_MARK: usize = 512 * KIB;
/// A supervisor that runs at all renews its decisions several times in this long.
pub const SUPERVISION_LAPSE: u64 = 1_000 * MILLISECOND;

// ---- The evictor's timers.

/// How often to look again at what no doorbell announces, by how urgent it is: a claim that a flush waits
/// for or a shrinking budget, then a stalled fault, then a budget or quota that is exceeded.
pub const URGENT_POLL: Duration = Duration::from_micros(200);
pub const STALL_POLL: u64 = MILLISECOND;
pub const UNSETTLED_POLL: u64 = 10 * MILLISECOND;
/// After this long without work, spare memory and disk are unlikely to be wanted and go back to the system.
pub const IDLE: u64 = 1_000 * MILLISECOND;
/// Finding nothing to evict for this long is reported. Ordinary I/O unpins its pages sooner.
pub const STARVATION: u64 = 2_000 * MILLISECOND;
/// A chore that visits every region waits this many times as long as it took, so its cost has a bound.
pub const CHORE_SPACING: u64 = 10;
/// Clearing the soft-dirty bits walks all page tables, and makes the next write to each page fault.
pub const LEAST_CLEARING_PERIOD: u64 = 50 * MILLISECOND;
/// A region is left alone for this long after a write has failed, so that a full disk costs little CPU.
pub const WRITE_RETRY: u64 = 50 * MILLISECOND;
/// A write error is over once several retries have not repeated it.
pub const ERROR_QUIET: u64 = 4 * WRITE_RETRY;
/// One that comes back within this long is not reported again, which would flood standard error.
pub const ERROR_EPISODE: u64 = 10_000 * MILLISECOND;

/// The compressed tier. Its *limit* is the most RAM that it may take.
pub mod tier {
    use super::{Duration, KIB, MILLISECOND};

    /// Plain pages keep this share of what they and the tier have, so that a program always has some to work on.
    pub const PLAIN_SHARE: usize = 8;
    /// Entries whose bytes have moved on still take RAM. Beyond this share of the limit no more are made.
    pub const INDEX_SHARE: usize = 8;
    /// Sizes are rounded up to a block divided by this. More classes would each waste part of a page.
    pub const CLASSES: usize = 64;
    /// Freeing pages takes a TLB shootdown, so this much is kept for the next entries.
    pub const MOST_SPARE_BYTES: usize = 128 * KIB;

    /// A block that shrinks less saves too little RAM to pay for the faults.
    pub fn longest_kept(block: usize) -> usize {
        block / 4 * 3
    }
    /// This many neighbours that leave together will come back together, which a disk does faster than they are unpacked.
    pub const STREAM_BLOCKS: usize = 32;
    /// This many reads of a page take about as long as loading an extent and compressing it.
    pub const MISSES_PER_EXTENT: u32 = 32;
    /// After this many blocks that did not compress, only one in so many is tried.
    pub const FAILURES_IN_A_ROW: u32 = 16;
    pub const TRIAL_SPACING: u32 = 16;

    /// About what a hit costs the program with the eviction that it causes, and what compressing a block costs.
    pub const HIT_TIME: i64 = 12_000;
    pub const COMPRESSION_TIME: i64 = 5_000;
    /// What hits have saved is remembered for some thousands of blocks, so that a new phase soon shows.
    pub const MOST_PROFIT: i64 = 20 * MILLISECOND as i64;
    /// The margin is this share of the limit: wide enough to see misses in, and narrow enough to be a margin.
    pub const BAND_SHARE: usize = 16;
    /// The tier keeps this share of a margin, in which hits would show that it should grow again.
    pub const LEAST_BAND_SHARE: usize = 8;
    /// More plain pages might have avoided an older hit too, as in a loop that almost fits.
    pub const OLDER_HIT_SHARE: i64 = 4;
    /// Enough misses for the two kinds to be weighed against each other.
    pub const MISSES_PER_STEP: u32 = 256;
    /// A tier that is too small costs reads, and one that is too large only hits, so it grows faster.
    pub const GROWTH: isize = 4;
    /// With nowhere to spill and this few margins left, a page is kept either plain or compressed, never both.
    pub const CRAMPED_BANDS: usize = 4;

    /// A hit is soon within this share of the mean refault distance, which is taken over so many hits. Each page that
    /// is spared for that cuts a run of victims in two, so few may be.
    pub const SOON_SHARE: f32 = 32.0;
    pub const REFAULT_MEMORY: f32 = 1024.0;

    /// Sampling a page costs about this share of a hit, so it pays only if more samples than that come back.
    pub const RETURNING_SHARE: u64 = 4;
    /// Misses count as hits while less than this share of their bytes is read, as a read costs several hits.
    pub const READ_SHARE: u64 = 8;
    /// Sampling that did not pay is tried again after the resident pages have been replaced this many times.
    pub const UNSAMPLED_TURNOVERS: u32 = 15;

    /// One write of this much keeps any device near its speed. Its buffer is always charged for, and so is at most
    /// this share of the tier.
    pub const MOST_SPILLED: usize = 512 * KIB;
    pub const SPILLED_SHARE: usize = 4;
    /// A changed block waits this long for the spiller to make room, which is several writes to a slow device.
    pub const SPILL_PATIENCE: Duration = Duration::from_millis(200);
    /// Smaller writes show a device's latency and not its speed.
    pub const LEAST_TIMED: usize = 256 * KIB;
    /// A device is judged over this much time spent writing, which evens out one stall.
    pub const GAUGE_TIME: u64 = 250 * MILLISECOND;
    /// About half the speed of compression. Below it, streams are compressed too.
    pub const SLOW_BYTES_PER_MICROSECOND: u64 = 300;
    /// A read is taken to last this long until some have been timed. One that waits out a failure is cut off.
    pub const FIRST_READ_TIME: u64 = 60_000;
    pub const LONGEST_READ_TIME: u64 = 2 * MILLISECOND;
}

/// Stores on other machines.
#[cfg_attr(not(feature = "redis"), allow(dead_code))]
pub mod remote {
    use super::{Duration, KIB, MILLISECOND};

    /// A large value is asked for in pieces, and sent in pieces, that stay in the cache at both ends.
    pub const PIECE_BYTES: usize = 64 * KIB;
    /// Transfers at once, beside small reads. Each takes buffers and a connection to every node.
    pub const MOST_SESSIONS: usize = 4;
    /// A connection that is silent for this long is replaced. A busy server answers sooner.
    pub const TIMEOUT: Duration = Duration::from_secs(2);
    /// The same for a thread that has other faults to serve. It then leaves its reads to workers for a while.
    pub const HASTY_TIMEOUT: Duration = Duration::from_millis(250);
    pub const HASTE_REST: u64 = 2_000 * MILLISECOND;

    /// The default wait for a server: several times what a failover takes with the default node timeout of 15 s.
    pub const WAIT: Duration = Duration::from_secs(120);
    /// A wait is reported once a user would notice it, and again before they would wonder.
    pub const NOTICE_AFTER: Duration = Duration::from_secs(1);
    pub const NOTICE_SPACING: u64 = 15_000 * MILLISECOND;
    /// Tries slow down to this, which adds little to an outage.
    pub const LONGEST_PAUSE: Duration = Duration::from_millis(250);
    /// A try that seems to take longer than a few timeouts has been suspended.
    pub const LONGEST_ROUND: Duration = TIMEOUT.saturating_mul(4);
    /// A slot that moves costs a `MOVED` and an `ASK`. More redirections than this are a wait like any other.
    pub const FREE_ROUNDS: u32 = 4;
    /// Replicas get this many half timeouts before the values are sent again.
    pub const REPLICA_WAITS: usize = 4;

    /// The default life of a key that is not renewed, which outlasts a long weekend's suspension.
    pub const EXPIRY: Duration = Duration::from_secs(7 * 24 * 3600);
    /// So that nearly all of that life is left whenever a job is suspended.
    pub fn renewal_period(expiry: Duration) -> Duration {
        (expiry / 4).min(Duration::from_secs(3600))
    }
    /// A job that is ending waits this long for a server, and gives keys that it may still need this long.
    pub const LAST_WAIT: Duration = Duration::from_secs(3);
    pub const LAST_EXPIRY: Duration = Duration::from_secs(20);
    /// Keys renewed or deleted in one pipeline, which keeps a server busy for a millisecond or so.
    pub const CHORE_BATCH: usize = 1024;
    /// A pager asks for numbers rarely, and a job can still have hundreds of millions of pagers.
    pub const NUMBERS_AT_ONCE: u64 = 1 << 24;

    /// Connections that may wait to show the relay their token. A pager sends it as soon as it has connected.
    pub const LOBBY_PLACES: usize = 128;
    /// Twice the spacing of the relay's own notices.
    pub const RELAY_SILENCE: Duration = Duration::from_nanos(2 * NOTICE_SPACING);
}
