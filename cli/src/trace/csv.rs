//! CSV with a header, such as the pager's own fault traces: `time_ns,region,page,access`.

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv_core::{ReadRecordResult, ReaderBuilder};
use rustc_hash::FxHashMap;

use super::Reference;
use super::fields::{self, is_decimal, quoted, strip_hex_prefix, without_comment};
use super::formats::Unit;
use super::lines::Line;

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

/// Splits lines into cells.
struct Cells {
    reader: csv_core::Reader,
    delimiter: u8,
    text: Vec<u8>,
    ends: Vec<usize>,
    /// How many bytes of `text` lie between two cells.
    gap: usize,
    may_have_comment: bool,
}

impl Cells {
    /// Cells separated as those of `header` are.
    fn like(header: &[u8]) -> Self {
        let header = header.trim_ascii();
        let delimiter = [b'\t', b';', b',', b'|', b' '].into_iter().find(|byte| header.contains(byte));
        // Spaces separate only names that are known without them: "page number" is one column.
        let delimiter = delimiter.filter(|&byte| byte != b' ' || !is_key(header)).unwrap_or(b',');
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self { reader, delimiter, text: Vec::new(), ends: Vec::new(), gap: 0, may_have_comment: false }
    }

    /// A line without quotes needs no parser, which would halve the speed of a simulation.
    fn split(&mut self, line: &[u8]) -> Result<()> {
        self.may_have_comment = memchr::memchr3(b'"', b'#', b'/', line).is_some();
        if self.may_have_comment && line.contains(&b'"') {
            return self.split_quoted(line);
        }
        self.ends.clear();
        let delimiter = self.delimiter;
        self.ends.extend((0..line.len()).filter(|&at| line[at] == delimiter));
        self.ends.push(line.len());
        line.clone_into(&mut self.text);
        self.gap = 1;
        Ok(())
    }

    fn split_quoted(&mut self, line: &[u8]) -> Result<()> {
        self.gap = 0;
        self.text.resize(line.len() + 1, 0);
        self.ends.resize(line.len() + 2, 0);
        let (_, _, written, ended) = self.reader.read_record(line, &mut self.text, &mut self.ends);
        let (result, _, _, last) =
            self.reader.read_record(b"\n", &mut self.text[written..], &mut self.ends[ended..]);
        if result != ReadRecordResult::Record {
            self.reader.reset();
            bail!("a quote is not closed");
        }
        self.ends.truncate(ended + last);
        Ok(())
    }

    fn len(&self) -> usize {
        self.ends.len()
    }

    /// Empty beyond the last cell.
    #[inline]
    fn get(&self, column: usize) -> &[u8] {
        let Some(&end) = self.ends.get(column) else { return &[] };
        let start = column.checked_sub(1).map_or(0, |previous| self.ends[previous] + self.gap);
        self.text[start..end].trim_ascii()
    }

    /// A cell without the comment that may end its line.
    #[inline]
    fn value(&self, column: usize) -> &[u8] {
        let cell = self.get(column);
        if self.may_have_comment { without_comment(cell).trim_ascii() } else { cell }
    }

    /// The column with the earliest of `names`.
    fn column(&self, names: &[&str]) -> Result<Option<usize>> {
        for name in names {
            let mut columns = (0..self.len()).filter(|&column| plain_name(self.value(column)) == *name);
            if let Some(column) = columns.next() {
                ensure!(columns.next().is_none(), "two columns are called {name}: rename one");
                return Ok(Some(column));
            }
        }
        Ok(None)
    }
}

fn plain_name(cell: &[u8]) -> String {
    cell.iter()
        .filter(|byte| byte.is_ascii_alphanumeric())
        .map(|&b| char::from(b.to_ascii_lowercase()))
        .collect()
}

fn is_key(cell: &[u8]) -> bool {
    let name = plain_name(cell);
    PAGE.iter().chain(ADDRESS).any(|known| *known == name)
}

/// Whether `line` names a column of pages or addresses.
pub(super) fn is_header(line: &[u8]) -> bool {
    let mut cells = Cells::like(line);
    cells.split(line).is_ok() && (0..cells.len()).any(|column| is_key(cells.value(column)))
}

pub(super) struct Csv {
    pub unit: Unit,
    cells: Cells,
    header: Vec<u8>,
    header_line: u64,
    columns: usize,
    key: usize,
    access: Option<usize>,
    write_flag: Option<usize>,
    region: Option<usize>,
    regions: FxHashMap<Vec<u8>, u64>,
    /// The name and index of the last row's region, which is usually the next row's.
    last_region: (Vec<u8>, u64),
}

impl Csv {
    /// `rows` are some of the lines below `header`, to tell the base of addresses by.
    pub fn new(header: Line, rows: &[Line], page_size: u64, radix: Option<u32>) -> Result<Self> {
        let mut cells = Cells::like(header.text);
        cells.split(header.text)?;
        let page = cells.column(PAGE)?;
        let key = page.or(cells.column(ADDRESS)?).with_context(|| {
            format!("the header {} has no column called page or address: rename one", quoted(header.text))
        })?;
        let mut csv = Self {
            unit: Unit::Page,
            header: header.text.to_vec(),
            header_line: header.number,
            columns: cells.len(),
            key,
            access: cells.column(ACCESS)?,
            write_flag: cells.column(WRITE_FLAG)?,
            region: cells.column(REGION)?,
            regions: FxHashMap::default(),
            last_region: Default::default(),
            cells,
        };
        if page.is_none() {
            csv.unit = Unit::Address { radix: radix.map_or_else(|| csv.detect_radix(rows), Ok)?, page_size };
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
        if line.number <= self.header_line || line.text == self.header || fields::is_blank(line.text) {
            return Ok(());
        }
        self.cells.split(line.text)?;
        if (self.columns..self.cells.len()).any(|extra| !self.cells.value(extra).is_empty()) {
            bail!("{} fields, where the header has {}", self.cells.len(), self.columns);
        }
        let page = self.unit.page(self.cells.value(self.key))?;
        batch.push(Reference { page: self.in_region(page)?, write: self.is_write()? });
        Ok(())
    }

    fn is_write(&self) -> Result<bool> {
        if let Some(column) = self.access {
            let cell = self.cells.value(column);
            return fields::access(cell).ok_or_else(|| anyhow!("the access {} is not R or W", quoted(cell)));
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
        ensure!(page >> PAGE_BITS == 0, "page {page} is beyond the 2^{PAGE_BITS} that a region can have");
        ensure!(index >> (64 - PAGE_BITS) == 0, "more than 2^{} regions", 64 - PAGE_BITS);
        Ok(index << PAGE_BITS | page)
    }
}
