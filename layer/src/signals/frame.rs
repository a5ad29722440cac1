//! The kernel's signal frame on x86-64.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use crate::kernel::{Call, error};

const SS_AUTODISARM: u32 = 1 << 31;
/// Code may keep data this far below its stack pointer.
pub const RED_ZONE: usize = 128;

/// `siginfo_t`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Info {
    pub signal: i32,
    pub errno: i32,
    pub code: i32,
    padding: i32,
    /// The kernel keeps only the first four.
    pub fields: [u64; 14],
}

impl Info {
    pub fn from_kernel(signal: i32) -> Self {
        Self { signal, code: libc::SI_KERNEL, ..Self::default() }
    }

    /// As `tgkill` makes it.
    pub fn from_this_process(signal: i32, user: usize) -> Self {
        let mut info = Self { signal, code: libc::SI_TKILL, ..Self::default() };
        info.fields[0] = u64::from(std::process::id()) | (user as u64) << 32;
        info
    }

    /// Whether `kill` has sent it, so that any thread may take it.
    pub fn is_for_process(&self) -> bool {
        self.code == libc::SI_USER
    }

    /// Of a `SIGSYS`.
    pub fn architecture(&self) -> u32 {
        (self.fields[1] >> 32) as u32
    }

    /// Of a fault.
    pub fn address(&self) -> usize {
        self.fields[0] as usize
    }

    /// Whether an instruction has failed.
    pub fn is_fault(&self) -> bool {
        self.code > 0 && [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE].contains(&self.signal)
    }

    /// Whether it can be neither blocked nor ignored, provided that it is the kernel that has raised it.
    pub fn is_forced(&self) -> bool {
        self.is_fault() || self.code > 0 && self.signal == libc::SIGSYS
    }
}

/// `stack_t`. One without a size is disabled.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct AltStack {
    start: usize,
    flags: u32,
    padding: u32,
    size: usize,
}

impl AltStack {
    pub fn new(range: Range<usize>) -> Self {
        Self { start: range.start, size: range.len(), ..Self::default() }
    }

    pub fn range(&self) -> Range<usize> {
        self.start..self.start.wrapping_add(self.size)
    }

    pub fn disarms(&self) -> bool {
        self.flags & SS_AUTODISARM != 0
    }

    pub fn is_under(&self, pointer: usize) -> bool {
        !self.disarms() && self.range().contains(&pointer.wrapping_sub(1))
    }

    /// As `sigaltstack` shows it to a thread with this stack pointer.
    pub fn seen_from(mut self, pointer: usize) -> Self {
        let state = if self.size == 0 { libc::SS_DISABLE } else { self.is_under(pointer).into() };
        self.flags = self.flags & SS_AUTODISARM | state as u32;
        self
    }

    /// What `sigaltstack` makes of a request for `new`.
    pub fn replaced_by(&self, new: Self, pointer: usize) -> Result<Self, isize> {
        match (new.flags & !SS_AUTODISARM) as i32 {
            _ if self.is_under(pointer) => Err(error(libc::EPERM)),
            libc::SS_DISABLE => Ok(Self { flags: new.flags, ..Self::default() }),
            0 | libc::SS_ONSTACK if new.size < libc::MINSIGSTKSZ => Err(error(libc::ENOMEM)),
            0 | libc::SS_ONSTACK => Ok(Self { padding: 0, ..new }),
            _ => Err(error(libc::EINVAL)),
        }
    }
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
    pub rdi: usize,
    pub rsi: usize,
    rbp_and_rbx: [usize; 2],
    pub rdx: usize,
    pub rax: usize,
    pub rcx: usize,
    pub rsp: usize,
    pub rip: usize,
    pub flags: usize,
    segments: usize,
    /// Of a page fault.
    pub error_code: usize,
    cause: [usize; 3],
    /// The address of the floating-point registers. Without any, the kernel clears them.
    pub vectors: usize,
    reserved: [u64; 8],
    pub mask: u64,
}

/// What a handler finds at its stack pointer.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Frame {
    pub restorer: usize,
    pub context: Context,
    pub info: Info,
}

/// Where saved floating-point registers say how long they are.
pub const VECTORS_HEADER: usize = 464;

pub fn vectors_len([magic, len]: [u32; 2]) -> usize {
    if magic == 0x4650_5853 { len as usize } else { 512 }
}

impl Context {
    /// What `iretq` takes from the stack to go on here.
    pub fn interrupt_frame(&self) -> [usize; 5] {
        [self.rip, self.segments & 0xffff, self.flags, self.rsp, self.segments >> 48]
    }

    pub fn call(&self) -> Call {
        let args = [self.rdi, self.rsi, self.rdx, self.r10, self.r8, self.r9];
        Call { number: i64::from(self.rax as i32), args }
    }

    /// # Safety
    /// The context must be on one of the layer's stacks, with its floating-point registers.
    pub unsafe fn vector_bytes<'a>(&self) -> &'a mut [u8] {
        if self.vectors == 0 {
            return &mut [];
        }
        // SAFETY: the kernel has saved them there, and their length with them.
        unsafe {
            let len = vectors_len(((self.vectors + VECTORS_HEADER) as *const [u32; 2]).read());
            std::slice::from_raw_parts_mut(self.vectors as *mut u8, len)
        }
    }

    /// Copies it, with its floating-point registers, to just below `top`.
    ///
    /// # Safety
    /// As for `vector_bytes`. The memory below `top` must be ours to overwrite.
    pub unsafe fn copy_below(&self, top: usize) -> &'static mut Self {
        // SAFETY: the caller vouches for both places.
        unsafe {
            let bytes = self.vector_bytes();
            let vectors = (top - bytes.len()) & !63;
            (vectors as *mut u8).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            let copy = ((vectors - size_of::<Frame>()) & !15) as *mut Self;
            copy.write(Self { vectors: if bytes.is_empty() { 0 } else { vectors }, ..*self });
            &mut *copy
        }
    }
}
