//! Runs a program in classic BPF, as seccomp does.

use bytemuck::{Pod, Zeroable};
use libc::*;

/// `struct sock_filter`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Instruction {
    code: u16,
    if_true: u8,
    if_false: u8,
    constant: u32,
}

impl Instruction {
    pub(super) fn new(code: u32, constant: u32) -> Self {
        Self { code: code as u16, if_true: 0, if_false: 0, constant }
    }

    /// Compares with `constant`, and skips so many instructions.
    pub(super) fn branch(comparison: u32, constant: u32, if_true: u8, if_false: u8) -> Self {
        Self { if_true, if_false, ..Self::new(BPF_JMP | comparison | BPF_K, constant) }
    }
}

/// `struct seccomp_data`, in the words that a filter loads.
pub type Data = [u32; 16];

/// The kernel must have accepted the program, so it stays within its bounds, and ends.
pub fn run(program: &[Instruction], data: &Data) -> u32 {
    const CLASS: u32 = 0x07;
    const MODE: u32 = 0xe0;
    const OPERATION: u32 = 0xf0;
    const RET_A: u32 = 0x10;
    const TXA: u32 = 0x80;
    let mut accumulator = 0u32;
    let mut index = 0u32;
    let mut scratch = [0u32; BPF_MEMWORDS as usize];
    let mut next = 0;
    loop {
        let Instruction { code, if_true, if_false, constant } = program[next];
        let code = u32::from(code);
        next += 1;
        let operand = if code & BPF_X != 0 { index } else { constant };
        let loaded = || match code & MODE {
            BPF_ABS => data[constant as usize / size_of::<u32>()],
            BPF_MEM => scratch[constant as usize],
            BPF_LEN => size_of::<Data>() as u32,
            _ => constant,
        };
        match (code & CLASS, code & OPERATION) {
            (BPF_LD, _) => accumulator = loaded(),
            (BPF_LDX, _) => index = loaded(),
            (BPF_ST, _) => scratch[constant as usize] = accumulator,
            (BPF_STX, _) => scratch[constant as usize] = index,
            (BPF_ALU, BPF_DIV) if operand == 0 => return 0,
            (BPF_ALU, operation) => accumulator = compute(operation, accumulator, operand),
            (BPF_JMP, BPF_JA) => next += constant as usize,
            (BPF_JMP, comparison) => {
                next += usize::from(if holds(comparison, accumulator, operand) { if_true } else { if_false })
            }
            (BPF_RET, RET_A) => return accumulator,
            (BPF_RET, _) => return constant,
            (_, TXA) => accumulator = index,
            _ => index = accumulator,
        }
    }
}

fn compute(operation: u32, left: u32, right: u32) -> u32 {
    match operation {
        BPF_ADD => left.wrapping_add(right),
        BPF_SUB => left.wrapping_sub(right),
        BPF_MUL => left.wrapping_mul(right),
        BPF_DIV => left / right,
        BPF_OR => left | right,
        BPF_AND => left & right,
        BPF_XOR => left ^ right,
        BPF_LSH => left.wrapping_shl(right),
        BPF_RSH => left.wrapping_shr(right),
        _ => left.wrapping_neg(),
    }
}

fn holds(comparison: u32, left: u32, right: u32) -> bool {
    match comparison {
        BPF_JEQ => left == right,
        BPF_JGT => left > right,
        BPF_JGE => left >= right,
        _ => left & right != 0,
    }
}
