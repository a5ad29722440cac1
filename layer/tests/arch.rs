//! The parts of `arch` that need nothing else of the layer. The string functions replace the C library's here too.

#![cfg(all(target_arch = "x86_64", target_env = "gnu"))]

#[path = "../src/arch/instructions.rs"]
mod instructions;
#[path = "../src/arch/strings.rs"]
mod strings;

use std::hint::black_box;

use yaxpeax_x86::amd64::InstDecoder;

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|index| (index % 251) as u8).collect()
}

#[test]
fn a_move_of_any_length_and_overlap_changes_just_its_bytes() {
    const FROM: usize = 700;
    for len in (0..100).chain([511, 512, 513, 600]) {
        for to in (FROM - 40..FROM + 40).chain([0, FROM - len, FROM + len]) {
            let mut bytes = pattern(2000);
            let start = bytes.as_mut_ptr();
            // SAFETY: both ranges are within the vector.
            unsafe { libc::memmove(start.add(to).cast(), start.add(FROM).cast(), black_box(len)) };
            let source =
                |index: usize| if (to..to + len).contains(&index) { index - to + FROM } else { index };
            assert!(
                bytes.iter().enumerate().all(|(index, &byte)| byte == (source(index) % 251) as u8),
                "{len} to {to}"
            );
        }
    }
}

#[test]
fn a_comparison_and_a_search_find_the_first_place() {
    for len in 0..70 {
        for place in 0..=len {
            let bytes = pattern(71);
            let mut other = bytes.clone();
            other[place] = 0xff;
            // SAFETY: the vectors are longer than that.
            let (order, found) = unsafe {
                let order = libc::memcmp(bytes.as_ptr().cast(), other.as_ptr().cast(), black_box(len));
                (order, libc::memchr(other.as_ptr().cast(), 0xff, black_box(len)) as usize)
            };
            assert_eq!(order.signum(), if place < len { -1 } else { 0 });
            assert_eq!(found, if place < len { other.as_ptr() as usize + place } else { 0 });
        }
    }
}

#[test]
fn a_movable_instruction_has_the_length_that_a_full_decoder_finds() {
    let mut count = 0;
    for prefix in [&[][..], &[0x41], &[0x48]] {
        for [opcode, modrm] in (0..=u16::MAX).map(u16::to_be_bytes) {
            for sib in [0x24, 0x25] {
                let code = [prefix, &[opcode, modrm, sib], &[0; 12]].concat();
                let Some(len) = instructions::movable_len(&code) else { continue };
                let decodes = |len| InstDecoder::default().decode_slice(&code[..len]).is_ok();
                // `lea` of a register is no instruction, wherever it is.
                assert!(decodes(len) && !decodes(len - 1) || opcode == 0x8d && modrm >= 0xc0, "{code:x?}");
                count += 1;
            }
        }
    }
    assert!(count > 10_000);
}

#[test]
fn the_tail_of_an_instruction_is_not_taken_for_one() {
    let last = |end: &[u8]| instructions::last_of(&[&[0x90; 90], end].concat()).map(<[u8]>::len);
    assert_eq!(last(b"\xb8\x0e\x00\x00\x00"), Some(5));
    // These end with the same five bytes: `mov r8d, 14`, and `mov dword ptr [rbp - 0x48], 14`.
    assert_eq!(last(b"\x41\xb8\x0e\x00\x00\x00"), Some(6));
    assert_eq!(last(b"\xc7\x45\xb8\x0e\x00\x00\x00"), Some(7));
    // Readings from different places never fall into step in this.
    assert_eq!(instructions::last_of(&[0xb8; 95]), None);
}

#[test]
fn only_filler_up_to_an_aligned_place_is_padding() {
    let is_padding =
        |address, start: &[u8]| instructions::is_padding(address, &[start, &[0x55; 24]].concat());
    assert!(
        is_padding(8, b"\x0f\x1f\x84\x00\x00\x00\x00\x00")
            && is_padding(14, b"\x66\x90")
            && is_padding(16, b"\xcc\xcc")
    );
    // A function may begin with a `nop`, for a tracer to replace.
    assert!(!is_padding(16, b"\x0f\x1f\x84\x00\x00\x00\x00\x00") && !is_padding(9, b"\x0f\x1f\x44\x00\x00"));
    assert!(!is_padding(15, b"\x90"));
}
