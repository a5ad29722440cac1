//! The formats of traces, and what the user has said of one.

use std::path::Path;

use anyhow::{Result, bail};
use clap::ValueEnum;

const DEFAULT_PAGE_SIZE: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Format {
    /// Page numbers separated by commas, spaces or lines, each with an optional R or W
    Pages,
    /// Byte addresses, each with an optional R or W
    Addresses,
    /// ARC's .lis: first block, block count and two ignored fields
    Lis,
    /// The output of valgrind --tool=lackey --trace-mem=yes
    Lackey,
    /// CSV whose header names a page or address column, or any CSV with --column
    Csv,
    /// libCacheSim's binary oracleGeneral
    #[value(aliases = ["oracleGeneral", "oracleGeneralBin"])]
    OracleGeneral,
}

impl Format {
    /// Only `.lis` and `.oracleGeneral` say more than a file's contents do.
    pub fn from_file_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_lowercase();
        if name.contains("oraclegeneral") && !name.ends_with(".lis") {
            return Some(Self::OracleGeneral);
        }
        [".lis", ".lis.gz", ".lis.zst"].iter().any(|end| name.ends_with(end)).then_some(Self::Lis)
    }
}

/// What the user has said about a trace.
#[derive(Clone, Copy, Default)]
pub(super) struct Hints<'a> {
    pub format: Option<Format>,
    /// The format that the file's name suggests.
    pub named_format: Option<Format>,
    pub column: Option<&'a str>,
    pub page_size: Option<u64>,
    pub radix: Option<u32>,
}

impl Hints<'_> {
    pub fn page_size(self) -> u64 {
        self.page_size.unwrap_or(DEFAULT_PAGE_SIZE)
    }

    /// The format, if the hints settle it. `is_text` tells what the trace starts with.
    pub fn format(self, is_text: bool) -> Result<Option<Format>> {
        // Text that was printed from a binary trace often keeps its name.
        let named = self.named_format.filter(|&format| format != Format::OracleGeneral || !is_text);
        match (self.format.or(named), self.column) {
            (None | Some(Format::Csv), Some(_)) => Ok(Some(Format::Csv)),
            (Some(format), Some(_)) => bail!(
                "--column is for CSV, and the format is {}: leave out --column, or pass --format csv",
                format.to_possible_value().expect("no format is hidden").get_name()
            ),
            (Some(Format::OracleGeneral), None) if is_text => {
                bail!("this is text, and oracleGeneral is binary: leave out --format, or pass another")
            }
            (format, None) => Ok(format),
        }
    }
}
