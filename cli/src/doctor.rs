//! `pagetide doctor`: what this machine offers, and whether paging works here.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use pagetide::internals::{Finding, diagnose, format_size, store_of};
use pagetide::{Mechanism, Mechanisms, Pager, PagerBuilder};
use serde::Serialize;

use crate::run::{can_replace_malloc, hindrance, may_trace};
use crate::store::{StoreArgs, spell};

const TRIAL_BYTES: usize = 4 << 20;

#[derive(clap::Args)]
#[command(after_help = "The exit status is 0 if pagetide can run here, and 1 if it cannot.")]
pub struct Args {
    /// Examine this swap directory instead of the default one
    #[arg(long, value_name = "DIR")]
    swap_dir: Option<PathBuf>,

    #[command(flatten)]
    store: StoreArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    can_run: bool,
    /// Why it cannot, each with its remedy.
    problems: Vec<String>,
    kernel: String,
    page_size: usize,
    userfaultfd: bool,
    /// Why there is none, and how to get it.
    userfaultfd_remedy: Option<String>,
    /// How faults are heard: `userfaultfd` or `signals`.
    faults: Option<&'static str>,
    store: Option<String>,
    compressed_tier: bool,
    swap_dir: Option<String>,
    mechanisms: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    available: Option<bool>,
    used: bool,
    fallback: Option<&'static str>,
    remedy: Option<&'static str>,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let builder = args.store.apply(Pager::builder().budget(8 * TRIAL_BYTES));
    let report = examine(args.swap_dir.iter().fold(builder, |builder, dir| builder.swap_dir(dir)));
    let text = if args.json { serde_json::to_string_pretty(&report)? + "\n" } else { report.to_text() };
    // The status must tell the truth even to a reader that has left early.
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(if report.can_run { ExitCode::SUCCESS } else { ExitCode::FAILURE }),
    }
}

fn examine(builder: PagerBuilder) -> Report {
    let diagnosis = diagnose(builder.clone());
    let has_signals = diagnosis
        .findings
        .iter()
        .any(|it| (it.mechanism, it.available) == (Mechanism::SignalFaults, Some(true)));
    let errors =
        [diagnosis.userfaultfd.as_ref().err().filter(|_| !has_signals), diagnosis.store.as_ref().err()];
    let mut problems: Vec<_> = errors.into_iter().flatten().map(ToString::to_string).collect();
    let (mut used, mut compressed_tier) = (Mechanisms::default(), false);
    if problems.is_empty() {
        match trial(builder) {
            Ok(found) => (used, compressed_tier) = found,
            Err(error) => problems.push(error.to_string()),
        }
    }
    if problems.is_empty() {
        problems.extend(obstacle_to_run(used, diagnosis.userfaultfd.as_ref().err()));
    }
    let (store, swap_dir) = diagnosis.store.ok().unzip();
    let row = |&Finding { mechanism, available, fallback, remedy }| Row {
        name: mechanism.to_string(),
        available,
        used: used.contains(mechanism),
        fallback: (available == Some(false)).then_some(fallback),
        remedy: (available == Some(false)).then_some(remedy),
    };
    Report {
        can_run: problems.is_empty(),
        faults: problems.is_empty().then_some(if used.contains(Mechanism::SignalFaults) {
            "signals"
        } else {
            "userfaultfd"
        }),
        userfaultfd_remedy: diagnosis.userfaultfd.as_ref().err().map(ToString::to_string),
        problems,
        kernel: std::fs::read_to_string("/proc/sys/kernel/osrelease")
            .unwrap_or("unknown".into())
            .trim()
            .into(),
        page_size: diagnosis.page_size,
        userfaultfd: diagnosis.userfaultfd.is_ok(),
        store,
        compressed_tier,
        swap_dir: swap_dir.map(|dir| dir.display().to_string()).filter(|dir| !dir.is_empty()),
        mechanisms: diagnosis.findings.iter().map(row).collect(),
    }
}

/// Why `pagetide run` would refuse every program, although a pager works.
fn obstacle_to_run(used: Mechanisms, no_userfaultfd: Option<&pagetide::Error>) -> Option<String> {
    let cause = hindrance()?;
    if used.contains(Mechanism::SignalFaults) {
        let remedy = no_userfaultfd
            .map_or("take signal-faults out of PAGETIDE_REQUIRE".to_owned(), ToString::to_string);
        return Some(format!(
            "the library works, but `pagetide run` cannot page a program without userfaultfd, as {cause}; {remedy}"
        ));
    }
    (!can_replace_malloc()).then(|| {
        format!(
            "the library works, but `pagetide run` can page only large allocations, as {cause}, and cannot do \
             that with this C library; use glibc 2.34 or later"
        )
    })
}

/// Sends some data to the store and back through a real pager. Returns what that used, and whether it compresses.
fn trial(builder: PagerBuilder) -> Result<(Mechanisms, bool)> {
    let pager = builder.build()?;
    let mut region = pager.region(TRIAL_BYTES)?;
    region.view_mut::<u64>().iter_mut().zip(1..).for_each(|(word, number)| *word = number);
    region.page_out(..)?;
    // A pin turns a failed read into an error, where a touch would raise SIGBUS.
    let _pin = region.pin(..)?;
    let intact = region.view::<u64>().iter().zip(1..).all(|(&word, number)| word == number);
    ensure!(intact, "data came back from swap changed; do not use pagetide here, and report this as a bug");
    Ok((pager.mechanisms(), store_of(&pager).1))
}

impl Report {
    fn to_text(&self) -> String {
        let line = |name: &str, value: &str| format!("{name:<20}{value}\n");
        let pages = format_size(self.page_size as u64);
        let mut text = line("kernel", &format!("Linux {}, pages of {pages}", self.kernel));
        text += &line("faults heard by", self.faults.unwrap_or("nothing"));
        let state = if self.faults == Some("signals") { "available, not used" } else { "used" };
        text += &line("userfaultfd", if self.userfaultfd { state } else { "missing" });
        if let Some(remedy) = self.userfaultfd_remedy.as_ref().filter(|_| self.can_run) {
            text += "  without it: faults are heard as signals, which is slower\n";
            text += &format!(
                "  to get it: {}\n",
                remedy.split_once("; ").map_or(&**remedy, |(_, remedy)| remedy)
            );
        }
        text += &match (&self.store, &self.swap_dir) {
            (Some(store), None) => line("store", store),
            (_, dir) => line("swap directory", dir.as_deref().unwrap_or("missing")),
        };
        text += &line("compressed tier", spell(self.compressed_tier));
        for row in &self.mechanisms {
            let state = match row.available {
                _ if row.used => "used",
                Some(true) => "available, not used",
                Some(false) => "missing",
                None => "not tried",
            };
            text += &line(&row.name, state);
            if let (Some(fallback), Some(remedy)) = (row.fallback, row.remedy) {
                text += &format!("  without it: {fallback}\n  to get it: {remedy}\n");
            }
        }
        if let Some(cause) = hindrance().filter(|_| self.can_run) {
            text += &format!("\n`pagetide run` limits only large allocations here, as {cause}.\n");
        }
        if self.can_run && hindrance().is_none() && !may_trace() {
            text += "\n`pagetide run` cannot page static programs or those with AddressSanitizer here, as ptrace is refused.\n";
        }
        text += if self.can_run { "\npagetide can run here.\n" } else { "\npagetide cannot run here:\n" };
        text.extend(self.problems.iter().map(|problem| format!("- {problem}\n")));
        text
    }
}
