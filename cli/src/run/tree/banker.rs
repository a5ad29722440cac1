//! The supervisor's part in the credit: measures the job beside its accounts, and sets their room.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use pagetide::internals::control_block::ControlBlock;
use pagetide::internals::credit::{Account, Bank, LEAST_GRANT, LEAST_PAGED, Peers, RESERVE, Relief, Role};
use pagetide::internals::job::Neighbours;
use pagetide::internals::process::usage::Usage;

use super::available::{Available, Room};
use super::census::Census;
use super::control_file::ControlFile;
use super::moment::Moment;
use super::reckoning::{self, Reading, Reckoning};
use crate::run::tuning::{LEAST_LIMIT, LEAST_POOL_SHARE, ROUGH_SHARE};

pub struct Banker {
    control_block: &'static ControlBlock,
    neighbours: Neighbours,
    /// What `--memory` has asked for.
    flag: Option<usize>,
    available: Available,
    reckoning: Reckoning,
}

impl Banker {
    pub fn new(file: &ControlFile, flag: Option<usize>) -> Self {
        let ControlFile { control_block, neighbours, .. } = *file;
        let available = Available::new(Path::new("/"));
        Self { control_block, neighbours, flag, available, reckoning: Reckoning::default() }
    }

    /// Takes the census, and puts what it has found in `moment`. The room of processes that each have their own stays.
    pub fn look(&mut self, census: &mut Census, moment: &mut Moment) {
        self.neighbours.close_dead_accounts();
        let unmeasured = self.bank().unmeasured();
        let (reading, container) = self.measure(census, moment);
        moment.usage = reading.usage;
        if self.control_block.is_divided() {
            self.reckon(moment, reading, container, unmeasured);
            self.ask_for_relief();
        }
    }

    fn bank(&self) -> &'static Bank {
        &self.control_block.bank
    }

    /// The account of a process that takes credit, and has no pager.
    pub fn gated_account(&self, id: u32) -> Option<&'static Account> {
        let mut accounts = self.bank().accounts().map(|(_, account)| account);
        accounts.find(|it| {
            matches!(it.role(), Role::Gated | Role::Starting) && self.neighbours.id_of(it) == Some(id)
        })
    }

    /// The ids of the processes that take credit. `None` if some have ids that mean nothing to us.
    fn account_holders(&self) -> Option<BTreeSet<u32>> {
        let neighbours = &self.neighbours;
        let accounts = self.bank().accounts().map(|(_, account)| account);
        let bounded = accounts.filter(|it| it.role() != Role::Unbounded && it.process.load(SeqCst) != 0);
        bounded.map(|account| neighbours.id_of(account)).collect()
    }

    /// Takes the census and measures the container, between two sums of the accounts.
    fn measure(&mut self, census: &mut Census, moment: &Moment) -> (Reading, Option<Room>) {
        let bank = self.bank();
        let sum = || {
            let balance = bank.balance(None);
            balance.total - balance.unmeasured
        };
        let kernel = || bank.accounts().map(|(_, account)| account.kernel()).sum::<usize>();
        let before = Reading { charged: sum(), kernel: kernel(), ..Reading::default() };
        let holders = self.account_holders();

        // A cgroup counts each page once, which spares us a walk of the page tables.
        let is_counted = moment.container.is_some() && self.flag.is_none();
        let limit = moment.limit;
        let mut usage = 0;
        let mut room = None;
        bank.bound_families(|| {
            usage = census.take(if is_counted { usize::MAX } else { limit - limit / ROUGH_SHARE });
            let ids = census.processes().map(|(id, _)| id).chain([std::process::id()]);
            room = self.available.measure(&Vec::from_iter(ids));
            usage = usage.min(room.map_or(usize::MAX, |room| room.used));
            usage
        });

        let holders = holders.zip(self.account_holders());
        let is_stranger =
            |id| holders.as_ref().is_some_and(|(old, new)| !old.contains(&id) && !new.contains(&id));
        let strangers = census.processes().filter(|&(id, _)| is_stranger(id)).map(|(_, it)| it.usage()).sum();
        let after = sum();
        let [least_charged, charged] = [before.charged.min(after), before.charged.max(after)];
        (Reading { charged, least_charged, kernel: before.kernel.min(kernel()), usage, strangers }, room)
    }

    /// The credit that paging could free, and the number of pagers.
    fn pageable(&self) -> (usize, usize) {
        let accounts = || self.bank().accounts().map(|(_, account)| account);
        let pagers = accounts().filter(|account| account.role() == Role::Paging).count();
        let large = accounts().filter(|it| it.role() == Role::Paging || it.granted() >= LEAST_PAGED);
        let shared: usize = self.bank().families().into_values().filter(|&bytes| bytes >= LEAST_PAGED).sum();
        (large.map(|account| account.granted()).sum::<usize>() + shared, pagers)
    }

    /// Sets the bank's room by what has been measured, since `unmeasured` was read.
    fn reckon(&mut self, moment: &mut Moment, reading: Reading, container: Option<Room>, unmeasured: usize) {
        let control_block = self.control_block;
        let (pageable, pagers) = self.pageable();
        let mut rooms = Vec::new();
        let mut ceiling = None;
        let mut limits = Vec::from_iter(self.flag);
        if let Some(limit) = self.flag {
            let least_pool =
                (limit / LEAST_POOL_SHARE).max(LEAST_LIMIT) + pagers.saturating_sub(1) * LEAST_GRANT;
            let least = reading.charged.saturating_sub(pageable) + least_pool + RESERVE;
            rooms.push(self.reckoning.within_flag(limit, reading).max(least));
        }
        if let Some(container) = container {
            let own = Usage::read().map_or(0, |usage| usage.anonymous);
            let room = self.reckoning.within_container(container, own, reading);
            rooms.push(room);
            ceiling = container.is_cgroup.then(|| reckoning::ceiling(container, reading).max(room));
            // The job's shared memory is part of both the overhead and its usage.
            let beside_job = (container.overhead + own).min(container.used.saturating_sub(reading.usage));
            limits.push(container.limit.saturating_sub(beside_job).max(LEAST_LIMIT));
        }
        let cgroup = container.filter(|container| container.is_cgroup);
        moment.container = cgroup.map(|it| (it.limit, it.used.saturating_sub(pageable)));
        moment.unpaged = reading.usage.saturating_sub(pageable);
        moment.limit = limits.into_iter().min().unwrap_or(moment.limit);
        control_block.limit.store(moment.limit, SeqCst);
        control_block.counts_tmpfs.store(cgroup.is_some(), SeqCst);
        let room = rooms.into_iter().min().unwrap_or(self.bank().room());
        control_block.bank.ceiling.set(ceiling);
        control_block.bank.set_room(room, unmeasured);
    }

    /// Has the job give back what it has beyond a room that has shrunk, and passes on nudges that others could not send.
    fn ask_for_relief(&self) {
        let neighbours = &self.neighbours;
        let free = self.bank().balance(None).free();
        if free > RESERVE as isize {
            self.bank().ceiling.note_relieved();
        }
        if free < 0 {
            Relief::new(self.bank(), None, neighbours).ask_anyone(0);
        }
        for (_, account) in self.bank().accounts().filter(|(_, it)| it.is_unheard.swap(false, SeqCst)) {
            neighbours.nudge(account);
        }
    }
}
