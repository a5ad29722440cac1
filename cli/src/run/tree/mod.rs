//! `pagetide run --memory`: keeps all of a command's processes within one limit.

mod advice;
mod available;
mod census;
mod control_file;
mod headroom;
mod moment;
mod obstacle;
mod record;
mod sharing;

use std::collections::{HashMap, VecDeque};
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitStatus;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pagetide::Mechanism;
use pagetide::internals::control_block::{Figures, LEAST_GRANT, Slot, VARIABLE};
use pagetide::internals::{format_size, now};

use self::advice::Advice;
pub use self::available::{Available, Room};
use self::census::Census;
use self::control_file::ControlFile;
use self::headroom::Headroom;
use self::moment::Moment;
use self::record::{LiveLine, Record};
use self::sharing::{Claimant, Sharing};
use super::args::Args;
use super::kills::Kills;
use super::library::{self, Library};
use super::message::say;
use super::paging::Paging;
use super::summary::{Scope, Summary};
use super::supervise::{Ending, Overseer};
use super::watch::Watch;
use crate::run::tuning::{
    BUSY_TICK, CALM_AFTER, CALM_DRIFT, CALM_TICK, FASTEST_GROWTH, GRANT_CHANGE_SHARE, HEADROOM_SHARE,
    LEAST_GRANT_CHANGE, LEAST_HEADROOM, LEAST_LIMIT, LEAST_POOL_SHARE, LONGEST_TICK, MARGIN, MARGIN_SHARE,
    MOST_CORES, READINGS,
};

/// What has been seen of the pager in a slot.
#[derive(Default)]
struct KnownPager {
    id: u64,
    figures: Figures,
    /// How much of its waiting has been taken into account.
    counted: Duration,
}

#[derive(Default)]
struct Median(VecDeque<isize>);

impl Median {
    fn with(&mut self, reading: isize) -> isize {
        self.0.push_front(reading);
        self.0.truncate(READINGS);
        let mut sorted = Vec::from(self.0.clone());
        *sorted.select_nth_unstable(self.0.len() / 2).1
    }
}

pub struct Tree {
    control_file: ControlFile,
    directions: OsString,
    library: Library,
    /// Where the limit comes from, unless it was given.
    available: Option<(Available, Median)>,
    /// With `--budget` nothing is divided, as each process has the limit to itself.
    each: Option<Watch>,
    by_signals: bool,
    census: Census,
    kills: Kills,
    unpaged: Median,
    sharing: Sharing,
    headroom: Headroom,
    /// By the number of its slot.
    pagers: HashMap<usize, KnownPager>,
    next_id: u64,
    start: (Instant, u64),
    moment: Moment,
    changed_at: Duration,
    growth: f64,
    advice: Advice,
    record: Option<Record>,
    line: Option<LiveLine>,
}

/// What a job that uses `usage` bytes already may have in all, with headroom left.
fn limit_within(room: Room, usage: usize) -> usize {
    let others = if room.is_cgroup { room.overhead } else { room.used.saturating_sub(usage) };
    let all = room.limit.saturating_sub(others + LEAST_HEADROOM);
    all - all / HEADROOM_SHARE
}

/// The limit for a job that was given none.
pub fn available() -> Result<usize> {
    let limit = Available::new(Path::new("/")).measure(&[]).map(|room| limit_within(room, 0));
    Ok(limit
        .context("cannot tell how much memory is available; mount /proc, or give --memory")?
        .max(LEAST_LIMIT))
}

/// Why programs cannot be paged whole here, if so.
pub fn hindrance() -> Option<&'static str> {
    const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
    // SAFETY: the call turns off what is not on, and takes no pointers.
    let can_trap = unsafe { libc::prctl(PR_SET_SYSCALL_USER_DISPATCH, 0usize, 0usize, 0usize, 0usize) } == 0;
    match () {
        () if !cfg!(target_arch = "x86_64") => Some("it works only on x86-64"),
        () if !can_trap => Some("this kernel or sandbox has no Syscall User Dispatch"),
        () if !Path::new("/proc/self/status").exists() => Some("/proc is not mounted"),
        () => None,
    }
}

