//! A thread's registers, as a signal handler finds them.

use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};

use super::alt_stack::AltStack;
use super::{access, syscall};

/// Direction, trap and resume, which the kernel clears for a handler.
const FLAGS_CLEARED: usize = 0x400 | 0x100 | 0x1_0000;

/// The selectors of a 64-bit program's segments.
pub(super) const USER_CODE: usize = 0x33;
const USER_DATA: usize = 0x2b;

/// Where saved floating-point registers say how long they are.
pub(super) const VECTORS_HEADER: usize = 464;
/// `xsave` needs this.
pub(super) const VECTORS_ALIGNMENT: usize = 64;

/// The length of saved floating-point registers, by their header.
pub(super) fn vectors_len([magic, len]: [u32; 2]) -> usize {
    const FP_XSTATE_MAGIC1: u32 = 0x4650_5853;
    const FXSAVE_LEN: usize = 512;
    if magic == FP_XSTATE_MAGIC1 { len as usize } else { FXSAVE_LEN }
}

/// The kernel's `struct ucontext`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Context {
    kind: u64,
    link: u64,
    pub stack: AltStack,
    r8: usize,
    r9: usize,
    r10: usize,
    r11_to_r15: [usize; 5],
    rdi: usize,
    rsi: usize,
    rbp_and_rbx: [usize; 2],
    rdx: usize,
    rax: usize,
    rcx: usize,
    rsp: usize,
    rip: usize,
    flags: usize,
    segments: usize,
    /// Of a page fault.
    error_code: usize,
    cause: [usize; 3],
    /// The address of the floating-point registers. Without any, the kernel clears them.
    pub(super) vectors: usize,
    reserved: [u64; 8],
    pub mask: u64,
}

const _: () = assert!(offset_of!(Context, mask) == offset_of!(libc::ucontext_t, uc_sigmask));

/// Where in it the registers are. The first fourteen begin with `r8`.
pub(super) const FIRST_REGISTER: usize = offset_of!(Context, r8);
pub(super) const STACK_POINTER: usize = offset_of!(Context, rsp);
pub(super) const INSTRUCTION_POINTER: usize = offset_of!(Context, rip);
pub(super) const FLAGS: usize = offset_of!(Context, flags);

impl Context {
    /// That of a program's first instruction, with every other register clear.
    pub fn at_start(entry: usize, stack_pointer: usize) -> Self {
        Self { rip: entry, rsp: stack_pointer, segments: USER_DATA << 48 | USER_CODE, ..Self::zeroed() }
    }

    pub fn instruction_pointer(&self) -> usize {
        self.rip
    }

    pub fn set_instruction_pointer(&mut self, address: usize) {
        self.rip = address;
    }

    pub fn stack_pointer(&self) -> usize {
        self.rsp
    }

    pub fn set_stack_pointer(&mut self, address: usize) {
        self.rsp = address;
    }

    /// Of a page fault: the protection that the instruction needed.
    pub fn prot_needed(&self) -> i32 {
        pagetide::internals::right_needed(self.error_code)
    }

    /// The number and the arguments of the call that has trapped. From now on it does not count as swallowed.
    pub fn take_call(&mut self) -> (i64, [usize; 6]) {
        self.rcx = 0;
        (i64::from(self.rax as i32), [self.rdi, self.rsi, self.rdx, self.r10, self.r8, self.r9])
    }

    /// Whether the thread is just past a system call that nobody has taken. `syscall` leaves the address after it in
    /// `rcx`, and `take_call` clears that.
    pub fn has_swallowed_call(&self) -> bool {
        self.rcx == self.rip && access::read(self.site()) == Some(syscall::INSTRUCTION)
    }

    /// Whether the kernel had begun an interruptible call, and has put the thread back before it.
    pub fn has_rewound_call(&self) -> bool {
        syscall::detour(self.rip).is_some() && syscall::is_end_of_call(self.rcx)
    }

    /// Puts a thread that is just past a system call back before it.
    pub fn rewind_call(&mut self) {
        self.rip = self.site();
    }

    /// Where the system call begins that the thread is just past.
    pub fn site(&self) -> usize {
        self.rip.wrapping_sub(syscall::INSTRUCTION.len())
    }

    /// What a slot has told the gateway.
    pub(super) fn continuation(&self) -> usize {
        self.r11_to_r15[0]
    }

    /// Where the gateway is about to jump to.
    pub(super) fn jump_target(&self) -> usize {
        self.rcx
    }

    /// The general registers, in the order in which a tracer gets them.
    pub(super) fn for_tracer(&self) -> [usize; 15] {
        let [r11, r12, r13, r14, r15] = self.r11_to_r15;
        let [rbp, rbx] = self.rbp_and_rbx;
        [
            r15, r14, r13, r12, rbp, rbx, r11, self.r10, self.r9, self.r8, self.rax, self.rcx, self.rdx,
            self.rsi, self.rdi,
        ]
    }

    /// What a system call returns.
    pub fn return_value(&self) -> usize {
        self.rax
    }

    pub fn set_return_value(&mut self, value: usize) {
        self.rax = value;
    }

    /// Has the thread begin a signal handler with these arguments, and with clear floating-point registers.
    pub(super) fn call_handler(&mut self, handler: usize, arguments: [usize; 3]) {
        self.rip = handler;
        [self.rdi, self.rsi, self.rdx] = arguments;
        self.rax = 0;
        self.vectors = 0;
        self.flags &= !FLAGS_CLEARED;
    }

    /// What `iretq` takes from the stack to go on here.
    pub(super) fn interrupt_frame(&self) -> [usize; 5] {
        [self.rip, self.segments & 0xffff, self.flags, self.rsp, self.segments >> 48]
    }

    /// # Safety
    /// The floating-point registers must be on one of the layer's stacks, as the kernel has saved them.
    pub(super) unsafe fn vector_bytes<'a>(&self) -> &'a mut [u8] {
        if self.vectors == 0 {
            return &mut [];
        }
        // SAFETY: the kernel has saved them there, and their length with them.
        unsafe {
            let len = vectors_len(((self.vectors + VECTORS_HEADER) as *const [u32; 2]).read());
            std::slice::from_raw_parts_mut(self.vectors as *mut u8, len)
        }
    }
}
