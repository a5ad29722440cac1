//! CSV, such as the pager's own fault traces: `time_ns,region,page,access`.

use anyhow::{Context, Result, bail, ensure};
use rustc_hash::FxHashMap;

use super::cells::{Cells, plain_name};
use super::columns::{Head, MOST_TITLE_LINES};
use super::fields::{self, is_decimal, quoted, strip_hex_prefix};
use super::formats::Unit;
use super::hints::Hints;
use super::lines::Line;
use super::{Reference, note};

// Column names, in lower case and without punctuation.
const PAGE: &[&str] = &["page", "pagenumber", "pageno", "pageid", "vpn", "block", "blocknumber", "lba"];
const ADDRESS: &[&str] = &["address", "addr", "vaddr", "virtualaddress"];
const ACCESS: &[&str] = &["access", "accesstype", "op", "operation", "rw", "readwrite", "type", "mode"];
const WRITE_FLAG: &[&str] = &["write", "iswrite", "dirty"];
const REGION: &[&str] = &["region"];

/// With a region column, the region's index goes above this many bits of page number.
const PAGE_BITS: u32 = 40;
/// Among this many different hexadecimal addresses, one would have a letter.
const ENOUGH_TO_BE_DECIMAL: usize = 20;

fn is_key(cell: &[u8]) -> bool {
    let name = plain_name(cell);
    PAGE.iter().chain(ADDRESS).any(|known| *known == name)
}

/// `line` as a header, if it names a column of pages or addresses.
fn known_header(line: Line) -> Option<Head> {
    // Spaces separate only names that are known without them: "page number" is one column.
    let mut cells = Cells::like(line.text, is_key(line.text));
    cells.split(line.text).ok()?;
    let has_key = (0..cells.len()).any(|column| is_key(cells.value(column)));
    has_key.then_some(Head { line, is_header: true, cells })
}

/// The CSV header among `lines` that names pages or addresses. Nothing that could be data may stand above it.
pub(super) fn find_header<'a>(lines: &[Line<'a>]) -> Option<Head<'a>> {
    let candidates = lines.iter().take(MOST_TITLE_LINES + 1).take_while(|line| !starts_with_number(line));
    // The last, as a title may mention pages too.
    candidates.filter_map(|&line| known_header(line)).last()
}

pub(super) fn starts_with_number(line: &Line) -> bool {
    fields::split(line.text).next().is_some_and(|field| field[0].is_ascii_digit())
}

/// Whether a SCSI operation code, as block traces record it, is a WRITE rather than a READ.
fn scsi_access(cell: &[u8]) -> Option<bool> {
    match strip_hex_prefix(cell).unwrap_or(cell) {
        [b'0' | b'2' | b'8' | b'a' | b'A', b'8'] => Some(false),
        [b'0' | b'2' | b'8' | b'a' | b'A', b'a' | b'A'] => Some(true),
        _ => None,
    }
}

/// What becomes of a row that is marked as neither a read nor a write.
enum UnknownAccess {
    Refuse,
    /// With `--column` the table is anyone's, and its `type` or `op` may mean anything.
    ReadAndSaySo,
    Read,
}

pub(super) struct Csv {
    pub unit: Unit,
    cells: Cells,
    header: Option<Vec<u8>>,
    first_line: u64,
    columns: usize,
    key: usize,
    access: Option<usize>,
    write_flag: Option<usize>,
    unknown_access: UnknownAccess,
    region: Option<usize>,
    regions: FxHashMap<Vec<u8>, u64>,
    /// The name and index of the last row's region, which is usually the next row's.
    last_region: (Vec<u8>, u64),
}

impl Csv {
    /// `sample` holds the first lines, without the `comments`.
    pub fn new(comments: &[Line], sample: &[Line], hints: Hints) -> Result<Self> {
        ensure!(!sample.is_empty(), "the trace holds no references");
        let known = find_header(sample).filter(|_| hints.column.is_none());
        let head = known.map_or_else(|| Head::find(comments, sample, hints.column), Ok)?;
        let number = head.line.number;
        Self::below(head, sample, hints).with_context(|| format!("line {number}"))
    }

