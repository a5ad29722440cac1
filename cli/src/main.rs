//! The `pagetide` command.

mod bench;
mod curve;
mod doctor;
mod frames;
mod output;
mod pff;
mod progress;
mod report;
#[cfg(static_glibc)]
mod resolver;
mod run;
mod sim;
mod store;
mod trace;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Demand paging in user space: run programs within a memory budget, benchmark and simulate paging.
#[derive(Parser)]
#[command(name = "pagetide", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Report what this machine offers, what pagetide will use, and the remedy for what is missing
    Doctor(doctor::Args),
    /// Run a program, and all that it starts, within a limit on memory
    Run(run::Args),
    /// Measure pagetide beside mmap, read and the bare device
    Bench(bench::Args),
    /// Count the misses of replacement policies on a trace or a generated workload
    Sim(sim::Args),
    /// Show LRU's misses for every number of frames, and the working set over time
    Curve(curve::Args),
    /// Sweep the thresholds of page-fault-frequency control, and show faults against RAM
    Pff(pff::Args),
    /// How `run` starts the process that talks to a remote store. Not for users.
    #[command(hide = true)]
    Relay,
}

/// Subcommands print with `writeln!(io::stdout(), ..)?`, because `println!` panics on a closed pipe.
fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Doctor(args) => doctor::run(&args),
        Command::Run(args) => Ok(run::run(&args)),
        Command::Relay => run::relay::serve(),
        Command::Bench(args) => bench::run(args),
        Command::Sim(args) => sim::run(&args).map(|()| ExitCode::SUCCESS),
        Command::Curve(args) => curve::run(&args).map(|()| ExitCode::SUCCESS),
        Command::Pff(args) => pff::run(&args).map(|()| ExitCode::SUCCESS),
    }
}

/// Whether the reader of our output has left, as `head` does.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        let kind = cause.downcast_ref::<io::Error>().map(io::Error::kind);
        let kind = kind.or_else(|| cause.downcast_ref::<serde_json::Error>()?.io_error_kind());
        kind == Some(io::ErrorKind::BrokenPipe)
    })
}

fn main() -> ExitCode {
    #[cfg(static_glibc)]
    resolver::use_built_in_services();
    match Cli::try_parse().map_or_else(|usage| usage.exit(), |cli| run(cli.command)) {
        Ok(code) => code,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "pagetide: {error:#}");
            ExitCode::FAILURE
        }
    }
}
