//! One line of each plain format, turned into references.

use anyhow::{Result, bail, ensure};

use super::Reference;
use super::fields::{access, exactly, number, quoted, split};

/// The most blocks one `.lis` request may cover: 512 MiB of its 512-byte blocks.
const MOST_BLOCKS: u64 = 1 << 20;
/// The widest access accepted from lackey, far above that of any instruction.
const MOST_BYTES: u64 = 1 << 16;

/// What the numbers of a trace stand for.
#[derive(Clone, Copy)]
pub(super) enum Unit {
    Page,
    Address { radix: u32, page_size: u64 },
}

impl Unit {
    #[inline]
    pub fn page(self, field: &[u8]) -> Result<u64> {
        match self {
            Self::Page => number(field, 10, "page number"),
            Self::Address { radix, page_size } => Ok(number(field, radix, "address")? / page_size),
        }
    }
}

/// A list of pages or addresses, each with an optional R or W: `1,2w,3`, `41f7a0 R` or `W 0x41f7a0`.
/// A line that starts with an R or W has each before its number.
pub(super) fn list(line: &[u8], unit: Unit, batch: &mut Vec<Reference>) -> Result<()> {
    let mut fields = split(line).peekable();
    let access_leads = fields.peek().is_some_and(|first| access(first).is_some());
    while let Some(field) = fields.next() {
        let (number, write) = match (access(field), field) {
            (Some(write), _) if access_leads => (fields.next().unwrap_or_default(), write),
            (Some(_), _) => bail!("{} follows no number", quoted(field)),
            // LIRS traces mark their checkpoints so.
            (None, b"*") => continue,
            (None, [number @ .., mark @ (b'r' | b'R' | b'w' | b'W')])
                if number.iter().any(u8::is_ascii_digit) =>
            {
                (number, mark.eq_ignore_ascii_case(&b'w'))
            }
            (None, _) => {
                let mark = fields.next_if(|next| !access_leads && access(next).is_some());
                (field, mark.and_then(access) == Some(true))
            }
        };
        batch.push(Reference { page: unit.page(number)?, write });
    }
    Ok(())
}

/// `first-block block-count ignored ignored`, as in the traces of the ARC paper.
pub(super) fn lis(line: &[u8], batch: &mut Vec<Reference>) -> Result<()> {
    if split(line).next().is_none() {
        return Ok(());
    }
    let [first, count, ..] = exactly::<4>(line, "a first block, a block count and two more fields")?;
    let (first, count) = (number(first, 10, "first block")?, number(count, 10, "block count")?);
    ensure!((1..=MOST_BLOCKS).contains(&count), "the block count {count} is not between 1 and {MOST_BLOCKS}");
    let Some(last) = first.checked_add(count - 1) else { bail!("the last block does not fit in 64 bits") };
    batch.extend((first..=last).map(|page| Reference { page, write: false }));
    Ok(())
}

/// Whether this is one of valgrind's own messages, which start with `==PID==` or `--PID--`.
pub(super) fn is_valgrind_message(line: &[u8]) -> bool {
    matches!(line.trim_ascii_start(), [b'=', b'=', b'0'..=b'9', ..] | [b'-', b'-', b'0'..=b'9', ..])
}

/// Whether lackey's letter for an access means a write: instruction, load, store or modify.
pub(super) fn lackey_access(field: &[u8]) -> Option<bool> {
    match field {
        [b'I' | b'i' | b'L' | b'l'] => Some(false),
        [b'S' | b's' | b'M' | b'm'] => Some(true),
        _ => None,
    }
}

/// ` S 04222cac,4`. An access that straddles pages references each of them.
pub(super) fn lackey(line: &[u8], page_size: u64, batch: &mut Vec<Reference>) -> Result<()> {
    const SHAPE: &str = "I, L, S or M and then address,size (valgrind's --log-file keeps other output out)";
    if is_valgrind_message(line) || split(line).next().is_none() {
        return Ok(());
    }
    let [kind, address, size] = exactly(line, SHAPE)?;
    let Some(write) = lackey_access(kind) else { bail!("expected {SHAPE}, but found {}", quoted(line)) };
    let (address, size) = (number(address, 16, "address")?, number(size, 10, "size")?);
    ensure!(size <= MOST_BYTES, "the size {size} is above {MOST_BYTES} bytes");
    let last = address.saturating_add(size.saturating_sub(1));
    batch.extend((address / page_size..=last / page_size).map(|page| Reference { page, write }));
    Ok(())
}
