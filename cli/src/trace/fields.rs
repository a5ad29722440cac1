//! The small pieces that trace lines are made of.

use anyhow::{Result, anyhow, bail};

pub(super) fn is_separator(byte: u8) -> bool {
    matches!(byte, b' ' | b',' | b'\t' | b';' | b'[' | b']')
}

/// `line` up to a `#` or `//`.
pub(super) fn without_comment(line: &[u8]) -> &[u8] {
    let starts_comment = |&at: &usize| matches!(line[at..], [b'#', ..] | [b'/', b'/', ..]);
    &line[..(0..line.len()).find(starts_comment).unwrap_or(line.len())]
}

/// The fields of a line, without its comment or the quotes that a spreadsheet may have added.
pub(super) fn split(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let fields = without_comment(line).split(|&byte| is_separator(byte)).map(|field| match field {
        [b'"', inner @ .., b'"'] => inner,
        _ => field,
    });
    fields.filter(|field| !field.is_empty())
}

/// A field as an error message shows it: short, with nothing invisible.
pub(super) fn quoted(field: &[u8]) -> String {
    const SHOWN: usize = 40;
    let more = if field.len() > SHOWN { "..." } else { "" };
    format!("{:?}{more}", String::from_utf8_lossy(&field[..field.len().min(SHOWN)]))
}

pub(super) fn is_decimal(field: &[u8]) -> bool {
    !field.is_empty() && field.iter().all(u8::is_ascii_digit)
}

pub(super) fn strip_hex_prefix(field: &[u8]) -> Option<&[u8]> {
    field.strip_prefix(b"0x").or_else(|| field.strip_prefix(b"0X"))
}

/// A number in `radix`, or in hexadecimal after `0x`. `what` names it in an error.
#[inline]
pub(super) fn number(field: &[u8], radix: u32, what: &str) -> Result<u64> {
    let (digits, radix) = strip_hex_prefix(field).map_or((field, radix), |digits| (digits, 16));
    let value = digits.iter().try_fold(0u64, |value, &byte| {
        value.checked_mul(radix.into())?.checked_add(char::from(byte).to_digit(radix)?.into())
    });
    value.filter(|_| !digits.is_empty()).ok_or_else(|| bad_number(field, digits, radix, what))
}

#[cold]
fn bad_number(field: &[u8], digits: &[u8], radix: u32, what: &str) -> anyhow::Error {
    let base = if radix == 16 { "hexadecimal" } else { "decimal" };
    match digits {
        [] => anyhow!("the {what} is missing"),
        [b'-', rest @ ..] if is_decimal(rest) => anyhow!("the {what} {} is negative", quoted(field)),
        _ if digits.iter().all(|&byte| char::from(byte).is_digit(radix)) => {
            anyhow!("the {what} {} does not fit in 64 bits", quoted(field))
        }
        _ => anyhow!("{} is not a {base} {what}", quoted(field)),
    }
}

/// Whether the field says that a reference writes; `None` if it names no kind of access.
#[inline]
pub(super) fn access(field: &[u8]) -> Option<bool> {
    let is = |word: &[u8]| field.eq_ignore_ascii_case(word);
    match field.first()?.to_ascii_lowercase() {
        b'r' if field.len() == 1 || is(b"read") => Some(false),
        b'w' if field.len() == 1 || is(b"write") => Some(true),
        _ => None,
    }
}

/// The fields of a line that must have exactly `N`, as in `shape`.
pub(super) fn exactly<'a, const N: usize>(line: &'a [u8], shape: &str) -> Result<[&'a [u8]; N]> {
    let mut fields = split(line);
    let found: [&[u8]; N] = std::array::from_fn(|_| fields.next().unwrap_or_default());
    if found[N - 1].is_empty() || fields.next().is_some() {
        bail!("expected {shape}, but found {}", quoted(line));
    }
    Ok(found)
}
