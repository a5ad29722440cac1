//! Splits text into numbered lines in constant memory.

use std::io::Read;

use anyhow::{Context, Result, bail};

use super::decode::{Input, UNREADABLE};
use super::fields::{access, is_separator, split, without_comment};

/// The longest line, unless it is a list that can be handed over in pieces.
const CAPACITY: usize = 256 * 1024;

#[derive(Clone, Copy)]
pub(super) struct Line<'a> {
    pub number: u64,
    pub text: &'a [u8],
}

pub(super) struct Lines {
    input: Input,
    buffer: Vec<u8>,
    /// Where the unread part of `buffer` begins.
    start: usize,
    at_end: bool,
    number: u64,
}

/// The length of the first line of `text` without and with its end: LF, CRLF or CR. `None` if more
/// text is needed to tell.
#[inline(always)]
fn first_line(text: &[u8], at_end: bool) -> Option<(usize, usize)> {
    let Some(end) = memchr::memchr2(b'\n', b'\r', text) else {
        return (at_end && !text.is_empty()).then_some((text.len(), text.len()));
    };
    match text[end..] {
        [b'\r', b'\n', ..] => Some((end, end + 2)),
        [b'\r'] if !at_end => None,
        _ => Some((end, end + 1)),
    }
}

/// The length of the part of an unfinished list that ends with a whole reference.
fn whole_references(text: &[u8]) -> Option<usize> {
    let text = without_comment(text);
    let is_access = |text: &[u8]| split(text).next().and_then(access).is_some();
    let access_leads = is_access(text);
    // The last field may be cut short, so it cannot tell a number from an access.
    let text = &text[..text.iter().rposition(|&byte| is_separator(byte))?];
    let starts_field = |&at: &usize| is_separator(text[at - 1]) && !is_separator(text[at]);
    let window = |at: usize| &text[at..text.len().min(at + 8)];
    (1..text.len()).rev().filter(starts_field).find(|&at| is_access(window(at)) == access_leads)
}

impl Lines {
    pub fn new(input: Input) -> Self {
        Self { input, buffer: Vec::new(), start: 0, at_end: false, number: 1 }
    }

    /// Passes over leading lines, and fills the buffer with what follows them.
    pub fn skip_while(&mut self, mut skip: impl FnMut(Line) -> bool) -> Result<()> {
        loop {
            self.refill()?;
            while let Some((length, taken)) = first_line(&self.buffer[self.start..], self.at_end)
                && skip(Line { number: self.number, text: &self.buffer[self.start..][..length] })
            {
                self.start += taken;
                self.number += 1;
            }
            if self.start == 0 || self.at_end {
                return Ok(());
            }
        }
    }

    /// The lines that are buffered, which stay unread.
    pub fn preview(&self) -> Vec<Line<'_>> {
        let mut rest = &self.buffer[self.start..];
        let mut lines = Vec::new();
        while let Some((length, taken)) = first_line(rest, self.at_end) {
            lines.push(Line { number: self.number + lines.len() as u64, text: &rest[..length] });
            rest = &rest[taken..];
        }
        if lines.is_empty() {
            lines.push(Line { number: self.number, text: &rest[..whole_references(rest).unwrap_or(0)] });
        }
        lines
    }

    /// The next line. With `in_pieces`, one too long for the buffer comes cut between references.
    pub fn next(&mut self, in_pieces: bool) -> Result<Option<Line<'_>>> {
        loop {
            let (start, number) = (self.start, self.number);
            let rest = &self.buffer[start..];
            if let Some((length, taken)) = first_line(rest, self.at_end) {
                self.start += taken;
                self.number += 1;
                return Ok(Some(Line { number, text: &self.buffer[start..][..length] }));
            } else if self.at_end {
                return Ok(None);
            } else if rest.len() < CAPACITY {
                self.refill()?;
                continue;
            }
            match whole_references(rest).filter(|_| in_pieces) {
                Some(length) => {
                    self.start += length;
                    return Ok(Some(Line { number, text: &self.buffer[start..][..length] }));
                }
                None => bail!("line {number}: longer than {} KiB, which no trace's line is", CAPACITY / 1024),
            }
        }
    }

    fn refill(&mut self) -> Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.start));
        let room = CAPACITY - self.buffer.len();
        let read = self.input.by_ref().take(room as u64).read_to_end(&mut self.buffer).context(UNREADABLE)?;
        self.at_end = read < room;
        Ok(())
    }
}
