//! Measures, from outside, the memory that all our descendants use.
//!
//! Resident sizes are cheap to read, but count a page once for each process that shares it. Proportional ones
//! take a walk of the page tables, so they are read only when it matters, and carried forward in between.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use pagetide::internals::system_page_size;

use crate::run::machine::listing::Listing;
use crate::run::machine::unseen::Unseen;
use crate::run::procfs::{self, kibibytes};

/// A process with less than this is not worth a walk of its page tables.
const LEAST_WALKED: usize = 1 << 20;
/// A walk waits this many times as long as the last one took, so that a large tree costs a share of one core.
const WALK_SPACING: u32 = 10;
/// A younger fork may be a `vfork`, which would show all of its parent's memory as its own.
const YOUNG_FORK: Duration = Duration::from_millis(30);
/// The unit of the times in `stat`.
const CLOCK_TICK: Duration = Duration::from_millis(10);
/// The state of a process that `hidepid` hides.
const HIDDEN: char = '?';
/// In a process's flags: it was forked, and has run no other program since.
const FORKED: u64 = 0x40;

#[derive(Clone)]
pub struct Process {
    pub name: String,
    /// The letter that `ps` shows for its first live thread, or `?` if it is hidden. Its size is then an estimate.
    pub state: char,
    /// Of all its threads, those that have ended too.
    pub cpu_time: Duration,
    resident: usize,
    is_fork: bool,
    threads: u64,
    has_shared_memory: bool,
    faults: usize,
    first_seen: Instant,
    /// At the last walk: what it had of others' shares, all that it had, and its faults.
    walked: (usize, usize, usize),
}

impl Process {
    fn read(id: u32, before: Option<&Self>) -> Option<Self> {
        let (name, fields) = procfs::stat(id)?;
        let status = procfs::of_live_thread(id, "status", "RssAnon:")?;
        let shared = kibibytes(&status, "RssShmem:").unwrap_or(0);
        // A child that sends no signal at its end runs in its parent's memory, as the layer's injector and the tracer of
        // a leak check do.
        let is_forked = fields.get(6)? & FORKED != 0;
        let is_borrower = is_forked && fields.get(35) == Some(&0);
        let is_fork = is_forked && !is_borrower;
        let resident = if is_borrower { 0 } else { kibibytes(&status, "RssAnon:")? + shared };
        let state =
            status.lines().find_map(|line| line.strip_prefix("State:"))?.trim_start().chars().next()?;
        let ticks = fields.get(11)? + fields.get(12)?;
        let cpu_time = procfs::cpu_time(id).unwrap_or(CLOCK_TICK * ticks as u32);
        let faults = *fields.get(7)? as usize;
        let threads = *fields.get(17)?;
        let before = before.filter(|before| before.is_fork == is_fork);
        // A fork begins with nothing of its own.
        let walked =
            before.map_or(if is_fork { (resident, resident, 0) } else { (0, 0, 0) }, |before| before.walked);
        let first_seen = before.map_or_else(Instant::now, |before| before.first_seen);
        Some(Self {
            name,
            state,
            cpu_time,
            resident,
            is_fork,
            threads,
            has_shared_memory: shared > LEAST_WALKED,
            faults,
            first_seen,
            walked,
        })
    }

    /// One that is there, though `/proc` does not show it.
    fn hidden(id: u32, before: Option<&Self>) -> Option<Self> {
        // One that has ended and is not yet reaped has a clock too.
        if procfs::stat(id).is_some() {
            return None;
        }
        Some(Self {
            name: before.map_or("a hidden process", |before| &before.name).to_owned(),
            state: HIDDEN,
            cpu_time: procfs::cpu_time(id)?,
            resident: 0,
            is_fork: false,
            threads: 1,
            has_shared_memory: false,
            faults: 0,
            first_seen: Instant::now(),
            walked: (0, 0, 0),
        })
    }

    /// Each fault that has added no page may have made a shared one its own.
    pub fn usage(&self) -> usize {
        let (others, resident, faults) = self.walked;
        let faulted = self.faults.saturating_sub(faults) * system_page_size();
        let copied = faulted.saturating_sub(self.resident.saturating_sub(resident));
        self.resident.saturating_sub(others.saturating_sub(copied))
    }

    /// A child of `vfork` shows all of its parent's memory as its own, so it must not be walked. It starts no thread.
    ///
    /// A fork that pages has its pager's threads, and is walked however young it is. Until then neither its share of
    /// its parent's pages is counted, nor what it loaded before we first saw it.
    fn may_be_vfork(&self) -> bool {
        self.is_fork && self.threads == 1 && self.first_seen.elapsed() < YOUNG_FORK
    }

    fn walk(&mut self, id: u32) {
        if self.resident < LEAST_WALKED || self.may_be_vfork() {
            return;
        }
        let Some(rollup) = procfs::of_live_thread(id, "smaps_rollup", "Pss_Anon:") else { return };
        let own: usize = ["Pss_Anon:", "Pss_Shmem:"].iter().filter_map(|name| kibibytes(&rollup, name)).sum();
        if let Some(now) = Self::read(id, Some(self)) {
            // It goes on meanwhile, and what it has added or freed is no share of anyone else's.
            let others = now.resident.min(self.resident).saturating_sub(own);
            *self = Self { walked: (others, now.resident, now.faults), ..now };
        }
    }
}

