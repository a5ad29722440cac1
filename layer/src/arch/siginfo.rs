//! What the kernel says of a signal.

use bytemuck::{Pod, Zeroable};

/// How seccomp names this processor's own kind of call.
pub const AUDIT_ARCH: u32 = 0xc000_003e;
const SYS_SECCOMP: i32 = 1;
const SEGV_PKUERR: i32 = 4;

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

    /// As a seccomp filter raises it, for a call whose instruction ends at `address`.
    pub fn from_filter(detail: i32, address: usize, number: i64) -> Self {
        let mut info = Self { signal: libc::SIGSYS, errno: detail, code: SYS_SECCOMP, ..Self::default() };
        info.fields[0] = address as u64;
        info.fields[1] = u64::from(number as u32) | u64::from(AUDIT_ARCH) << 32;
        info
    }

    pub fn is_from_filter(&self) -> bool {
        self.signal == libc::SIGSYS && self.code == SYS_SECCOMP
    }

    /// Of a fault for which a protection key is to blame.
    pub fn refused_key(&self) -> Option<usize> {
        (self.signal == libc::SIGSEGV && self.code == SEGV_PKUERR).then_some(self.fields[2] as u32 as usize)
    }

    /// Whether it is what an instruction raises that only the kernel may run.
    pub fn is_refused_instruction(&self) -> bool {
        self.signal == libc::SIGSEGV && self.code == libc::SI_KERNEL
    }

    /// Whether `kill` has sent it, so that any thread may take it.
    pub fn is_for_process(&self) -> bool {
        self.code == libc::SI_USER
    }

    /// Of a `SIGSYS`. A 32-bit call, as by `int 0x80`, has other numbers and structures.
    pub fn is_native_call(&self) -> bool {
        (self.fields[1] >> 32) as u32 == AUDIT_ARCH
    }

    /// Of a `SIGCHLD`: the child's id and its status.
    pub fn child(&self) -> (usize, i32) {
        (self.fields[0] as u32 as usize, self.fields[1] as i32)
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
