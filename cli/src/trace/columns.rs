//! Finds a table's header, if it has one, and the column that `--column` picks.

use anyhow::{Result, bail};

use super::cells::{Cells, plain_name};
use super::fields::{is_decimal, number, quoted};
use super::lines::Line;

/// How many lines of title may stand above a CSV header.
pub(super) const MOST_TITLE_LINES: usize = 3;
/// Columns that no list of pages has, so that a comment which names one is a header.
const NEVER_PAGES: &[&str] = &["time", "timens", "timestamp", "size"];

/// The top of a table.
pub(super) struct Head<'a> {
    /// The header, or without one the first row.
    pub line: Line<'a>,
    pub is_header: bool,
    /// The cells of `line`.
    pub cells: Cells,
}

impl<'a> Head<'a> {
    /// The top of any table. `lines`, of which there is at least one, leave out the `comments`.
    pub fn find(comments: &[Line<'a>], lines: &[Line<'a>], column: Option<&str>) -> Result<Self> {
        let top = &lines[..lines.len().min(MOST_TITLE_LINES + 2)];
        let body = typical(&lines[top.len() - 1..]);
        let first_row = top.iter().position(|&line| is_row(line, body)).unwrap_or(1);
        let row = *top.get(first_row).unwrap_or(&body);
        let headers = |count| top.iter().take(count).filter_map(move |&line| Self::above(line, body));
        let commented = || {
            let above = comments.iter().filter(|comment| comment.number < row.number);
            above.filter_map(|&comment| Self::commented(comment, &[row]))
        };
        if let Some(name) = column.filter(|column| !is_decimal(column.as_bytes())) {
            // A header with a number in it passes for a row. The last, as a title may have the name too.
            let mut candidates = commented().chain(headers(first_row + 1));
            if let Some(head) = candidates.rfind(|head| !head.called(name).is_empty()) {
                return Ok(head);
            }
        }
        let bare = Self { is_header: false, ..Self::split(row, body)? };
        // Titles, groups and units name fewer columns than the header does.
        let header = headers(first_row)
            .filter(|head| head.names() > 1 || head.cells.len() >= bare.cells.len())
            .max_by_key(Self::names);
        let below = header.as_ref().map_or(0, |head| head.line.number);
        let candidates = commented().filter(|head| head.line.number > below).chain(header);
        Ok(candidates.max_by_key(Self::names).unwrap_or(bare))
    }

    fn names(&self) -> usize {
        self.cells.iter().filter(|cell| !plain_name(cell).is_empty() || !cell.is_ascii()).count()
    }

    fn split(line: Line<'a>, row: Line) -> Result<Self> {
        let mut cells = Cells::common_to(line.text, row.text);
        cells.split(line.text)?;
        Ok(Self { line, is_header: true, cells })
    }

    /// `line` as the header of `row`, unless it is undivided and `row` is not, as with a title.
    fn above(line: Line<'a>, row: Line) -> Option<Self> {
        let head = Self::split(line, row).ok()?;
        (head.cells.len() > 1 || Head::split(row, row).ok()?.cells.len() == 1).then_some(head)
    }

    /// `comment` as a header, if it has a word for each cell of `rows`.
    fn commented(comment: Line<'a>, rows: &[Line]) -> Option<Self> {
        let text = comment.text.trim_ascii_start();
        let marker = text.iter().take_while(|byte| matches!(byte, b'#' | b'/')).count();
        let line = Line { text: &text[marker..], ..comment };
        let head = Self::above(line, *rows.first()?)?;
        let mut cells = head.cells.another();
        let fits = rows.iter().all(|row| cells.split(row.text).is_ok() && cells.len() == head.cells.len());
        (fits && !head.cells.iter().any(is_number)).then_some(head)
    }

    /// The columns with exactly this name or, failing that, with it in any case and punctuation.
    fn called(&self, name: &str) -> Vec<usize> {
        let exact = self.cells.iter().enumerate().filter(|(_, cell)| *cell == name.as_bytes());
        let exact: Vec<usize> = exact.map(|(column, _)| column).collect();
        let plain = plain_name(name.as_bytes());
        if !exact.is_empty() || plain.is_empty() || !name.is_ascii() {
            return exact;
        }
        let is_alike = |cell| plain_name(cell) == plain;
        let columns = 0..self.cells.len();
        columns.filter(|&at| is_alike(self.cells.get(at)) || is_alike(self.cells.value(at))).collect()
    }

    /// The index of the column with this name, or with this number counting from 1.
    pub fn pick(&self, column: &str) -> Result<usize> {
        let (shown, choices) = (quoted(column.as_bytes()), self.choices());
        if is_decimal(column.as_bytes()) {
            return match column.parse::<usize>() {
                Ok(number) if (1..=self.cells.len()).contains(&number) => Ok(number - 1),
                _ => bail!("there is no column {column}: give --column one of {choices}"),
            };
        }
        match self.called(column)[..] {
            _ if !self.is_header => bail!("no header names {shown}: give --column a number of {choices}"),
            [index] => Ok(index),
            [] => bail!("no column is called {shown}: give --column one of {choices}"),
            _ => bail!("several columns are called {shown}: give --column a number of {choices}"),
        }
    }

    /// Each column's number, with its name or first value.
    pub fn choices(&self) -> String {
        let numbered = self.cells.iter().zip(1..).map(|(cell, number)| format!("{number} {}", quoted(cell)));
        numbered.collect::<Vec<_>>().join(", ")
    }
}

/// Whether a comment shows that `rows` are a table, though each of their numbers could be a page.
pub(super) fn is_commented_table(comments: &[Line], rows: &[Line]) -> bool {
    let above = comments.iter().filter(|comment| comment.number < rows[0].number);
    above.filter_map(|&comment| Head::commented(comment, rows)).any(|Head { cells, .. }| {
        let names_other_data = cells.iter().any(|cell| NEVER_PAGES.contains(&&*plain_name(cell)));
        names_other_data && cells.len() > 1 && cells.delimiter() != b' '
    })
}

/// A row that is divided as most are, since a cell's text may have another delimiter in it.
fn typical<'a>(rows: &[Line<'a>]) -> Line<'a> {
    let mut rows = rows.to_vec();
    rows.sort_by_cached_key(|row| Cells::common_to(row.text, row.text).delimiter());
    rows[(rows.len() - 1) / 2]
}

/// Whether `line` holds data: a header has no numbers, and a title is not divided as `body` is.
fn is_row(line: Line, body: Line) -> bool {
    Head::split(line, body).is_ok_and(|head| head.cells.iter().any(is_number))
}

fn is_number(cell: &[u8]) -> bool {
    // Short names such as "a" and "c1" are hexadecimal too.
    let radix = if cell.len() < 4 { 10 } else { 16 };
    let is_real = str::from_utf8(cell).is_ok_and(|text| text.parse().is_ok_and(f64::is_finite));
    is_real || number(cell, radix, "number").is_ok()
}
