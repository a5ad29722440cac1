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
    #[inline(always)]
    pub fn page(self, field: &[u8]) -> Result<u64> {
        match self {
            Self::Page => number(field, 10, "page number"),
            // Apart, so that the compiler can shift instead of multiplying and dividing.
            Self::Address { radix: 16, page_size } if page_size.is_power_of_two() => {
                Ok(number(field, 16, "address")? >> page_size.ilog2())
            }
            Self::Address { radix, page_size } => Ok(number(field, radix, "address")? / page_size),
        }
    }
}

/// A list of pages or addresses, each with an optional R or W: `1,2w,3`, `41f7a0 R` or `W 0x41f7a0`.
/// A line that starts with an R or W has each before its number.
pub(super) fn list(line: &[u8], unit: Unit, batch: &mut Vec<Reference>) -> Result<()> {
    let mut fields = split(line);
    let mut next = fields.next();
    let access_leads = next.and_then(access).is_some();
    let mut marked = None;
    while let Some(field) = std::mem::replace(&mut next, fields.next()) {
        let (number, write) = match (access(field), field) {
            (Some(write), _) if access_leads => {
                (std::mem::replace(&mut next, fields.next()).unwrap_or_default(), Some(write))
            }
            (Some(_), _) => bail!("{} follows no number", quoted(field)),
            // LIRS traces mark their checkpoints so.
            (None, b"*") => continue,
            (None, [number @ .., mark @ (b'r' | b'R' | b'w' | b'W')])
                if number.iter().any(u8::is_ascii_digit) =>
            {
                (number, access(&[*mark]))
            }
            (None, _) => {
                (field, next.and_then(access).filter(|_| !access_leads).inspect(|_| next = fields.next()))
            }
        };
        batch.push(Reference { page: unit.page(number)?, write: write == Some(true) });
        // A size or a time beside an address must not pass for another address.
        if matches!(unit, Unit::Address { .. }) && *marked.get_or_insert(write.is_some()) != write.is_some() {
            bail!(
                "{} has more numbers than R or W: remove the others, add a CSV header, or pass --column",
                quoted(line)
            );
        }
    }
    Ok(())
}

/// `first-block block-count ignored ignored`, as in the traces of the ARC paper.
pub(super) fn lis(line: &[u8], batch: &mut Vec<Reference>) -> Result<()> {
    let Some([first, count, _, _]) = exactly(line, "a first block, a block count and two more fields")?
    else {
        return Ok(());
    };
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
    if is_valgrind_message(line) {
        return Ok(());
    }
    let Some([kind, address, size]) = exactly(line, SHAPE)? else { return Ok(()) };
    let Some(write) = lackey_access(kind) else { bail!("expected {SHAPE}, but found {}", quoted(line)) };
    let (address, size) = (number(address, 16, "address")?, number(size, 10, "size")?);
    ensure!(size <= MOST_BYTES, "the size {size} is above {MOST_BYTES} bytes");
    let last = address.saturating_add(size.saturating_sub(1));
    batch.extend((address / page_size..=last / page_size).map(|page| Reference { page, write }));
    Ok(())
}
