//! `pagetide run`: any program within a budget.

mod inspect;
mod library;
mod summary;
mod supervise;
mod watch;

use std::env;
use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use pagetide::Pager;
use pagetide::internals::{LEAST_THRESHOLD, THRESHOLD, format_size, handover, now, parse_size};

use summary::Summary;

/// The statuses with which `env` and `timeout` tell their own failures from the command's.
const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
#[command(after_help = "Example: pagetide run --budget 256M -- sort -S 4G big.txt")]
pub struct Args {
    /// RAM for the large allocations of each process, such as 256M
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    budget: usize,

    /// Page allocations of at least this size, which is 64K or more [default: 1M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    threshold: Option<usize>,

    /// Where the swap files go [default: $PAGETIDE_SWAP_DIR, $TMPDIR or /var/tmp]
    #[arg(long, value_name = "DIR")]
    swap_dir: Option<PathBuf>,

    /// Print a summary on standard error when the command ends
    #[arg(long)]
    stats: bool,

    /// Write the timeline as a self-contained HTML report; if FILE ends in .svg, its first plot alone
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: &Args) -> ExitCode {
    try_run(args).unwrap_or_else(|error| fail(FAILED, &error))
}

fn fail(status: u8, error: &anyhow::Error) -> ExitCode {
    say(format_args!("{error:#}"));
    status.into()
}

fn say(message: impl std::fmt::Display) {
    let _ = io::stderr().write_all(format!("pagetide: {message}\n").as_bytes());
}

fn try_run(args: &Args) -> Result<ExitCode> {
    let mut command = args.command()?;
    if let Err(error) = inspect::check(&args.command[0]) {
        return Ok(fail(CANNOT_RUN, &error));
    }
    let library = library::provide()?;
    let preloads = env::var_os("LD_PRELOAD").into_iter().filter(|others| !others.is_empty());
    let preloads: Vec<_> = [library.path.clone().into()].into_iter().chain(preloads).collect();
    command.env("LD_PRELOAD", preloads.join(":".as_ref()));

    let journal =
        (args.stats || args.report.is_some()).then(|| tempfile::NamedTempFile::with_prefix("pagetide-"));
    let journal = journal.transpose().context("cannot create a file for the statistics; set TMPDIR")?;
    if let Some(journal) = &journal {
        command.env(handover::JOURNAL, journal.path());
    }

    let start = now();
    let child = match supervise::spawn(&mut command, library.descriptor()) {
        Ok(child) => child,
        Err(error) => {
            let status = if error.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
            return Ok(fail(status, &anyhow::anyhow!("cannot run {:?}: {error}", args.command[0])));
        }
    };
    let mut watch = watch::Watch::new(args.budget);
    let ending = supervise::wait(child, || watch.look(child).iter().for_each(say))?;

    let summarised = journal.map_or(Ok(()), |journal| {
        let summary = Summary::read(journal.path(), args.budget, start..now(), ending.peak_rss)?;
        if args.stats {
            let _ = write!(io::stderr(), "{summary}");
        }
        let words: Vec<_> = args.command.iter().map(|word| word.to_string_lossy()).collect();
        args.report.as_ref().map_or(Ok(()), |path| summary.report(&words.join(" "))?.save(path))
    });
    match summarised {
        Err(error) if ending.status.success() => return Err(error),
        Err(error) => say(format_args!("{error:#}")),
        Ok(()) => {}
    }
    Ok(ending.pass_on())
}

impl Args {
    /// Refuses now whatever would fail once the command is under way.
    fn command(&self) -> Result<Command> {
        let threshold = self.threshold.unwrap_or(THRESHOLD);
        let least = format_size(LEAST_THRESHOLD as u64);
        ensure!(threshold >= LEAST_THRESHOLD, "--threshold is too low; give at least {least}");
        if let Some(path) = &self.report {
            let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
            let is_possible = directory.is_none_or(|directory| directory.is_dir()) && !path.is_dir();
            ensure!(is_possible, "cannot write {}: name a file in a directory that exists", path.display());
        }
        let builder = Pager::builder().budget(self.budget);
        let trial = self.swap_dir.iter().fold(builder, |builder, dir| builder.swap_dir(dir)).build()?;

        let mut command = Command::new(&self.command[0]);
        command
            .args(&self.command[1..])
            .env(handover::BUDGET, self.budget.to_string())
            .env(handover::THRESHOLD, threshold.to_string())
            .env("PAGETIDE_SWAP_DIR", std::path::absolute(trial.swap_dir())?);
        Ok(command)
    }
}
