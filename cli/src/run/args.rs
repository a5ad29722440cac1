//! The flags of `pagetide run`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use pagetide::internals::{LEAST_THRESHOLD, THRESHOLD, format_size, parse_size};

use crate::store::StoreArgs;

#[derive(clap::Args)]
#[command(after_help = "Example: pagetide run --memory 2G -- python3 job.py")]
pub struct Args {
    /// RAM for all that the command and its descendants hold, such as 2G [default: what is available]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with = "budget")]
    pub(super) memory: Option<usize>,
    /// Instead: page only large allocations, and give each process this much RAM for them
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(super) budget: Option<usize>,
    /// With --budget: page allocations of at least this size, which is 64K or more [default: 1M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "budget", conflicts_with = "memory")]
    threshold: Option<usize>,

    #[command(flatten)]
    pub(super) store: StoreArgs,
    /// Where the swap files go [default: $PAGETIDE_SWAP_DIR, $TMPDIR or /var/tmp]
    #[arg(long, value_name = "DIR")]
    pub(super) swap_dir: Option<PathBuf>,

    /// Show the memory in use and the time lost, on a live line on standard error
    #[arg(long, conflicts_with = "budget")]
    pub(super) progress: bool,
    /// Print a summary on standard error when the command ends
    #[arg(long)]
    pub(super) stats: bool,

    /// Write the timeline as a self-contained HTML report; if FILE ends in .svg, its first plot alone
    #[arg(long, value_name = "FILE")]
    pub(super) report: Option<PathBuf>,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    pub(super) command: Vec<OsString>,
}

impl Args {
    pub(super) fn threshold(&self) -> Result<usize> {
        let threshold = self.threshold.unwrap_or(THRESHOLD);
        let least = format_size(LEAST_THRESHOLD as u64);
        ensure!(threshold >= LEAST_THRESHOLD, "--threshold is too low; give at least {least}");
        Ok(threshold)
    }

    /// Refuses now what would fail once the command has run.
    pub(super) fn check_report(&self) -> Result<()> {
        let Some(path) = &self.report else { return Ok(()) };
        let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        let is_possible = directory.is_none_or(|directory| directory.is_dir()) && !path.is_dir();
        ensure!(is_possible, "cannot write {}: name a file in a directory that exists", path.display());
        Ok(())
    }
}
