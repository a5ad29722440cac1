//! A thread's registers, as a tracer finds them.

use bytemuck::{Pod, Zeroable};

use super::context::{Context, USER_CODE};

/// The set `NT_PRSTATUS`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Registers {
    general: [usize; 15],
    call_number: usize,
    rip: usize,
    cs: usize,
    flags: usize,
    rsp: usize,
    segments: [usize; 7],
}

const _: () = assert!(size_of::<Registers>() == size_of::<libc::user_regs_struct>());

impl Registers {
    /// Whether the thread runs the instructions that the layer is made of.
    pub fn are_native(&self) -> bool {
        self.cs == USER_CODE
    }

    /// The instruction pointer and the stack pointer.
    pub fn place(&self) -> (usize, usize) {
        (self.rip, self.rsp)
    }

    pub fn with_those_of(self, context: &Context) -> Self {
        let rip = context.instruction_pointer();
        Self { general: context.for_tracer(), rip, rsp: context.stack_pointer(), ..self }
    }

    pub fn set_place(&mut self, instruction: usize, stack: usize) {
        self.rip = instruction;
        self.rsp = stack;
    }
}
