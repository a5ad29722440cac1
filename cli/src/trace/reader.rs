//! Reads a trace in any format, and puts the line's number on every error.

use anyhow::{Context, Result};

use super::csv::Csv;
use super::decode::{self, Input};
use super::detect::{self, Format, Hints};
use super::formats::{self, Unit};
use super::lines::{Line, Lines};
use super::{BATCH, Reference, Source, fields};

const DEFAULT_PAGE_SIZE: u64 = 4096;
/// How many lines the format is told from.
const SAMPLE: usize = 1000;

enum Parser {
    List(Unit),
    Lis,
    Lackey { page_size: u64 },
    Csv(Box<Csv>),
}

impl Parser {
    fn new(sample: &[Line], hints: Hints) -> Result<Self> {
        let page_size = hints.page_size.unwrap_or(DEFAULT_PAGE_SIZE);
        Ok(match hints.format.map_or_else(|| detect::format(sample, hints), Ok)? {
            Format::Pages => Self::List(Unit::Page),
            Format::Addresses => Self::List(Unit::Address { radix: hints.radix.unwrap_or(16), page_size }),
            Format::Lis => Self::Lis,
            Format::Lackey => Self::Lackey { page_size },
            Format::Csv => {
                let from_header = &sample[detect::find_header(sample).unwrap_or(0)..];
                let (header, rows) = from_header.split_first().context("the trace has no header")?;
                let csv = Csv::new(*header, rows, page_size, hints.radix);
                Self::Csv(Box::new(csv.with_context(|| format!("line {}", header.number))?))
            }
        })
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

pub(super) struct Reader {
    lines: Lines,
    parser: Parser,
}

impl Reader {
    pub fn new(input: Input, hints: Hints) -> Result<Self> {
        let mut lines = Lines::new(decode::text(input)?);
        lines.skip_while(fields::is_blank)?;
        let mut sample = lines.preview();
        sample.retain(|line| !fields::is_blank(line.text));
        sample.truncate(SAMPLE);
        let parser = Parser::new(&sample, hints)?;
        Ok(Self { lines, parser })
    }

    /// Whether the page size matters.
    pub fn reads_addresses(&self) -> bool {
        match &self.parser {
            Parser::List(unit) => matches!(unit, Unit::Address { .. }),
            Parser::Csv(csv) => matches!(csv.unit, Unit::Address { .. }),
            Parser::Lis => false,
            Parser::Lackey { .. } => true,
        }
    }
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