pub struct Census {
    processes: BTreeMap<u32, Process>,
    listing: Listing,
    unseen: Option<Unseen>,
    /// The shares of processes that have ended since the last walk, which others may now have.
    orphaned: usize,
    next_walk: Instant,
    was_below_threshold: bool,
}

impl Census {
    pub fn new() -> Self {
        Self {
            processes: BTreeMap::new(),
            listing: Listing::new(Path::new("/")),
            unseen: Unseen::new(Path::new("/")),
            orphaned: 0,
            next_walk: Instant::now(),
            was_below_threshold: true,
        }
    }

    pub fn processes(&self) -> impl Iterator<Item = (u32, &Process)> {
        self.processes.iter().map(|(&id, process)| (id, process))
    }

    pub fn process(&self, id: u32) -> Option<&Process> {
        self.processes.get(&id)
    }

    /// Returns the bytes in use. The figure is rough while it is sure to be below `threshold`.
    pub fn take(&mut self, threshold: usize) -> usize {
        let read = |&id| {
            let before = self.processes.get(&id);
            Some((id, Process::read(id, before).or_else(|| Process::hidden(id, before))?))
        };
        let now: BTreeMap<_, _> = self.listing.ids().iter().filter_map(read).collect();
        for (id, old) in std::mem::replace(&mut self.processes, now) {
            if self.processes.get(&id).is_none_or(|now| now.is_fork != old.is_fork) {
                self.orphaned += old.usage().min(old.walked.0);
            }
        }
        let most = self.processes.values().map(|process| process.resident).sum::<usize>();
        // What is carried forward errs on the high side, and must not be what starts the paging.
        let would_cross = self.was_below_threshold && self.estimate() >= threshold;
        if self.processes.len() == 1 || !self.processes.values().any(|it| it.is_fork || it.has_shared_memory)
        {
            self.processes.values_mut().for_each(|process| process.walked.0 = 0);
            self.orphaned = 0;
        } else if most > threshold && (would_cross || Instant::now() >= self.next_walk) {
            let start = Instant::now();
            self.processes.iter_mut().for_each(|(&id, process)| process.walk(id));
            (self.orphaned, self.next_walk) = (0, Instant::now() + start.elapsed() * WALK_SPACING);
        }
        let seen = most.min(self.estimate());
        let usage = seen + self.size_hidden(seen);
        self.was_below_threshold = usage < threshold;
        usage
    }

    /// Divides evenly among the hidden processes what they seem to have, and returns it.
    fn size_hidden(&mut self, seen: usize) -> usize {
        let Some(unseen) = &mut self.unseen else { return 0 };
        let mut hidden = Vec::from_iter(self.processes.values_mut().filter(|it| it.state == HIDDEN));
        let all = unseen.estimate(seen, !hidden.is_empty());
        let each = all / hidden.len().max(1);
        hidden.iter_mut().for_each(|process| process.resident = each);
        all
    }

    fn estimate(&self) -> usize {
        let shares = self.processes.values().map(Process::usage).sum::<usize>() + self.orphaned;
        // A parent's share falls as soon as it forks, but its children's count only once they have been walked.
        let largest = self.processes.values().map(|process| process.resident).max();
        shares.max(largest.unwrap_or(0))
    }
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const MIB: usize = 1 << 20;

    /// A fork of 32 MiB that has not been walked, and stays young however long the test takes.
    fn young_fork() -> Process {
        Process {
            name: String::new(),
            state: 'S',
            cpu_time: Duration::ZERO,
            resident: 32 * MIB,
            is_fork: true,
            threads: 1,
            has_shared_memory: false,
            faults: 0,
            first_seen: Instant::now() + Duration::from_secs(3600),
            walked: (32 * MIB, 32 * MIB, 0),
        }
    }

    #[test]
    fn pages_that_a_parent_shares_with_young_forks_are_still_counted() {
        let parent = Process { is_fork: false, walked: (24 * MIB, 32 * MIB, 0), ..young_fork() };
        let family = [parent, young_fork(), young_fork(), young_fork()];
        let census = Census { processes: (1..).zip(family).collect(), ..Census::new() };
        assert_eq!(census.estimate(), 32 * MIB);
    }

    #[test]
    fn a_stopped_child_shows_as_such_with_the_time_that_it_has_run() {
        let mut child = Command::new("sh").args(["-c", "kill -STOP $$"]).spawn().unwrap();
        let mut census = Census::new();
        let deadline = Instant::now() + Duration::from_secs(60);
        while census.processes.get(&child.id()).is_none_or(|it| it.state != 'T') && Instant::now() < deadline
        {
            census.take(usize::MAX);
        }
        child.kill().unwrap();
        child.wait().unwrap();
        let process = &census.processes[&child.id()];
        assert_eq!(process.state, 'T');
        assert!(process.cpu_time > Duration::ZERO);
        census.take(usize::MAX);
        assert!(!census.processes.contains_key(&child.id()));
    }

    #[test]
    fn a_young_fork_is_walked_once_it_has_threads() {
        let is_walked = |mut fork: Process| {
            fork.walk(std::process::id());
            !fork.name.is_empty()
        };
        assert!(!is_walked(young_fork()));
        assert!(is_walked(Process { threads: 2, ..young_fork() }));
    }
}
