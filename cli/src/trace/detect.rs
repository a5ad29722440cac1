//! Tells a trace's format from its first lines, and refuses to guess between two readings.

use std::path::Path;

use anyhow::{Result, bail};

use super::csv;
use super::fields::{access, is_decimal, quoted, split, strip_hex_prefix};
use super::formats::{is_valgrind_message, lackey_access};
use super::lines::Line;

/// How many lines of title may stand above a CSV header.
const MOST_TITLE_LINES: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Format {
    /// Page numbers separated by commas, spaces or lines, each with an optional R or W
    Pages,
    /// Byte addresses, each with an optional R or W
    Addresses,
    /// ARC's .lis: first block, block count and two ignored fields
    Lis,
    /// The output of valgrind --tool=lackey --trace-mem=yes
    Lackey,
    /// CSV whose header names a page or address column
    Csv,
}

impl Format {
    /// Only `.lis` says more than a file's contents do.
    pub fn from_file_name(path: &Path) -> Option<Self> {
        let name = path.file_name()?.to_string_lossy().to_lowercase();
        [".lis", ".lis.gz", ".lis.zst"].iter().any(|end| name.ends_with(end)).then_some(Self::Lis)
    }
}

/// What the user has said about a trace.
#[derive(Clone, Copy, Default)]
pub(super) struct Hints {
    pub format: Option<Format>,
    pub page_size: Option<u64>,
    pub radix: Option<u32>,
}

/// The index of the CSV header among `lines`. Nothing that could be data may stand above it.
pub(super) fn find_header(lines: &[Line]) -> Option<usize> {
    let is_words = |line: &&Line| !starts_with_number(line);
    let candidates = lines.iter().take(MOST_TITLE_LINES + 1).take_while(is_words).enumerate();
    // The last, as a title may mention pages too.
    candidates.filter(|(_, line)| csv::is_header(line.text)).last().map(|(index, _)| index)
}

fn starts_with_number(line: &Line) -> bool {
    split(line.text).next().is_some_and(|field| field[0].is_ascii_digit())
}

/// `lines` are the first ones that are neither blank nor comments.
pub(super) fn format(lines: &[Line], hints: Hints) -> Result<Format> {
    let Some(first) = lines.first() else { return Ok(Format::Pages) };
    let fields: Vec<&[u8]> = split(first.text).collect();
    if first.text.contains(&0) {
        bail!("line {}: this is binary data, and a trace is text", first.number);
    }
    if is_valgrind_message(first.text) || (fields.len() == 3 && lackey_access(fields[0]).is_some()) {
        return Ok(Format::Lackey);
    }
    if find_header(lines).is_some() {
        return Ok(Format::Csv);
    }
    if fields.iter().take(2).any(|field| strip_hex_prefix(field).is_some()) {
        return Ok(Format::Addresses);
    }
    if fields.iter().any(|field| access(field).is_some()) {
        return addresses_or_pages(lines, hints);
    }
    if !starts_with_number(first) && !matches!(fields[0], [b'*'] | [b'-', ..]) {
        bail!(
            "line {}: {} is neither references nor a CSV header with a column called page or address: \
             start a comment with #, or pass --format",
            first.number,
            quoted(first.text)
        );
    }
    lis_or_pages(lines)
}

/// Numbers with R or W are addresses, unless they are so small that they may well be pages.
fn addresses_or_pages(lines: &[Line], hints: Hints) -> Result<Format> {
    let mut numbers = lines.iter().flat_map(|line| split(line.text)).filter(|field| access(field).is_none());
    if hints.page_size.is_none() && hints.radix.is_none() && numbers.all(|n| is_decimal(n) && n.len() < 4) {
        bail!(
            "line {}: {} could hold page numbers or hexadecimal addresses: \
             pass --format pages or --format addresses",
            lines[0].number,
            quoted(lines[0].text)
        );
    }
    Ok(Format::Addresses)
}

/// Four numbers a line may be either. In ARC's traces the third is always 0, and the second never.
fn lis_or_pages(lines: &[Line]) -> Result<Format> {
    let rows: Vec<Vec<&[u8]>> = lines.iter().map(|line| split(line.text).take(5).collect()).collect();
    let fits = |row: &Vec<&[u8]>| row.len() == 4 && row[1] != b"0";
    let typical = |row: &&Vec<&[u8]>| fits(row) && row[2] == b"0";
    if lines[0].text.contains(&b',') || !fits(&rows[0]) {
        return Ok(Format::Pages);
    }
    // A few odd lines in a .lis trace are to be reported, not to turn it into a list of pages.
    match rows.iter().filter(typical).count() {
        count if count > 1 && count == rows.len() || count > 2 && count * 2 > rows.len() => Ok(Format::Lis),
        count if count * 2 < rows.len() && (rows.len() == 1 || !rows.iter().all(fits)) => Ok(Format::Pages),
        _ => bail!(
            "line {}: {} could be four page numbers or an ARC request: pass --format pages or --format lis",
            lines[0].number,
            quoted(lines[0].text)
        ),
    }
}
