//! The thread that reads ahead and loads whole extents. It is not tied to a CPU, so its checking and
//! clearing run beside the program instead of in its place.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use swapfile::Queue;

use super::Engine;
use super::load::{Load, Obstacle};
use super::read_ahead::{MOST_WISHES, Step, Wish};
use crate::sys::thread::never_preempt;
use crate::table::EXTENT;

/// Wishes wait while this much is being read. It is half of a stream's widest window, so that a disk that
/// answers all that it has at once gets the other half without waiting for the program to move.
const MOST_BYTES: usize = 8 * EXTENT;
/// With more, a disk that answers in batches would run dry while each batch is being mapped.
const MOST_LOADS: usize = 32;
/// How many blocked wishes are stepped over in search of one that can go ahead.
const MOST_SKIPPED: usize = 16;
const BLOCKED_RETRY: Duration = Duration::from_millis(2);

struct Reader<'a> {
    engine: &'a Engine,
    queue: Queue<Load>,
    wishes: VecDeque<Wish>,
    bytes_in_flight: usize,
}

pub fn run(engine: &Engine, queue: Queue<Load>, stop: &AtomicBool) {
    never_preempt();
    let mut reader = Reader { engine, queue, wishes: VecDeque::new(), bytes_in_flight: 0 };
    let mut arrived = VecDeque::new();
    while !stop.load(SeqCst) {
        // The disk gets its next requests before anything is checked and mapped.
        reader.collect(&mut arrived);
        while let Some(load) = engine.loads.pop() {
            reader.submit(load);
        }
        let blocked = reader.grant_wishes();
        reader.collect(&mut arrived);
        if arrived.is_empty() && (reader.queue.pending() == 0 || !engine.polling.pause()) {
            reader.queue.wait(None, blocked.then_some(BLOCKED_RETRY));
        }
        let mut finished = 0;
        while finished < EXTENT
            && let Some((load, result)) = arrived.pop_front()
        {
            finished += load.bytes();
            load.finish(result);
        }
    }
}

impl Reader<'_> {
    fn collect(&mut self, arrived: &mut VecDeque<(Load, io::Result<()>)>) {
        while let Some((load, result)) = self.queue.finished() {
            self.bytes_in_flight -= load.bytes();
            arrived.push_back((load, result));
        }
    }

    fn submit(&mut self, load: Load) {
        if load.reads() && !load.is_whole() {
            self.engine.polling.extend();
        }
        self.bytes_in_flight += load.bytes();
        load.submit(&mut self.queue);
    }

    /// Begins as many loads as may be in flight. Returns whether a wish is blocked.
    fn grant_wishes(&mut self) -> bool {
        let room = MOST_WISHES.saturating_sub(self.wishes.len());
        self.wishes.extend(std::iter::from_fn(|| self.engine.wishes.pop()).take(room));
        // Set before trying, so that memory freed meanwhile rings the bell.
        self.engine.reader_blocked.store(!self.wishes.is_empty(), SeqCst);
        let (mut skipped, mut loads) = (0, Vec::new());
        while self.bytes_in_flight < MOST_BYTES && self.queue.pending() < MOST_LOADS && skipped < MOST_SKIPPED
        {
            let Some(wish) = self.wishes.get_mut(skipped) else { break };
            match wish.step(&mut loads) {
                Step::Advanced if wish.takes_turns() => {
                    let wish = self.wishes.remove(skipped);
                    self.wishes.extend(wish);
                }
                Step::Advanced => {}
                Step::Over => drop(self.wishes.remove(skipped)),
                Step::Blocked(Obstacle::Budget) => skipped = MOST_SKIPPED,
                Step::Blocked(_) => skipped += 1,
            }
            loads.drain(..).for_each(|load| self.submit(load));
        }
        if skipped == 0 {
            self.engine.reader_blocked.store(false, SeqCst);
        }
        skipped > 0 || !self.engine.wishes.is_empty()
    }
}