impl Tree {
    pub fn new(args: &Args, limit: usize, paging: &Paging) -> Result<Self> {
        ensure!(
            args.budget.is_some() || limit >= LEAST_LIMIT,
            "--memory is too low; give at least {}",
            format_size(LEAST_LIMIT as u64)
        );
        // SAFETY: the call takes no arguments.
        let user = unsafe { libc::geteuid() };
        let control_file = ControlFile::create(paging, user == 0)?;
        if [Mechanism::KernelFaults, Mechanism::PageMove].into_iter().all(|it| paging.mechanisms.contains(it))
        {
            control_file.control_block.ring_user.store(user as usize + 1, SeqCst);
        }
        control_file.control_block.threshold.store(args.budget.map_or(Ok(0), |_| args.threshold())?, SeqCst);
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_CORES);
        // A difference of sizes must not overflow.
        let limit = limit.min(isize::MAX as usize / 4);
        let tree = Self {
            directions: control_file.directions(paging, limit)?,
            control_file,
            library: library::provide(library::LAYER)?,
            available: args
                .memory
                .or(args.budget)
                .is_none()
                .then(|| (Available::new(Path::new("/")), Median::default())),
            each: args.budget.map(Watch::new),
            by_signals: paging.mechanisms.contains(Mechanism::SignalFaults),
            census: Census::new(),
            kills: Kills::new(Path::new("/")),
            unpaged: Median::default(),
            sharing: Sharing::new(),
            headroom: Headroom::default(),
            pagers: HashMap::new(),
            next_id: 0,
            start: (Instant::now(), now()),
            moment: Moment { limit, ..Moment::default() },
            changed_at: Duration::ZERO,
            growth: FASTEST_GROWTH * cores as f64,
            advice: Advice::default(),
            record: (args.stats || args.report.is_some()).then(Record::default),
            line: args.progress.then(LiveLine::new),
        };
        tree.announce();
        Ok(tree)
    }

    /// Paging begins when the tree uses this much.
    fn threshold(&self) -> usize {
        self.moment.limit.saturating_sub(MARGIN + self.moment.limit / MARGIN_SHARE)
    }

    fn announce(&self) {
        let control_block = self.control_file.control_block;
        let Moment { limit, usage, .. } = self.moment;
        control_block.limit.store(limit, SeqCst);
        control_block.spare.store(limit.saturating_sub(usage), SeqCst);
        control_block.pulse.fetch_add(1, SeqCst);
        let is_tight = usage >= self.threshold() || self.each.is_some();
        if !control_block.is_tight.swap(is_tight, SeqCst) && is_tight {
            control_block.futex.wake_all();
        }
    }

    /// Reads the slots into the moment and the record, and returns the pagers that are alive.
    fn read_slots(&mut self, elapsed: Duration, is_last: bool) -> Vec<(&'static Slot, Claimant)> {
        let mut pagers = Vec::new();
        let mut alive = Vec::new();
        let mut waited = Duration::ZERO;
        for (index, slot, is_alive) in self.control_file.taken_slots() {
            self.next_id += u64::from(!self.pagers.contains_key(&index));
            let known =
                self.pagers.entry(index).or_insert(KnownPager { id: self.next_id, ..KnownPager::default() });
            let id = known.id;
            let figures = slot.figures();
            let before = std::mem::replace(&mut known.figures, figures);
            // A wait is told when it ends, and may have been longer than a tick.
            let own = Duration::from_nanos(figures.waited).saturating_sub(known.counted).min(elapsed);
            known.counted += own;
            waited = waited.max(own);
            let moved = |figures: Figures| figures.bytes_read + figures.bytes_written;
            self.moment.moved += moved(figures).saturating_sub(moved(before));
            if figures != before {
                self.changed_at = self.moment.time;
            }
            pagers.push((id, figures, is_last || !is_alive));
            if is_alive {
                alive.push((
                    slot,
                    Claimant { id, figures, grant: slot.grant.load(SeqCst), demand: slot.take_demand() },
                ));
            } else {
                self.pagers.remove(&index);
                slot.vacate();
            }
        }
        self.moment.lost += waited;
        self.moment.stored = alive.iter().map(|(_, claimant)| claimant.figures.stored).sum();
        if let Some(record) = &mut self.record {
            record.note(self.moment, &pagers);
        }
        alive
    }

    /// Moves the grants. Returns what processes that share pages may take until the next look.
    fn share(&mut self, slots: Vec<&Slot>, mut claimants: Vec<Claimant>) -> usize {
        let footprints: usize = claimants.iter().map(|claimant| claimant.figures.footprint).sum();
        // Pages that processes share are in each one's footprint, so this can be negative. It rises fast then.
        let reading = self.moment.usage as isize - footprints as isize;
        let unpaged = self.unpaged.with(reading).max(reading.min(0));
        self.moment.unpaged = unpaged.max(0) as usize;
        let least = (self.moment.limit / LEAST_POOL_SHARE).max(LEAST_LIMIT)
            + claimants.len().saturating_sub(1) * LEAST_GRANT;
        let pool = (self.moment.limit as isize - unpaged).max(least as isize) as usize;
        let grants = self.sharing.divide(self.moment.time, pool, &mut claimants);
        for ((slot, claimant), grant) in slots.into_iter().zip(claimants).zip(grants) {
            if grant.abs_diff(claimant.grant) > grant / GRANT_CHANGE_SHARE + LEAST_GRANT_CHANGE {
                slot.grant.store(grant, SeqCst);
                slot.futex.wake_all();
            }
        }
        let Moment { time, limit, usage, .. } = self.moment;
        self.headroom.at(time, limit as isize - usage as isize, footprints, pool)
    }

    /// Runs `print` with the live line out of its way.
    fn printing(&self, print: impl FnOnce()) {
        match &self.line {
            Some(line) => line.around(print),
            None => print(),
        }
    }

    fn look(&mut self, status: Option<ExitStatus>) {
        let is_last = status.is_some();
        self.control_file.control_block.notices.drain(|line| {
            self.printing(|| _ = io::stderr().write_all(format!("{line}\n").as_bytes()));
        });
        let throttle = &self.control_file.control_block.throttle;
        let taken = throttle.taken();
        let usage = self.census.take(self.threshold());
        let processes = self.census.processes().map(|(id, it)| (id, &*it.name, it.usage()));
        if let Some(message) = self.kills.look(processes, status) {
            self.printing(|| say(&message));
        }
        let before = std::mem::replace(&mut self.moment.usage, usage);
        let last_time = std::mem::replace(&mut self.moment.time, self.start.0.elapsed());
        if usage.abs_diff(before) > CALM_DRIFT {
            self.changed_at = self.moment.time;
        }
        if let Some((available, readings)) = &mut self.available
            && let Some(room) = available.measure(&Vec::from_iter(self.census.processes().map(|(id, _)| id)))
        {
            let limit = limit_within(room, usage);
            self.moment.limit = (readings.with(limit as isize) as usize).max(LEAST_LIMIT);
        }
        self.announce();
        let (slots, claimants) = self.read_slots(self.moment.time - last_time, is_last).into_iter().unzip();
        if self.each.is_none() {
            throttle.allow(taken + self.share(slots, claimants));
        }
    }
}

