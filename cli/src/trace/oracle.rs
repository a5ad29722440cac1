//! libCacheSim's binary oracleGeneral format, in which each object counts as one page.

use std::io::Read;

use anyhow::{Context, Result, ensure};

use super::decode::{Input, UNREADABLE};
use super::{BATCH, Reference, Source};

/// Packed and little-endian: a time (u32), an object (u64), its size (u32) and its next use (i64).
pub(super) const RECORD: usize = 24;
const OBJECT_AT: usize = 4;
const SIZE_AT: usize = 12;

/// Whether up to a record's worth of bytes are text instead. The next use is a count, whose high
/// bytes are zero, or "never", whose bytes are 0xff. Text has neither, after a byte-order mark.
pub(super) fn is_text(start: &[u8]) -> bool {
    !start.is_empty() && !start.windows(2).skip(1).any(|pair| matches!(pair, [0, 0] | [_, 0xff]))
}

pub(super) struct Records {
    input: Input,
    buffer: Vec<u8>,
    records_read: u64,
}

impl Records {
    pub fn new(input: Input) -> Self {
        Self { input, buffer: Vec::new(), records_read: 0 }
    }
}

impl Source for Records {
    fn fill(&mut self, batch: &mut Vec<Reference>) -> Result<()> {
        while batch.is_empty() {
            self.buffer.clear();
            let mut input = self.input.by_ref().take((BATCH * RECORD) as u64);
            if input.read_to_end(&mut self.buffer).context(UNREADABLE)? == 0 {
                break;
            }
            let (records, rest) = self.buffer.as_chunks::<RECORD>();
            self.records_read += records.len() as u64;
            ensure!(
                rest.is_empty(),
                "record {} has only {} of its {RECORD} bytes: the trace is cut short or is not \
                 oracleGeneral. Copy it again, or pass another --format",
                self.records_read + 1,
                rest.len()
            );
            // libCacheSim skips objects of size zero, and miss counts are to agree with its own.
            let sized = records.iter().filter(|record| record[SIZE_AT..][..4] != [0; 4]);
            batch.extend(sized.map(|record| Reference {
                page: u64::from_le_bytes(bytemuck::pod_read_unaligned(&record[OBJECT_AT..SIZE_AT])),
                write: false,
            }));
        }
        Ok(())
    }
}
