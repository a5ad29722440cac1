//! Reads a trace in any format, and puts the line's number on every error.

use std::collections::VecDeque;

use anyhow::{Context, Result};

use super::csv::Csv;
use super::decode::{self, Input};
use super::detect;
use super::formats::{self, Unit};
use super::hints::{Format, Hints};
use super::lines::{Line, Lines};
use super::oracle::{self, Records};
use super::{BATCH, Reference, Source, fields};

/// How many lines the format is told from.
const SAMPLE: usize = 1000;
/// How many of the comments above them, and among them, are searched for a header.
const COMMENTS: usize = 16;

enum Parser {
    List(Unit),
    Lis,
    Lackey { page_size: u64 },
    Csv(Box<Csv>),
}

impl Parser {
    /// Whether the page size matters.
    fn reads_addresses(&self) -> bool {
        match self {
            Self::List(unit) => matches!(unit, Unit::Address { .. }),
            Self::Csv(csv) => matches!(csv.unit, Unit::Address { .. }),
            Self::Lis => false,
            Self::Lackey { .. } => true,
        }
    }

    fn parse(&mut self, line: Line, batch: &mut Vec<Reference>) -> Result<()> {
        match self {
            Self::List(unit) => formats::list(line.text, *unit, batch),
            Self::Lis => formats::lis(line.text, batch),
            Self::Lackey { page_size } => formats::lackey(line.text, *page_size, batch),
            Self::Csv(csv) => csv.parse(line, batch),
        }
    }
}

/// The references of `input`, and whether they are made from addresses.
pub(super) fn open(input: Input, hints: Hints) -> Result<(Box<dyn Source>, bool)> {
    let (start, input) = decode::peek(decode::unpacked(input)?, oracle::RECORD)?;
    let format = hints.format(oracle::is_text(&start))?;
    if format == Some(Format::OracleGeneral) {
        return Ok((Box::new(Records::new(input)), false));
    }
    let mut lines = Lines::new(decode::text(input)?);
    let comments = skip_to_data(&mut lines)?;
    let (blank, mut sample): (Vec<Line>, _) =
        lines.preview().into_iter().partition(|line| fields::is_blank(line.text));
    let skipped = comments.iter().map(|(number, text)| Line { number: *number, text });
    let comments: Vec<Line> = skipped.chain(blank.into_iter().filter(is_comment).take(COMMENTS)).collect();
    sample.truncate(SAMPLE);
    if hints.format.is_none() {
        detect::demand_text(&sample)?;
    }
    let page_size = hints.page_size();
    let parser = match format.map_or_else(|| detect::format(&comments, &sample, hints), Ok)? {
        Format::Pages => Parser::List(Unit::Page),
        Format::Addresses => Parser::List(Unit::Address { radix: hints.radix.unwrap_or(16), page_size }),
        Format::Lis => Parser::Lis,
        Format::Lackey => Parser::Lackey { page_size },
        Format::Csv => Parser::Csv(Box::new(Csv::new(&comments, &sample, hints)?)),
        Format::OracleGeneral => unreachable!("only hints give a binary format"),
    };
    let reads_addresses = parser.reads_addresses();
    Ok((Box::new(Reader { lines, parser }), reads_addresses))
}

/// Whether a line without fields has words.
fn is_comment(line: &Line) -> bool {
    line.text.iter().any(|byte| byte.is_ascii_alphabetic() || !byte.is_ascii())
}

/// Passes over leading blank lines and comments. Returns the last comments, each with its line's number.
fn skip_to_data(lines: &mut Lines) -> Result<VecDeque<(u64, Vec<u8>)>> {
    let mut comments = VecDeque::new();
    lines.skip_while(|line| {
        let is_blank = fields::is_blank(line.text);
        if is_blank && is_comment(&line) {
            comments.push_back((line.number, line.text.to_vec()));
            comments.drain(..comments.len().saturating_sub(COMMENTS));
        }
        is_blank
    })?;
    Ok(comments)
}

struct Reader {
    lines: Lines,
    parser: Parser,
}

impl Source for Reader {
    fn fill(&mut self, batch: &mut Vec<Reference>) -> Result<()> {
        let in_pieces = matches!(self.parser, Parser::List(_));
        while batch.len() < BATCH
            && let Some(line) = self.lines.next(in_pieces)?
        {
            self.parser.parse(line, batch).with_context(|| format!("line {}", line.number))?;
        }
        Ok(())
    }
}
