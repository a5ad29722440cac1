//! The instructions of a patch.
//!
//! A site is a `syscall` that has trapped, so it and the next instruction are known to begin where they seem to. Five
//! bytes from there become a jump to a *slot*. That goes to the [gateway](super::gateway), and has a copy of the next
//! instruction as its *continuation*.
//!
//! A thread may come to that next instruction at any time: it was descheduled there, or a handler returns or a branch
//! leads there. So the slot is placed where the jump's third byte is an instruction that faults, and the fault sends the
//! thread to the continuation. A `ret` is left as it is, and the jump ends in the padding after it.

use std::arch::asm;
use std::ops::Range;

use super::gateway;
use super::syscall::INSTRUCTION;

pub const LEN: usize = 5;
/// Where the next instruction begins.
pub const NEXT: usize = INSTRUCTION.len();
/// How much of a site [`Plan::new`] looks at.
pub const VIEW: usize = 24;
pub const SLOT: usize = 32;
/// Where in a slot the continuation is.
pub const CONTINUATION: usize = 19;
/// An area of this size has a place for the slot of any site within reach.
pub const AREA: usize = 64 << 10;

const HLT: u8 = 0xf4;
const RET: u8 = 0xc3;
const JMP: u8 = 0xe9;
/// `hlt` and `cli`, `sti`. Only the kernel may run these, whatever `iopl` has allowed.
const FAULTING: [u8; 3] = [HLT, 0xfa, 0xfb];
const LONGEST_COPY: usize = SLOT - CONTINUATION - LEN;

/// The length of an instruction that does the same at any address and does not branch. It knows only the common ones.
fn movable_len(code: &[u8]) -> Option<usize> {
    let prefix = usize::from(code[0] & 0xf0 == 0x40);
    let is_wide = prefix == 1 && code[0] & 8 != 0;
    let [opcode, modrm, sib] = [code[prefix], code[prefix + 1], code[prefix + 2]];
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
fn is_padding(address: usize, code: &[u8]) -> bool {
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
    len >= LEN - NEXT - 1
}

fn jump(from: usize, to: usize) -> Option<[u8; LEN]> {
    let distance = i32::try_from(to.wrapping_sub(from + LEN) as isize).ok()?.to_le_bytes();
    Some([JMP, distance[0], distance[1], distance[2], distance[3]])
}

/// A patch for one site.
#[derive(Clone, Copy)]
pub struct Plan {
    pub site: usize,
    pub slot: usize,
    /// The length of the instruction that the slot has a copy of. Zero for a `ret`.
    pub copied: usize,
    view: [u8; VIEW],
}

impl Plan {
    /// For the `site` that begins with `view`, and a slot in `area` that `is_free`.
    pub fn new(
        site: usize,
        view: [u8; VIEW],
        area: &Range<usize>,
        is_free: impl Fn(usize) -> bool,
    ) -> Option<Self> {
        let next = view.strip_prefix(&INSTRUCTION)?;
        let (copied, third_bytes) = match next[0] {
            RET if is_padding(site + NEXT + 1, &next[1..]) => (0, &[RET][..]),
            _ => (movable_len(next).filter(|len| (LEN - NEXT..=LONGEST_COPY).contains(len))?, &FAULTING[..]),
        };
        let mut slots = area.clone().step_by(SLOT);
        let suits = |slot| jump(site, slot).is_some_and(|bytes| third_bytes.contains(&bytes[NEXT]));
        let leads_back = |slot| jump(slot + CONTINUATION + copied, site + NEXT + copied).is_some();
        let slot = slots.find(|&slot| suits(slot) && leads_back(slot) && is_free(slot))?;
        Some(Self { site, slot, copied, view })
    }

    pub fn slot_bytes(&self) -> Vec<u8> {
        const LEA_R11: [u8; 7] = [0x4c, 0x8d, 0x1d, CONTINUATION as u8 - 7, 0, 0, 0];
        const MOV_RCX: [u8; 2] = [0x48, 0xb9];
        const JMP_RCX: [u8; 2] = [0xff, 0xe1];
        let copy = &self.view[NEXT..NEXT + self.copied];
        let back = jump(self.slot + CONTINUATION + self.copied, self.site + NEXT + self.copied)
            .expect("it was tried");
        [&LEA_R11[..], &MOV_RCX, &gateway::address().to_le_bytes(), &JMP_RCX, copy, &back].concat()
    }

    pub fn original(&self) -> [u8; LEN] {
        *self.view.first_chunk().expect("the view is longer")
    }

    pub fn patched(&self) -> [u8; LEN] {
        jump(self.site, self.slot).expect("it was tried")
    }

    /// The ways that the site looks as it goes `from` one form `to` the other. Every processor must have seen each before
    /// the next is written. Between two of them, either only first bytes of instructions change, or only bytes that
    /// come after a first byte which faults. So no thread can run a mixture.
    pub fn steps(&self, from: [u8; LEN], to: [u8; LEN]) -> [[u8; LEN]; 4] {
        let with = |mut bytes: [u8; LEN], first: u8, next: u8| {
            bytes[0] = first;
            bytes[NEXT] = next;
            bytes
        };
        let barrier = if self.copied == 0 { RET } else { HLT };
        [with(from, HLT, barrier), with(to, HLT, barrier), with(to, HLT, to[NEXT]), to]
    }
}

/// Runs `work` while this thread may read and write the pages that have protection key `key`.
///
/// # Safety
/// The kernel must have allocated that key.
pub unsafe fn with_key<T>(key: usize, work: impl FnOnce() -> T) -> T {
    let rights: u32;
    // SAFETY: a processor that has keys has these instructions.
    let set =
        |rights: u32| unsafe { asm!("wrpkru", in("eax") rights, in("ecx") 0, in("edx") 0, options(nostack)) };
    // SAFETY: as above.
    unsafe { asm!("rdpkru", out("eax") rights, in("ecx") 0, out("edx") _, options(nomem, nostack)) };
    set(rights & !(3 << (2 * key)));
    let result = work();
    set(rights);
    result
}
