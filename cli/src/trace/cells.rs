//! Splits the lines of a table into cells.

use anyhow::{Result, bail, ensure};
use csv_core::{ReadRecordResult, ReaderBuilder};

use super::fields::without_comment;

/// The likeliest to be a delimiter, if a line has it at all, comes first.
const DELIMITERS: [u8; 5] = *b"\t;,| ";

pub(super) struct Cells {
    reader: csv_core::Reader,
    delimiter: u8,
    /// Whether a run of spaces is one delimiter, as between aligned columns.
    aligned: bool,
    text: Vec<u8>,
    ends: Vec<usize>,
    /// How many bytes of `text` lie between two cells.
    gap: usize,
    may_have_comment: bool,
}

impl Cells {
    fn new(delimiter: u8, aligned: bool) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self {
            reader,
            delimiter,
            aligned,
            text: Vec::new(),
            ends: Vec::new(),
            gap: 0,
            may_have_comment: false,
        }
    }

    /// Cells separated as those of `header` are, unless it is `one_name` with spaces in it.
    pub fn like(header: &[u8], one_name: bool) -> Self {
        let delimiter = DELIMITERS.into_iter().find(|byte| header.trim_ascii().contains(byte));
        Self::new(delimiter.filter(|&byte| byte != b' ' || !one_name).unwrap_or(b','), false)
    }

    /// Cells separated by what both `line` and `row` have outside quotes.
    pub fn common_to(line: &[u8], row: &[u8]) -> Self {
        let has = |text: &[u8], byte: u8| {
            text.trim_ascii().split(|&byte| byte == b'"').step_by(2).any(|part| part.contains(&byte))
        };
        let in_row = || DELIMITERS.into_iter().filter(|&byte| has(row, byte));
        // Beside another delimiter, spaces are padding.
        let common = in_row().find(|&byte| has(line, byte) && (byte != b' ' || in_row().count() == 1));
        Self::new(common.unwrap_or(b','), common == Some(b' '))
    }

    pub fn delimiter(&self) -> u8 {
        self.delimiter
    }

    /// Separated as these are.
    pub fn another(&self) -> Self {
        Self::new(self.delimiter, self.aligned)
    }

    pub fn split(&mut self, line: &[u8]) -> Result<()> {
        if !self.aligned {
            return self.split_at_each(line);
        }
        let words: Vec<&[u8]> = line.split(|&byte| byte == b' ').filter(|word| !word.is_empty()).collect();
        self.split_at_each(&words.join(&b' '))
    }

    /// A line without quotes needs no parser, which would halve the speed of a simulation.
    fn split_at_each(&mut self, line: &[u8]) -> Result<()> {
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

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|column| self.get(column))
    }

    /// Empty beyond the last cell.
    #[inline]
    pub fn get(&self, column: usize) -> &[u8] {
        let Some(&end) = self.ends.get(column) else { return &[] };
        let start = column.checked_sub(1).map_or(0, |previous| self.ends[previous] + self.gap);
        self.text[start..end].trim_ascii()
    }

    /// A cell without the comment that may end its line.
    #[inline]
    pub fn value(&self, column: usize) -> &[u8] {
        let cell = self.get(column);
        if self.may_have_comment { without_comment(cell).trim_ascii() } else { cell }
    }

    /// The column with the earliest of `names`.
    pub fn column(&self, names: &[&str]) -> Result<Option<usize>> {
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

/// A name in lower case and without punctuation.
pub(super) fn plain_name(cell: &[u8]) -> String {
    cell.iter()
        .filter(|byte| byte.is_ascii_alphanumeric())
        .map(|&b| char::from(b.to_ascii_lowercase()))
        .collect()
}
