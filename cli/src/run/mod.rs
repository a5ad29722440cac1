//! `pagetide run`: any program within a limit.

mod each;
mod inspect;
mod library;
mod library_cache;
mod paging;
mod password;
mod procfs;
pub mod relay;
mod summary;
mod supervise;
mod tree;
mod tuning;
mod watch;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail, ensure};
use pagetide::Mechanism;
use pagetide::internals::{LEAST_THRESHOLD, THRESHOLD, format_size, parse_size};

use self::each::Each;
pub use self::library::can_replace_malloc;
use self::paging::Paging;
use self::supervise::Overseer;
use self::tree::Tree;
pub use self::tree::hindrance;
use crate::store::StoreArgs;

/// The statuses with which `env` and `timeout` tell their own failures from the command's.
const FAILED: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(clap::Args)]
#[command(after_help = "Example: pagetide run --memory 2G -- python3 job.py")]
pub struct Args {
    /// RAM for all that the command and its descendants hold, such as 2G [default: what is available]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "budget")]
    memory: Option<usize>,
    /// Instead: page only large allocations, and give each process this much RAM for them
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    budget: Option<usize>,
    /// With --budget: page allocations of at least this size, which is 64K or more [default: 1M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "budget", conflicts_with = "memory")]
    threshold: Option<usize>,

    #[command(flatten)]
    store: StoreArgs,
    /// Where the swap files go [default: $PAGETIDE_SWAP_DIR, $TMPDIR or /var/tmp]
    #[arg(long, value_name = "DIR")]
    swap_dir: Option<PathBuf>,

    /// Show the memory in use and the time lost, on a live line on standard error
    #[arg(long, conflicts_with = "budget")]
    progress: bool,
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
    args.check_report()?;
    let size = args.budget.or(args.memory).map_or_else(tree::available, Ok)?;
    let paging = Paging::try_out(args, size)?;
    // Only the layer keeps a program's handlers and masks from getting in the way of signals.
    let needs_layer = paging.mechanisms.contains(Mechanism::SignalFaults);
    let wants_layer = args.budget.is_none() || needs_layer || !library::can_replace_malloc();
    let hindrance = tree::hindrance().filter(|_| wants_layer);
    if let Some(cause) = hindrance.filter(|_| needs_layer) {
        bail!(
            "a program cannot be paged without userfaultfd here, as {cause}; `pagetide doctor` says how to get userfaultfd"
        );
    }
    let mut overseer: Box<dyn Overseer> = match wants_layer && hindrance.is_none() {
        true => Box::new(Tree::new(args, size, &paging)?),
        false => Box::new(Each::new(args, size, &paging)?),
    };
    if let Some(cause) = hindrance {
        say(format_args!(
            "one limit for all memory cannot be kept here, as {cause}; instead each process gets {} for its large \
             allocations, and its small ones and its own mappings have no limit",
            format_size(size as u64)
        ));
    }
    match inspect::check(&args.command[0], args.budget.is_none() && hindrance.is_none()) {
        Err(obstacle) if args.budget.is_some() => return Ok(fail(CANNOT_RUN, &obstacle)),
        Err(obstacle) => say(obstacle),
        Ok(()) => {}
    }
    let child = match supervise::spawn(&args.command, &*overseer) {
        Ok(child) => child,
        Err(error) => {
            let status = if error.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
            return Ok(fail(status, &anyhow!("cannot run {:?}: {error}", args.command[0])));
        }
    };
    let ending = supervise::wait(child, &mut *overseer)?;
    drop(paging);
    let summarised = overseer.finish(&ending).and_then(|summary| {
        let Some(summary) = summary else { return Ok(()) };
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
    fn threshold(&self) -> Result<usize> {
        let (threshold, least) = (self.threshold.unwrap_or(THRESHOLD), format_size(LEAST_THRESHOLD as u64));
        ensure!(threshold >= LEAST_THRESHOLD, "--threshold is too low; give at least {least}");
        Ok(threshold)
    }

    /// Refuses now what would fail once the command has run.
    fn check_report(&self) -> Result<()> {
        let Some(path) = &self.report else { return Ok(()) };
        let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let is_possible = directory.is_none_or(|directory| directory.is_dir()) && !path.is_dir();
        ensure!(is_possible, "cannot write {}: name a file in a directory that exists", path.display());
        Ok(())
    }
}
