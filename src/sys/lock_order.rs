//! The order of all locks in the library and the system-call layer, and the record by which debug builds check it.
//!
//! A thread may take a lock only if it comes later in the list below than every lock that the thread holds. A lock names
//! its rank in its type; see `sys::lock`. A signal handler counts as the thread that it interrupts.
//!
//! Some locks are the standard library's, and are not checked:
//!
//! - That of a program's source, in `store::supplied`, is outside all others. It is held while the source runs, which
//!   may use another pager.
//! - Those of `swapfile` stand with [`LEAF`]. They have an order among themselves, and that crate takes none of ours.
//! - In `preload`, the gate is outside [`RESERVATION`]. The locks of the table of pins and of the journal are outside
//!   [`HEAP_BLOCKS`], and those of its own heap are inside all others.
//!
//! Waiting for another thread, as for a claim or for a worker's job, is not taking a lock, and is not checked either.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// A lock's place in the order. The outermost is zero.
pub type Rank = u8;

/// Numbers the ranks in the order in which they are written.
macro_rules! ranks {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Place { $($name),* }
        $($(#[$doc])* pub const $name: Rank = Place::$name as Rank;)*
        const NAMES: &[&str] = &[$(stringify!($name)),*];
    };
}

ranks! {
    /// In the layer, the right of one of a process's threads to run another program.
    EXEC,
    /// The mmap lock: the right to change a process's VMAs. It is held across calls of the pager, and across a fork.
    MMAP,
    /// The layer's patches in the program's code. The pins are consulted under it, and it is held across a fork.
    PATCHES,
    /// The right to give a worker jobs.
    RESERVATION,
    /// A heap's blocks. It is held with signals open, so a handler may serve a fault under it.
    HEAP_BLOCKS,
    /// The engines whose faults are served in the faulting thread, which asks each one's areas under it.
    IN_THREAD_ENGINES,
    /// The part of the budget that is kept for copying a unit. The copy, and freeing its frame, happen under it.
    FRAME_COPYING,
    /// The free frames. Pages are freed under it, which is too slow to wait for under an area's lock.
    FRAME_POOL,
    /// The addresses that frames are cut from. They are mapped under it.
    FRAME_ADDRESSES,
    /// The compressed tier's table and sizing. Taking it waits for a fork to end, which needs the areas' locks.
    TIER,
    /// An area's table, policy and streams.
    AREA,
    /// The layout of paging by protection. It consults the pins and the VMAs.
    LAYOUT,
    /// What is charged to a budget.
    LEDGER,
    /// A shard of the pins. A thread holds one at a time, but for `Pins::outlive`, which takes all in index order.
    PINS,
    /// A process's table of gates. The mmap lock is held for each change.
    GATES,
    /// A process's table of VMAs. Other locks are taken under it only to end the pager's threads.
    VMAS,
    /// The numbers for a remote store's values. More are fetched from the link under it.
    REMOTE_NUMBERS,
    /// The process's jobs on Redis servers. Each is told under it that the process is ending.
    REDIS_JOBS,
    /// The ranges that a forked child must not use. It is held across a fork, when another hook's fault may read the
    /// table of regions.
    FORK_GUARDED,
    /// The locks under which no other of the library's is taken:
    ///
    /// - In the engine: the registry, the stalled faults, the token, a ticket's outcome, the current write error, and
    ///   the fault tap. Beside it: a recording's state, and the engines that track soft-dirty bits.
    /// - In `vm`: the table of regions, the watchdog's state and its gate, and the extents that cannot be split.
    /// - In a process: the count of borrowers, a worker's job, and a member's place.
    /// - In the stores: the tier's gauge; a source's calls and its watcher; a remote store's tally, key, idle
    ///   sessions, count of busy ones, and holder at the relay; a Redis job's state and its cluster's map.
    LEAF,

    // The rest are the layer's. Any of the library's code may start a thread, map memory or allocate, so they come last.
    // A fork takes those from `SIGNAL_ACTIONS` to `LAYER_HEAP` together.

    /// The roll of a process's threads. The last to come to a meeting hands the signal actions back under it.
    GROUP_ROLL,
    /// The handlers that the program has set.
    SIGNAL_ACTIONS,
    /// The threads whose state is freed once they have ended.
    LEAVING_THREADS,
    /// The layer's own threads. Their stacks are unmapped under it.
    OWN_THREADS,
    /// The addresses of the layer's mappings. Its sets allocate.
    LAYER_MAPPINGS,
    /// The layer's allocator.
    LAYER_HEAP,
    /// The addresses of the layer's heap, which the allocator extends.
    LAYER_HEAP_ADDRESSES,
    /// The call that each of the layer's threads is to make. It reads that in a signal handler, whatever it holds.
    ECHOED_CALL,
}

/// A set of ranks, with a bit for each.
#[derive(Clone, Copy, Default)]
pub struct Ranks(u64);

thread_local! {
    static HELD: Cell<Ranks> = const { Cell::new(Ranks(0)) };
}

static HAS_THREAD_LOCALS: AtomicBool = AtomicBool::new(true);

#[inline]
fn is_checked() -> bool {
    cfg!(debug_assertions) && HAS_THREAD_LOCALS.load(Relaxed)
}

/// Runs `work` with no check, for a process's only thread while it has no thread-local storage.
pub fn without_thread_locals<T>(work: impl FnOnce() -> T) -> T {
    HAS_THREAD_LOCALS.store(false, Relaxed);
    let result = work();
    HAS_THREAD_LOCALS.store(true, Relaxed);
    result
}

pub(super) fn name(rank: Rank) -> &'static str {
    NAMES[usize::from(rank)]
}

/// Records that this thread takes a lock. Fails with the innermost rank that it holds, unless that is an earlier one.
#[inline]
pub(super) fn note_taking(rank: Rank) -> Result<(), Rank> {
    if is_checked() {
        let Ranks(held) = HELD.get();
        if held >> rank != 0 {
            return Err(held.ilog2() as Rank);
        }
        HELD.set(Ranks(held | 1 << rank));
    }
    Ok(())
}

#[inline]
pub(super) fn note_release(rank: Rank) {
    if is_checked() {
        HELD.set(Ranks(HELD.get().0 & !(1 << rank)));
    }
}

/// Replaces the record of what this thread holds, and returns the old one.
pub(crate) fn replace_held(ranks: Ranks) -> Ranks {
    if is_checked() { HELD.replace(ranks) } else { Ranks::default() }
}
