//! Sorts more data than fits in the budget.
//!
//! ```text
//! cargo run --release --example sort                     # 2 GiB of random u64 in 256 MiB
//! cargo run --release --example sort -- INPUT OUTPUT     # the lines of a file, as LC_ALL=C sort
//! ```

#[path = "../common/mod.rs"]
mod common;
mod lines;
mod numbers;
mod output;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use clap::Parser;

use crate::common::{PagerOptions, mib, parse_size, summary};

/// Sorts random numbers, or the lines of a file, within a memory budget.
#[derive(Parser)]
struct Options {
    /// A text file whose lines to sort by their bytes
    #[arg(requires = "output")]
    input: Option<PathBuf>,
    /// Where to write the sorted lines; may be the input
    output: Option<PathBuf>,
    /// Bytes of random numbers to sort
    #[arg(long, default_value = "2G", value_parser = parse_size, conflicts_with = "input")]
    size: usize,
    #[command(flatten)]
    pager: PagerOptions,
}

fn run(options: Options) -> Result<()> {
    let (pager, budget, start) = (options.pager.build()?, options.pager.budget, Instant::now());
    if let Some((input, output)) = options.input.zip(options.output) {
        let lines = lines::sort(&pager, budget, &input, &output)?;
        // Standard output may be where the lines went.
        writeln!(io::stderr(), "sorted {lines} lines\n{}", summary(&pager, budget, start))?;
    } else {
        numbers::sort(&pager, options.size / size_of::<u64>())?;
        let size = mib(options.size as u64);
        writeln!(io::stdout(), "sorted and verified {size} of u64\n{}", summary(&pager, budget, start))?;
    }
    Ok(())
}

fn main() -> ExitCode {
    common::exit_code("sort", run(Options::parse()))
}