    fn below(head: Head, sample: &[Line], hints: Hints) -> Result<Self> {
        let named = |names| if head.is_header { head.cells.column(names) } else { Ok(None) };
        let key = match hints.column {
            Some(column) => head.pick(column)?,
            None => named(PAGE)?.or(named(ADDRESS)?).with_context(|| {
                format!("no column is called page or address: pass --column with one of {}", head.choices())
            })?,
        };
        let name = plain_name(head.cells.value(key));
        let holds_addresses = ADDRESS.contains(&&*name) || hints.radix.is_some() && !PAGE.contains(&&*name);
        let other = |names| named(names).map(|column| column.filter(|&column| column != key));
        let mut csv = Self {
            unit: Unit::Page,
            header: head.is_header.then(|| head.line.text.to_vec()),
            first_line: head.line.number + u64::from(head.is_header),
            columns: head.cells.len(),
            key,
            access: other(ACCESS)?,
            write_flag: other(WRITE_FLAG)?,
            unknown_access: hints.column.map_or(UnknownAccess::Refuse, |_| UnknownAccess::ReadAndSaySo),
            region: other(REGION)?,
            regions: FxHashMap::default(),
            last_region: Default::default(),
            cells: head.cells,
        };
        if holds_addresses {
            let rows = &sample[sample.partition_point(|line| line.number < csv.first_line)..];
            let radix = hints.radix.map_or_else(|| csv.detect_radix(rows), Ok)?;
            csv.unit = Unit::Address { radix, page_size: hints.page_size() };
        }
        Ok(csv)
    }

    fn detect_radix(&mut self, rows: &[Line]) -> Result<u32> {
        let mut decimal = Vec::new();
        for row in rows {
            let address = if self.cells.split(row.text).is_ok() { self.cells.value(self.key) } else { &[] };
            let digits = strip_hex_prefix(address).unwrap_or(address);
            if is_decimal(address) && !matches!(address, [b'0', _, ..]) {
                decimal.push(address.to_vec());
            } else if !digits.is_empty() && digits.iter().all(u8::is_ascii_hexdigit) {
                return Ok(16);
            }
        }
        decimal.sort_unstable();
        decimal.dedup();
        ensure!(
            decimal.is_empty() || decimal.len() >= ENOUGH_TO_BE_DECIMAL,
            "the addresses could be decimal or hexadecimal: pass --radix 10 or --radix 16"
        );
        Ok(10)
    }

    pub fn parse(&mut self, line: Line, batch: &mut Vec<Reference>) -> Result<()> {
        // Files that were joined together repeat their header.
        let is_header = self.header.as_deref() == Some(line.text);
        if line.number < self.first_line || is_header || fields::is_blank(line.text) {
            return Ok(());
        }
        self.cells.split(line.text)?;
        if (self.columns..self.cells.len()).any(|extra| !self.cells.value(extra).is_empty()) {
            let head = if self.header.is_some() { "header" } else { "first row" };
            bail!("{} fields, where the {head} has {}", self.cells.len(), self.columns);
        }
        let page = self.unit.page(self.cells.value(self.key))?;
        let write = match (self.is_write(), &self.unknown_access) {
            (Ok(write), _) => write,
            (Err(error), UnknownAccess::Refuse) => return Err(error),
            (Err(error), UnknownAccess::ReadAndSaySo) => {
                note(format_args!("line {}: {error}, so such rows count as reads", line.number));
                self.unknown_access = UnknownAccess::Read;
                false
            }
            (Err(_), UnknownAccess::Read) => false,
        };
        batch.push(Reference { page: self.in_region(page)?, write });
        Ok(())
    }

    fn is_write(&self) -> Result<bool> {
        if let Some(column) = self.access {
            let cell = self.cells.value(column);
            let write = fields::access(cell).or_else(|| scsi_access(cell));
            return write.with_context(|| format!("the access {} is not R or W", quoted(cell)));
        }
        let Some(cell) = self.write_flag.map(|column| self.cells.value(column)) else { return Ok(false) };
        match &cell.to_ascii_lowercase()[..] {
            b"1" | b"true" | b"yes" => Ok(true),
            b"0" | b"false" | b"no" => Ok(false),
            _ => bail!("the write flag {} is not 0, 1, true or false", quoted(cell)),
        }
    }

    /// A number for `page` that no other region's pages have.
    fn in_region(&mut self, page: u64) -> Result<u64> {
        let Some(name) = self.region.map(|column| self.cells.get(column)) else { return Ok(page) };
        ensure!(!name.is_empty(), "the region is missing");
        if !name.iter().eq(&self.last_region.0) {
            let unused = self.regions.len() as u64;
            let known = self.regions.get(name).copied();
            self.last_region.1 =
                known.unwrap_or_else(|| *self.regions.entry(name.to_vec()).or_insert(unused));
            name.clone_into(&mut self.last_region.0);
        }
        let index = self.last_region.1;
        ensure!(
            page >> PAGE_BITS == 0,
            "page {page} is beyond the 2^{PAGE_BITS} that a region can have: rename the region column to ignore it"
        );
        ensure!(index >> (64 - PAGE_BITS) == 0, "more than 2^{} regions", 64 - PAGE_BITS);
        Ok(index << PAGE_BITS | page)
    }
}
