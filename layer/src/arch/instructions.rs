//! What the patcher needs to know of the instructions around a site.

use std::cell::OnceCell;

use yaxpeax_x86::amd64::InstDecoder;

const LONGEST: usize = 15;

/// The last instruction of `code`, if that is the same wherever in its first bytes an instruction begins.
///
/// Instructions cannot be read backwards. But one begins among any fifteen bytes, and readings from different places
/// soon fall into step.
pub fn last_of(code: &[u8]) -> Option<&[u8]> {
    let decoder = InstDecoder::default();
    // The crate's own trait for a length is in another one, so the shortest slice that decodes gives it.
    let len_at = |start: usize| {
        (1..=LONGEST)
            .find(|len| code.get(start..start + len).is_some_and(|it| decoder.decode_slice(it).is_ok()))
    };
    let lengths = Vec::from_iter((0..code.len()).map(|_| OnceCell::new()));
    let last_from = |mut start: usize| loop {
        let len = *lengths[start].get_or_init(|| len_at(start));
        match start + len.unwrap_or(1) {
            end if end == code.len() => return len.map(|_| start),
            end => start = end,
        }
    };
    let start = last_from(0)?;
    (1..LONGEST).all(|first| last_from(first) == Some(start)).then(|| &code[start..])
}

/// The length of an instruction that does the same at any address and does not branch. It knows only the common ones.
pub fn movable_len(code: &[u8]) -> Option<usize> {
    let prefix = usize::from(code[0] & 0xf0 == 0x40);
    let is_wide = prefix == 1 && code[0] & 8 != 0;
    let [opcode, modrm, sib] = [0, 1, 2].map(|index| code.get(prefix + index).copied().unwrap_or(0));
    let immediate = match (opcode, modrm >> 3 & 7) {
        (0x05 | 0x25 | 0x2d | 0x3d | 0xa9, _) => return Some(prefix + 5),
        (0xb8..=0xbf, _) if !is_wide => return Some(prefix + 5),
        (0x01 | 0x03 | 0x09 | 0x0b | 0x21 | 0x23 | 0x29 | 0x2b | 0x31 | 0x33 | 0x39 | 0x3b, _) => 0,
        (0x63 | 0x85 | 0x89 | 0x8b | 0x8d, _) | (0xf7, 2 | 3) | (0xff, 0 | 1) => 0,
        (0x83, _) => 1,
        (0x81, _) | (0xc7, 0) => 4,
        _ => return None,
    };
    let has_sib = modrm >> 6 != 3 && modrm & 7 == 4;
    let displacement = match (modrm >> 6, modrm & 7) {
        // It counts from the instruction pointer.
        (0, 5) => return None,
        (0, 4) if sib & 7 == 5 => 4,
        (1, _) => 1,
        (2, _) => 4,
        _ => 0,
    };
    Some(prefix + 2 + usize::from(has_sib) + displacement + immediate)
}

/// Whether the `code` at `address` is at least two bytes of what assemblers put before an aligned label.
pub fn is_padding(address: usize, code: &[u8]) -> bool {
    const FILLERS: [&[u8]; 7] = [
        b"\xcc",
        b"\x90",
        b"\x0f\x1f\x00",
        b"\x0f\x1f\x40\x00",
        b"\x0f\x1f\x44\x00\x00",
        b"\x0f\x1f\x80\x00\x00\x00\x00",
        b"\x0f\x1f\x84\x00\x00\x00\x00\x00",
    ];
    // Go aligns its functions to more than this, with `int3`.
    if address.is_multiple_of(16) {
        return code.starts_with(b"\xcc\xcc");
    }
    let mut len = 0;
    while len == 0 || !(address + len).is_multiple_of(8) {
        len += code[len..].iter().take_while(|byte| b"\x66\x2e".contains(byte)).count();
        let Some(filler) = FILLERS.iter().find(|filler| code[len..].starts_with(filler)) else {
            return false;
        };
        len += filler.len();
    }
    len >= 2
}
