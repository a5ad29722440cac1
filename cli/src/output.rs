//! The forms in which the lab's commands give their results.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::report::Report;
use crate::trace::TraceArgs;

/// What a command found, in each form. The JSON form is its serialization.
pub trait Findings: Serialize {
    fn write_text(&self, out: &mut dyn Write) -> io::Result<()>;
    fn write_csv(&self, out: &mut dyn Write) -> io::Result<()>;
    fn report(&self) -> Result<Report>;
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputArgs {
    /// Print CSV with a header
    #[arg(long, conflicts_with = "json")]
    csv: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// Also write a self-contained HTML report with plots; if FILE ends in .svg, its first plot alone
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

impl OutputArgs {
    /// Refuses a report that would fail or do harm, before any long work.
    pub fn check(&self, trace: &TraceArgs) -> Result<()> {
        let Some(path) = &self.report else { return Ok(()) };
        let name = path.display();
        ensure!(
            !trace.is_read_from(path),
            "the report would overwrite the trace {name}: choose another file"
        );
        let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
        ensure!(directory.is_none_or(|d| d.is_dir()), "cannot write {name}: its directory does not exist");
        Ok(())
    }

    /// Prints the findings and saves the report. If one of the two fails, the other is still done.
    pub fn emit(&self, findings: &impl Findings) -> Result<()> {
        let saved = self.report.as_ref().map_or(Ok(()), |path| findings.report()?.save(path));
        saved.and(self.print(findings))
    }

    fn print(&self, findings: &impl Findings) -> Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer_pretty(&mut out, findings)?;
            writeln!(out)?;
        } else if self.csv {
            findings.write_csv(&mut out)?;
        } else {
            findings.write_text(&mut out)?;
        }
        Ok(out.flush()?)
    }
}

/// A share of one, as in `54.55%`.
pub fn percent(share: f64) -> String {
    format!("{:.2}%", 100.0 * share)
}
