//! Uses the disk while a program that has been rewriting a large region works in RAM; see `table/front`.

use std::sync::Weak;

use swapfile::Queue;

use super::area::State;
use super::write_back::{Fate, WriteBack};
use super::{Area, Engine};
use crate::mechanism::Mechanism;
use crate::settings::{Advice, Changes};
use crate::sys::process::now;
use crate::table::{Change, EXTENT, FRONT_TICK, MOST_EXCHANGED, Table};

/// The evictor's list of areas that are in a lull, or may soon be.
#[derive(Default)]
pub struct LullWatch {
    areas: Vec<Weak<Area>>,
    next_tick: u64,
}

impl LullWatch {
    /// Returns when to call again.
    pub fn run_if_due(&mut self, engine: &Engine, queue: &mut Queue<WriteBack>) -> u64 {
        self.areas.extend(std::iter::from_fn(|| engine.lulls.pop()));
        if !self.areas.is_empty() && now() >= self.next_tick {
            self.areas.retain(|area| area.upgrade().is_some_and(|area| area.use_lull(queue)));
            self.next_tick = now() + FRONT_TICK;
        }
        if self.areas.is_empty() { u64::MAX } else { self.next_tick }
    }
}

impl Area {
    /// A stream is rewriting the area. Has the evictor call `use_lull` until that returns false.
    pub(super) fn await_lull(&self, state: &mut State) {
        // Without huge pages, finding the front would cost more than it saves.
        if !self.engine.uses(Mechanism::HugePages) || self.changes() == Changes::Forbidden {
            return;
        }
        state.table.expect_front();
        if !std::mem::replace(&mut state.awaits_lull, true) {
            self.engine.lulls.push(self.this.clone());
            self.engine.evictor.ring();
        }
    }

    fn use_lull(&self, queue: &mut Queue<WriteBack>) -> bool {
        let spared = self.engine.stalls.spared(self);
        let is_disk_idle = queue.pending() == 0 && !self.engine.trouble.is_active();
        let mut state = self.lock();
        let State { table, streams, advice, closed, awaits_lull, .. } = &mut *state;
        let probes = if *closed { None } else { table.probe_front(&spared, streams.in_use(now()) > 0) };
        let Some(probes) = probes else {
            *awaits_lull = false;
            return false;
        };
        let may_shrink = table.totals().resident >= self.min_resident + MOST_EXCHANGED * EXTENT;
        let worth_loading = |table: &Table<_>, start| {
            may_shrink
                && start + EXTENT <= self.span()
                && advice.at(start) != Advice::Random
                && (self.file.is_some() || table.stored_blocks(start..start + EXTENT).next().is_some())
        };
        let (wanted, finished) =
            if is_disk_idle { table.exchange_at_front(&spared, worth_loading) } else { Default::default() };
        drop(state);
        self.put_on_standby(probes);
        wanted.into_iter().for_each(|start| self.prefetch(start..start + EXTENT, Change::Expected));
        self.write_back(finished, &Fate::Replaced, None, queue);
        true
    }
}
