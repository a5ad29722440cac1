//! The compressed tier without an engine, on blocks that compress to any size, and through forks.

use std::sync::Arc;
use std::time::Duration;

use super::kernel::{PAGE, Quirks, SimKernel};
use super::store::{Failures, SimStore};
use crate::base::stats::Stats;
use crate::budget::{Budget, Fixed};
use crate::engine::storage::Storage;
use crate::store::queue::Jobs;
use crate::store::{Block, Handle, Request};
use crate::sys::sched::{random, simulate, sleep};
use crate::sys::thread::Inside;

const BUDGET: usize = 512 << 10;
/// More than the budget has room for, even compressed.
const BLOCKS: usize = 400;

/// A process's storage, and what each of its blocks should be.
struct Process {
    storage: Storage,
    handles: Vec<Option<Handle>>,
    expected: Vec<u8>,
}

impl Process {
    fn new() -> Self {
        let store = SimStore::new(SimKernel::new(Quirks::default()), Failures::default());
        let budget = Arc::new(Budget::new(Box::new(Fixed::default()), BUDGET, None, PAGE));
        let storage = Storage::new(Some(store.start_tier()), store.for_heap_buffers(), &budget, PAGE);
        Self { storage, handles: vec![None; BLOCKS], expected: vec![0; BLOCKS * PAGE] }
    }

    fn carry_out(&self, requests: Vec<Request>) {
        let mut jobs = Jobs::new(self.storage.store().open_queue().unwrap());
        // SAFETY: the caller has the buffers, and this waits for the job.
        unsafe { jobs.submit((), requests) };
        loop {
            match jobs.finished() {
                Some(((), result)) => return result.unwrap(),
                None => jobs.wait(None, None),
            }
        }
    }

    /// Gives every block new contents: noise of any length, and then zeros.
    fn write_all(&mut self) {
        // Blocks spill in this order, and the more scattered they are, the more packs a load needs.
        let mut order = Vec::from_iter(0..BLOCKS);
        let scattered = random(|random| random.usize(..=BLOCKS));
        random(|random| random.shuffle(&mut order[..scattered]));
        for index in order {
            let data = &mut self.expected[index * PAGE..][..PAGE];
            data.fill(0);
            let noisy = random(|random| random.usize(1..=PAGE));
            random(|random| random.fill(&mut data[..noisy]));
            let mut blocks = [Block { number: index as u64, data, handle: self.handles[index] }];
            let mut headroom = BUDGET;
            let write = self.storage.start_write(&mut blocks, false, &mut headroom).unwrap();
            self.handles[index] = blocks[0].handle;
            self.carry_out(write.requests);
        }
    }

    /// Loads every block, a few or many at a time.
    fn check_all(&self) {
        for most in [8, BLOCKS] {
            self.check_by(random(|random| random.usize(1..most)));
        }
    }

    fn check_by(&self, count: usize) {
        for (handles, expected) in self.handles.chunks(count).zip(self.expected.chunks(count * PAGE)) {
            // A recycled frame has anything in it, and blocks of zeros are not the storage's to fill.
            let is_stored = |handle: &Option<Handle>| handle.is_some_and(|handle| handle != Handle::ZEROS);
            let mut blocks: Vec<u8> =
                handles.iter().flat_map(|handle| [if is_stored(handle) { 0xEE } else { 0 }; PAGE]).collect();
            let (pending, requests) = self.storage.start_read(handles, &mut blocks, false);
            self.carry_out(requests);
            self.storage.finish_read(pending, &mut blocks).unwrap();
            assert!(blocks == expected, "wrong byte");
        }
    }

    /// The child gets every other block.
    fn fork(&self) -> Self {
        let leased = (0..BLOCKS).step_by(2);
        let lease = self.storage.lease(&mut leased.clone().filter_map(|index| self.handles[index])).unwrap();
        let inheritance = lease.open().unwrap();
        let copy = lease.copy_as_fork_would();
        drop(lease);
        let mut child = Self::new();
        child.storage.inherit(copy, inheritance).unwrap();
        for index in leased {
            child.handles[index] = self.handles[index];
            child.expected[index * PAGE..][..PAGE].copy_from_slice(&self.expected[index * PAGE..][..PAGE]);
        }
        child
    }

    fn stats(&self) -> Stats {
        let mut stats = Stats::default();
        self.storage.add_to(&mut stats);
        stats
    }

    /// Releases every block, which must leave nothing behind.
    fn exit(self) {
        self.storage.release(self.handles.iter().flatten().copied().collect());
        // A spill may be under way.
        sleep(Duration::from_millis(100));
        assert_eq!(self.stats().compressed_bytes, 0);
        assert_eq!(self.stats().stored_bytes, 0);
    }
}

fn for_several_seeds(play: fn()) {
    let _inside = Inside::enter();
    for seed in 0..4 {
        simulate(seed, Duration::from_secs(60), play)
            .unwrap_or_else(|failure| panic!("seed {seed}: {failure}"));
    }
}

#[test]
fn blocks_are_compressed_spilled_and_loaded() {
    for_several_seeds(|| {
        let mut process = Process::new();
        process.write_all();
        process.check_all();
        let stats = process.stats();
        assert!(stats.compressed_bytes > stats.compressed_ram_bytes, "{stats:?}");
        assert!(stats.compressed_ram_bytes < BUDGET as u64, "{stats:?}");
        assert!(stats.bytes_written > 0, "nothing was spilled");
        assert!(stats.decompressed_bytes > 0, "nothing was loaded from RAM");
        process.exit();
    });
}

#[test]
fn a_child_keeps_the_blocks_as_they_were_at_the_fork() {
    for_several_seeds(|| {
        let mut parent = Process::new();
        parent.write_all();
        let mut child = parent.fork();
        assert!(child.stats().compressed_bytes > 0 && child.stats().stored_bytes > 0);
        parent.write_all();
        child.check_all();
        child.write_all();
        parent.check_all();
        parent.exit();
        child.check_all();
        child.exit();
    });
}