impl Overseer for Tree {
    fn variables(&self) -> Vec<(&'static str, OsString)> {
        vec![("LD_PRELOAD", self.library.preloads()), (VARIABLE, self.directions.clone())]
    }

    fn hides_variables(&self) -> bool {
        true
    }

    fn is_optional(&self) -> bool {
        self.each.is_none()
    }

    fn tick(&mut self) -> Duration {
        self.look(None);
        if let Some(watch) = &mut self.each {
            for message in watch.look() {
                say(message);
            }
            return CALM_TICK;
        }
        if let Some(message) =
            self.advice.give(&self.moment, || obstacle::describe(&self.census, self.by_signals))
        {
            self.printing(|| say(&message));
        }
        if let Some(line) = &mut self.line {
            line.show(self.moment);
        }
        let room = self.threshold().saturating_sub(self.moment.usage) as f64;
        let is_calm = self.moment.time - self.changed_at > CALM_AFTER;
        let least = if is_calm && room == 0.0 { CALM_TICK } else { BUSY_TICK };
        let wanted = Duration::from_secs_f64(room / self.growth).clamp(least, LONGEST_TICK);
        if self.pagers.is_empty() || is_calm { wanted } else { BUSY_TICK }
    }

    fn finish(mut self: Box<Self>, ending: &Ending) -> Result<Option<Summary>> {
        self.look(Some(ending.status));
        self.line = None;
        if self.each.is_none()
            && self.moment.usage > self.moment.limit / 4
            && self.census.processes().next().is_some()
        {
            let usage = format_size(self.moment.usage as u64);
            say(format_args!(
                "processes that hold {usage} outlive the command; each keeps its share, and each program that they start has the limit to itself"
            ));
        }
        let each =
            self.each.map(|_| Scope::EachProcess { budget: self.moment.limit, peak_rss: ending.peak_rss });
        Ok(self.record.map(|record| record.summary(self.start.1, self.moment, each)))
    }
}
