//! The small pieces that trace lines are made of.

use anyhow::{Result, anyhow, bail};

/// What follows the `#` in a cell that a spreadsheet could not compute. Such a cell is no comment.
const SPREADSHEET_ERRORS: [&str; 7] = ["N/A", "DIV/0!", "REF!", "VALUE!", "NUM!", "NAME?", "NULL!"];

/// What a byte is: the value of a digit, or one of the classes below. Lines are read by table, as
/// testing for each kind of byte in turn would halve the speed of a simulation.
const CLASSES: [u8; 256] = {
    let mut classes = [OTHER; 256];
    let mut byte = 0;
    while byte < 128 {
        classes[byte as usize] = match (byte, (byte as char).to_digit(16)) {
            (_, Some(digit)) => digit as u8,
            (b' ' | b',' | b'\t' | b';' | b'[' | b']', _) => SEPARATOR,
            (b'#' | b'/', _) => MAYBE_COMMENT,
            _ => OTHER,
        };
        byte += 1;
    }
    classes
};
const OTHER: u8 = 16;
const MAYBE_COMMENT: u8 = 17;
const SEPARATOR: u8 = 18;

fn class(byte: u8) -> u8 {
    CLASSES[usize::from(byte)]
}

pub(super) fn is_separator(byte: u8) -> bool {
    class(byte) == SEPARATOR
}

#[cold]
fn is_comment(text: &[u8]) -> bool {
    match text {
        [b'#', rest @ ..] => !SPREADSHEET_ERRORS.iter().any(|error| rest.starts_with(error.as_bytes())),
        _ => text.starts_with(b"//"),
    }
}

/// `line` up to a `#` or `//`.
#[inline]
pub(super) fn without_comment(line: &[u8]) -> &[u8] {
    let starts_comment = |&at: &usize| class(line[at]) == MAYBE_COMMENT && is_comment(&line[at..]);
    &line[..(0..line.len()).find(starts_comment).unwrap_or(line.len())]
}

/// The fields of a line, without its comment or the quotes that a spreadsheet may have added.
pub(super) fn split(line: &[u8]) -> Fields<'_> {
    Fields(line)
}

/// Whether a line has nothing but separators and a comment.
#[inline]
pub(super) fn is_blank(line: &[u8]) -> bool {
    !line.first().is_some_and(u8::is_ascii_alphanumeric) && split(line).next().is_none()
}

/// Holds the rest of the line.
pub(super) struct Fields<'a>(&'a [u8]);

impl<'a> Iterator for Fields<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        loop {
            let text = &self.0[self.0.iter().position(|&byte| !is_separator(byte))?..];
            let ends_field =
                |&at: &usize| class(text[at]) > OTHER && (is_separator(text[at]) || is_comment(&text[at..]));
            let field;
            (field, self.0) = text.split_at((0..text.len()).find(ends_field).unwrap_or(text.len()));
            match field {
                [] => return None,
                [b'"', b'"'] => continue,
                [b'"', inner @ .., b'"'] => return Some(inner),
                _ => return Some(field),
            }
        }
    }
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
#[inline(always)]
pub(super) fn number(field: &[u8], radix: u32, what: &str) -> Result<u64> {
    let (digits, base) = strip_hex_prefix(field).map_or((field, radix), |digits| (digits, 16));
    let (value, highest) =
        digits.iter().map(|&byte| class(byte)).fold((0u64, 0), |(value, highest), digit| {
            (value.wrapping_mul(base.into()).wrapping_add(digit.into()), digit.max(highest))
        });
    // Sixteen digits cannot overflow.
    if u32::from(highest) < base && (1..=16).contains(&digits.len()) {
        return Ok(value);
    }
    unusual_number(field, digits, base, what)
}

#[inline(never)]
fn unusual_number(field: &[u8], digits: &[u8], radix: u32, what: &str) -> Result<u64> {
    // Data frames write whole numbers so.
    let digits = digits.strip_suffix(b".0").unwrap_or(digits);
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
        _ if digits.len() > 3 && digits.iter().all(u8::is_ascii_hexdigit) => anyhow!(
            "{} is not a decimal {what}: for hexadecimal addresses, pass --format addresses --radix 16, \
             or with --column only --radix 16",
            quoted(field)
        ),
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

/// The fields of a line that must have exactly `N`, as in `shape`. `None` for a blank line.
#[inline(always)]
pub(super) fn exactly<'a, const N: usize>(line: &'a [u8], shape: &str) -> Result<Option<[&'a [u8]; N]>> {
    let mut fields = split(line);
    // The compiler does not inline `array::from_fn`'s closure.
    let mut found: [&[u8]; N] = [&[]; N];
    for field in &mut found {
        *field = fields.next().unwrap_or_default();
    }
    if found[0].is_empty() {
        return Ok(None);
    }
    if found[N - 1].is_empty() || fields.next().is_some() {
        bail!("expected {shape}, but found {}", quoted(line));
    }
    Ok(Some(found))
}
