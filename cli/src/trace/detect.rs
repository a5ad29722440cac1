//! Tells a trace's format from its first lines, and refuses to guess between two readings.

use anyhow::{Result, bail};

use super::columns::{self, MOST_TITLE_LINES};
use super::csv::{find_header, starts_with_number};
use super::fields::{access, is_decimal, quoted, split, strip_hex_prefix, without_comment};
use super::formats::{is_valgrind_message, lackey_access};
use super::hints::{Format, Hints};
use super::lines::Line;

/// Whether a field is of letters that no list has, as in a table's header or its other columns.
fn is_word(field: &[u8]) -> bool {
    field.iter().all(u8::is_ascii_alphabetic)
        && !field.iter().all(u8::is_ascii_hexdigit)
        && access(field).is_none()
}

/// `lines` are the first ones that are neither blank nor `comments`.
pub(super) fn format(comments: &[Line], lines: &[Line], hints: Hints) -> Result<Format> {
    let Some(first) = lines.first() else { return Ok(Format::Pages) };
    let fields: Vec<&[u8]> = split(first.text).collect();
    if is_valgrind_message(first.text) || (fields.len() == 3 && lackey_access(fields[0]).is_some()) {
        return Ok(Format::Lackey);
    }
    if find_header(lines).is_some() {
        return Ok(Format::Csv);
    }
    if fields.iter().take(2).any(|field| strip_hex_prefix(field).is_some()) {
        return Ok(Format::Addresses);
    }
    let has_access = fields.iter().any(|field| access(field).is_some());
    if has_access && !fields.iter().any(|field| is_word(field)) {
        return addresses_or_pages(lines, hints);
    }
    if has_access || !starts_with_number(first) && !matches!(fields[0], [b'*'] | [b'-', ..]) {
        bail!(
            "line {}: {} is neither references nor a CSV header with a column called page or address: \
             pick the column of pages with --column NAME-or-NUMBER, start a comment with #, or pass --format",
            first.number,
            quoted(first.text)
        );
    }
    if columns::is_commented_table(comments, lines) {
        return Ok(Format::Csv);
    }
    lis_or_pages(lines)
}

/// Refuses binary data, of which the first line may be too short to hold a zero.
pub(super) fn demand_text(lines: &[Line]) -> Result<()> {
    match lines.iter().take(MOST_TITLE_LINES + 1).find(|line| without_comment(line.text).contains(&0)) {
        Some(line) => bail!(
            "line {}: this is binary data, of which only libCacheSim's oracleGeneral is read: \
             for that, pass --format oracle-general",
            line.number
        ),
        None => Ok(()),
    }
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
