//! The instructions of a patch.
//!
//! A site is a `syscall` that has trapped, so it and the next instruction are known to begin where they seem to. Five
//! bytes become a jump to a *slot*, which goes to the [gateway](super::gateway) and has a copy of the instruction that
//! the jump has displaced. The thread comes back to the slot's *continuation*. There are three forms:
//!
//! - The jump covers the `syscall` and the start of the next instruction. A thread may come to that at any time: it was
//!   descheduled there, or a handler returns or a branch leads there. So the slot is placed where the jump's third byte
//!   is an instruction that faults, and the fault sends the thread to the continuation.
//! - The next is a `ret`. The jump's third byte is that too, and it ends in the padding that follows.
//! - The jump takes the place of the instruction before. The `syscall` stays, and traps whoever comes straight to it.

use std::arch::asm;
use std::ops::Range;

use super::gateway;
use super::instructions::{is_padding, last_of, movable_len};
use super::syscall::INSTRUCTION;

const LEN: usize = 5;
/// Where the next instruction begins.
pub const NEXT: usize = INSTRUCTION.len();
/// How many bytes before a site and from it on [`Plan::new`] looks at.
const BEHIND: usize = 96;
const AHEAD: usize = 32;
pub const SLOT: usize = 32;
/// An area of this size has a place for the slot of any site within reach.
pub const AREA: usize = 64 << 10;

/// What the C libraries put before the place where a restartable sequence starts over.
pub const RSEQ_SIGNATURE: u32 = 0x5305_3053;

const HLT: u8 = 0xf4;
const RET: u8 = 0xc3;
const JMP: u8 = 0xe9;
/// `hlt`, `cli` and `sti`, which only the kernel may run.
const FAULTING: [u8; 3] = [HLT, 0xfa, 0xfb];
/// The instructions with which a slot goes to the gateway.
const ENTRY: usize = 19;
const LONGEST_COPY: usize = SLOT - ENTRY - LEN;

pub type View = [u8; BEHIND + AHEAD];

pub fn view_of(site: usize) -> Range<usize> {
    site - BEHIND..site + AHEAD
}

/// What a patch at `site` may change.
pub fn reach_of(site: usize) -> Range<usize> {
    site - LONGEST_COPY..site + LEN
}

fn jump(from: usize, to: usize) -> Option<[u8; LEN]> {
    let distance = i32::try_from(to.wrapping_sub(from + LEN) as isize).ok()?.to_le_bytes();
    Some([JMP, distance[0], distance[1], distance[2], distance[3]])
}

/// A patch for one site.
#[derive(PartialEq)]
pub struct Plan {
    pub site: usize,
    pub slot: usize,
    /// The lengths of the instructions that the slot has copies of. At least one is zero.
    before: usize,
    after: usize,
    /// The code from the jump's place on.
    original: [u8; NEXT + LONGEST_COPY],
}

impl Plan {
    /// For a `site`, and a slot in `area` that `is_free`.
    pub fn new(
        site: usize,
        view: &View,
        area: &Range<usize>,
        is_free: impl Fn(usize) -> bool,
    ) -> Option<Self> {
        let next = view[BEHIND..].strip_prefix(&INSTRUCTION)?;
        let movable = |code, least| movable_len(code).filter(|len| (least..=LONGEST_COPY).contains(len));
        let place = |before: usize, after: usize, suits: &dyn Fn(u8) -> bool| {
            let original = *view[BEHIND - before..].first_chunk()?;
            let mut plans =
                area.clone().step_by(SLOT).map(|slot| Self { site, slot, before, after, original });
            plans.find(|plan| {
                let is_reached = jump(plan.start(), plan.slot).is_some_and(|bytes| suits(bytes[NEXT]));
                is_reached && plan.jump_back().is_some() && is_free(plan.slot)
            })
        };
        let over_next = || place(0, movable(next, LEN - NEXT)?, &|byte| FAULTING.contains(&byte));
        let into_padding = || {
            (next[0] == RET && is_padding(site + NEXT + 1, &next[1..]))
                .then(|| place(0, 0, &|byte| byte == RET))?
        };
        let over_last = || {
            let last = last_of(&view[..BEHIND])?;
            place(movable(last, LEN).filter(|&len| len == last.len())?, 0, &|_| true)
        };
        over_next().or_else(into_padding).or_else(over_last)
    }

    /// Where the jump is.
    pub fn start(&self) -> usize {
        self.site - self.before
    }

    /// Where a thread goes that is to run the instruction after the site, if the jump has displaced that.
    pub fn bypass(&self) -> Option<usize> {
        (self.after > 0).then_some(self.slot + ENTRY)
    }

    /// Where in the program a thread is that is at `address` in the slot.
    pub fn locate(&self, address: usize) -> usize {
        match (address - self.slot).checked_sub(self.before) {
            None => self.start(),
            Some(..ENTRY) => self.site,
            Some(offset) => self.site + NEXT + offset - ENTRY,
        }
    }

    fn jump_back(&self) -> Option<[u8; LEN]> {
        jump(self.slot + self.before + ENTRY + self.after, self.site + NEXT + self.after)
    }

    pub fn slot_bytes(&self) -> Vec<u8> {
        // It points at the continuation.
        const LEA_R11: [u8; 7] = [0x4c, 0x8d, 0x1d, ENTRY as u8 - 7, 0, 0, 0];
        const MOV_RCX: [u8; 2] = [0x48, 0xb9];
        const JMP_RCX: [u8; 2] = [0xff, 0xe1];
        let far = [&MOV_RCX[..], &gateway::address().to_le_bytes(), &JMP_RCX].concat();
        let near = jump(self.slot + self.before + LEA_R11.len(), gateway::address());
        let mut entry = [&LEA_R11[..], near.as_ref().map_or(&far[..], |near| near)].concat();
        entry.resize(ENTRY, HLT);
        let back = self.jump_back().expect("it was tried");
        [&self.original[..self.before], &entry, &self.original[NEXT..NEXT + self.after], &back].concat()
    }

    /// The ways that the code looks as the jump goes in, or comes out. Every processor must have seen each before the
    /// next is written. Between two of them, either only first bytes of instructions change, or only bytes that come
    /// after a first byte which faults. So no thread can run a mixture.
    pub fn steps(&self, goes_in: bool) -> [[u8; LEN]; 4] {
        let original = *self.original.first_chunk().expect("it is longer");
        let patched = jump(self.start(), self.slot).expect("it was tried");
        let (from, to) = if goes_in { (original, patched) } else { (patched, original) };
        let barred = |mut bytes: [u8; LEN], bars_next: bool| {
            bytes[0] = HLT;
            if bars_next && self.after > 0 {
                bytes[NEXT] = HLT;
            }
            bytes
        };
        [barred(from, true), barred(to, true), barred(to, false), to]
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
