//! `pagetide run --memory`: keeps all of a command's processes within one limit.

mod advice;
mod available;
mod banker;
mod census;
mod control_file;
mod load_control;
mod moment;
mod obstacle;
mod pagers;
mod reckoning;
mod record;
mod sharing;
mod stopped;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitStatus;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use pagetide::Mechanism;
use pagetide::internals::control_block::VARIABLE;
use pagetide::internals::{format_size, now};

use self::advice::Advice;
pub use self::available::{Available, Room};
use self::banker::Banker;
use self::census::Census;
use self::control_file::ControlFile;
use self::moment::Moment;
use self::pagers::Pagers;
use self::record::{LiveLine, Record};
use super::args::Args;
use super::kills::Kills;
use super::library::{self, Library};
use super::message::say;
use super::paging::Paging;
use super::summary::{Scope, Summary};
use super::supervise::{Ending, Overseer};
use super::watch::Watch;
use crate::run::tuning::{
    BUSY_TICK, CALM_AFTER, CALM_DRIFT, CALM_TICK, FASTEST_GROWTH, GATED_TICK, LEAST_LIMIT, LONGEST_TICK,
    MOST_CORES, ROOM_CALM_AFTER,
};

pub struct Tree {
    control_file: ControlFile,
    directions: OsString,
    library: Library,
    banker: Banker,
    /// With `--budget` nothing is divided, as each process has the limit to itself.
    each: Option<Watch>,
    by_signals: bool,
    census: Census,
    kills: Kills,
    pagers: Pagers,
    start: (Instant, u64),
    moment: Moment,
    /// When the job's size last changed, and when memory that takes no credit last grew.
    changed_at: Duration,
    room_shrunk_at: Duration,
    growth: f64,
    advice: Advice,
    record: Option<Record>,
    line: Option<LiveLine>,
}

/// The limit for a job that was given none.
pub fn available() -> Result<usize> {
    let room = Available::new(Path::new("/")).measure(&[]);
    let room = room.context("cannot tell how much memory is available; mount /proc, or give --memory")?;
    Ok(room.limit.saturating_sub(room.used).max(LEAST_LIMIT))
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
    pub fn new(args: &Args, limit: usize, paging: &Paging, may_trace: bool) -> Result<Self> {
        ensure!(
            args.budget.is_some() || limit >= LEAST_LIMIT,
            "--memory is too low; give at least {}",
            format_size(LEAST_LIMIT as u64)
        );
        // SAFETY: the call takes no arguments.
        let user = unsafe { libc::geteuid() };
        // A difference of sizes must not overflow.
        let limit = limit.min(isize::MAX as usize / 4);
        let threshold = args.budget.map_or(Ok(0), |_| args.threshold())?;
        let control_file = ControlFile::create(paging, user == 0, limit, threshold, may_trace)?;
        if [Mechanism::KernelFaults, Mechanism::PageMove].into_iter().all(|it| paging.mechanisms.contains(it))
        {
            control_file.control_block.ring_user.store(user as usize + 1, SeqCst);
        }
        let cores = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_CORES);
        let mut tree = Self {
            directions: control_file.variable()?,
            banker: Banker::new(&control_file, args.memory.map(|_| limit)),
            control_file,
            library: library::provide(library::LAYER)?,
            each: args.budget.map(Watch::new),
            by_signals: paging.mechanisms.contains(Mechanism::SignalFaults),
            census: Census::new(),
            kills: Kills::new(Path::new("/")),
            pagers: Pagers::new(),
            start: (Instant::now(), now()),
            moment: Moment { limit, ..Moment::default() },
            changed_at: Duration::ZERO,
            room_shrunk_at: Duration::ZERO,
            growth: FASTEST_GROWTH * cores as f64,
            advice: Advice::default(),
            record: (args.stats || args.report.is_some()).then(Record::default),
            line: args.progress.then(LiveLine::new),
        };
        tree.look(None);
        Ok(tree)
    }

    /// Runs `print` with the live line out of its way.
    fn printing(&self, print: impl FnOnce()) {
        match &self.line {
            Some(line) => line.around(print),
            None => print(),
        }
    }

    fn look(&mut self, status: Option<ExitStatus>) {
        let control_block = self.control_file.control_block;
        let before = self.moment.usage;
        let room = control_block.bank.room();
        self.banker.look(&mut self.census, &mut self.moment);
        let last_time = std::mem::replace(&mut self.moment.time, self.start.0.elapsed());
        if self.moment.usage.abs_diff(before) > CALM_DRIFT {
            self.changed_at = self.moment.time;
        }
        if control_block.bank.room() + CALM_DRIFT < room {
            self.room_shrunk_at = self.moment.time;
        }
        let elapsed = self.moment.time - last_time;
        let mut pagers = self.pagers.read(&self.control_file, &mut self.moment, elapsed);
        let mut messages = Vec::new();
        if self.each.is_none() {
            let surplus = control_block.bank.balance(None).surplus();
            self.pagers.direct(self.moment.time, surplus, &self.control_file, &self.census);
            control_block.looked_at.store(now(), SeqCst);
            let has_run_out = control_block.bank.ceiling.is_reached();
            let obstacle =
                || obstacle::find(&self.census, &self.banker, self.by_signals, self.moment.container);
            messages
                .extend(self.advice.give(&self.moment, has_run_out, obstacle).filter(|_| status.is_none()));
        }
        let processes = self.census.processes().map(|(id, it)| (id, &*it.name, it.usage()));
        messages.extend(self.kills.look(processes, status));
        for message in messages {
            self.printing(|| say(&message));
        }
        if control_block.notices.waiting() || status.is_some() {
            control_block.notices.drain(|line| {
                self.printing(|| _ = io::stderr().write_all(format!("{line}\n").as_bytes()));
            });
        }
        if let Some(record) = &mut self.record {
            pagers.iter_mut().for_each(|(_, _, is_last)| *is_last |= status.is_some());
            record.note(self.moment, &pagers);
        }
    }
}

impl Overseer for Tree {
    fn variables(&self) -> Vec<(&'static str, OsString)> {
        vec![("LD_PRELOAD", self.library.preloads()), (VARIABLE, self.directions.clone())]
    }

    fn launcher(&self) -> Option<&Path> {
        self.control_file.may_trace().then(|| self.library.path())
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
        if let Some(line) = &mut self.line {
            line.show(self.moment);
        }
        let room = self.moment.limit.saturating_sub(self.moment.usage) as f64;
        let changed_at = self.changed_at.max(self.pagers.changed_at);
        let is_calm = self.moment.time - changed_at > CALM_AFTER && !self.pagers.are_waiting();
        let is_credit_enough =
            self.pagers.is_empty() && self.moment.time - self.room_shrunk_at > ROOM_CALM_AFTER;
        let least = match () {
            () if is_calm => CALM_TICK,
            () if is_credit_enough => GATED_TICK,
            () => BUSY_TICK,
        };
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
                "processes that hold {usage} outlive the command; they go on sharing the limit, and each program that they start has the limit to itself"
            ));
        }
        let each =
            self.each.map(|_| Scope::EachProcess { budget: self.moment.limit, peak_rss: ending.peak_rss });
        Ok(self.record.map(|record| record.summary(self.start.1, self.moment, each)))
    }
}
