//! The command-line arguments that choose a trace.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Cursor, IsTerminal, Read};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use pagetide::internals::parse_size;

use super::hints::{Format, Hints};
use super::workload::WorkloadArgs;
use super::{Extent, Trace, note, reader};

/// Where references come from. Flatten it into a subcommand's arguments.
#[derive(clap::Args, Clone, Debug)]
pub struct TraceArgs {
    /// A trace file (plain, gzip or zstd), `-` for standard input, or a string such as 1,2,3w,1
    #[arg(conflicts_with = "workload")]
    trace: Option<OsString>,

    /// The trace's format [default: detected]
    #[arg(long, ignore_case = true, conflicts_with = "workload", help_heading = "Reading a trace")]
    format: Option<Format>,

    /// The CSV column that holds the pages: its name, or its number counting from 1
    #[arg(long, value_name = "NAME-or-NUMBER", value_parser = NonEmptyStringValueParser::new())]
    #[arg(conflicts_with = "workload", help_heading = "Reading a trace")]
    column: Option<String>,

    /// The size of a page, for traces of byte addresses [default: 4K]
    #[arg(long, value_name = "SIZE", value_parser = page_size, help_heading = "Reading a trace")]
    page_size: Option<u64>,

    /// The base of addresses written without 0x [default: 16; in CSV, detected]
    #[arg(
        long,
        value_parser = PossibleValuesParser::new(["10", "16"]).try_map(|radix| radix.parse::<u32>()),
        conflicts_with = "workload",
        help_heading = "Reading a trace"
    )]
    radix: Option<u32>,

    #[command(flatten)]
    generated: WorkloadArgs,
}

fn page_size(text: &str) -> Result<u64> {
    let size = parse_size(text)?;
    ensure!(size > 0, "a page holds at least one byte");
    Ok(size as u64)
}

/// Whether an argument that names no file is meant as references rather than a mistyped name.
fn is_reference_string(text: &str) -> bool {
    let is_separator = |c: char| matches!(c, ',' | ';') || c.is_whitespace();
    let first = text.trim_start_matches(['[', ' ']).split(is_separator).next().unwrap_or_default();
    let starts_like_one = first.chars().all(|c| c.is_ascii_hexdigit() || "xXrRwW".contains(c));
    let ends_in_extension = Path::new(text)
        .extension()
        .and_then(|e| e.to_str())
        .is_some_and(|e| e.starts_with(char::is_alphabetic));
    text.contains(is_separator) && starts_like_one && !ends_in_extension
}

impl TraceArgs {
    /// Opens the trace and settles its format.
    pub fn open(&self) -> Result<Trace> {
        if let Some(generator) = self.generated.generator() {
            self.note_unused_address_options("a workload generates page numbers");
            let extent = Extent::References(Some(generator.length()));
            return Ok(Trace { name: generator.describe(), source: Box::new(generator), extent });
        }
        match &self.trace {
            None if io::stdin().is_terminal() => {
                bail!(
                    "no trace: give a file, `-` for standard input, a string such as 1,2,3,1, or --workload"
                )
            }
            Some(argument) if argument != "-" => self.open_argument(Path::new(argument)),
            _ => self.read("standard input".into(), io::stdin(), Extent::References(None), None),
        }
    }

    /// Whether `path` is the trace's file, under any name.
    pub fn is_read_from(&self, path: &Path) -> bool {
        let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        let own = self.trace.as_ref().and_then(|trace| identity(Path::new(trace)));
        own.is_some() && own == identity(path)
    }

    fn open_argument(&self, path: &Path) -> Result<Trace> {
        if let Some(text) = path.to_str().filter(|text| !path.exists() && is_reference_string(text)) {
            let input = Cursor::new(text.to_owned());
            return self.read("the reference string".into(), input, Extent::References(None), None);
        }
        let file = File::open(path).with_context(|| format!("cannot open the trace {}", path.display()))?;
        let metadata = file.metadata()?;
        ensure!(!metadata.is_dir(), "{} is a directory: name a trace file in it", path.display());
        let extent = match metadata.is_file() {
            true => Extent::Bytes(file.try_clone()?, metadata.len()),
            false => Extent::References(None),
        };
        self.read(path.display().to_string(), file, extent, Format::from_file_name(path))
    }

    fn read(
        &self,
        name: String,
        input: impl Read + Send + 'static,
        extent: Extent,
        named_format: Option<Format>,
    ) -> Result<Trace> {
        let column = self.column.as_deref().map(str::trim);
        let hints =
            Hints { format: self.format, named_format, column, page_size: self.page_size, radix: self.radix };
        let (source, reads_addresses) = reader::open(Box::new(input), hints).with_context(|| name.clone())?;
        if !reads_addresses {
            self.note_unused_address_options(match column {
                Some(_) => "the column holds page numbers. One not named for pages holds byte addresses with --radix",
                None => "the trace holds page numbers. For a list of decimal byte addresses, pass --format addresses --radix 10",
            });
        }
        Ok(Trace { name, source, extent })
    }

    fn note_unused_address_options(&self, reason: &str) {
        for (flag, given) in [("--page-size", self.page_size.is_some()), ("--radix", self.radix.is_some())] {
            if given {
                note(format_args!("{flag} has no effect, as {reason}"));
            }
        }
    }
}
