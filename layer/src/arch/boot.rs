//! How the layer comes to run in a process that has no loader to do that for it.
//!
//! The injector copies the *stub* into a new program, and puts a [`Manifest`] on its stack. The stub maps the layer,
//! which relocates itself. So does the layer that the kernel has mapped as a program.

use std::arch::global_asm;
use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};

/// The first bytes of an ELF file for this processor, and where it names that.
const IDENTITY: &[u8] = b"\x7fELF\x02\x01";
const MACHINE: usize = offset_of!(libc::Elf64_Ehdr, e_machine);

/// Whether a file that begins with `head` is a program that the layer can run in.
pub fn is_native(head: &[u8]) -> bool {
    head.starts_with(IDENTITY) && head.get(MACHINE..MACHINE + 2) == Some(&libc::EM_X86_64.to_le_bytes())
}

/// Whether that program is sure to have no loader. It would name one before its first segment.
pub fn is_static(head: &[u8]) -> bool {
    let field = head.get(offset_of!(libc::Elf64_Ehdr, e_phoff)..).and_then(<[u8]>::first_chunk);
    let headers = field.and_then(|&offset| head.get(usize::from_le_bytes(offset)..)).unwrap_or_default();
    let mut kinds = headers
        .chunks(size_of::<libc::Elf64_Phdr>())
        .filter_map(<[u8]>::first_chunk)
        .map(|&kind| u32::from_le_bytes(kind));
    is_native(head)
        && kinds.find(|kind| [libc::PT_INTERP, libc::PT_LOAD].contains(kind)) == Some(libc::PT_LOAD)
}

/// One `mmap` of the layer's file. Its address is counted from the layer's first.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Segment {
    pub address: usize,
    pub len: usize,
    pub prot: usize,
    pub offset: usize,
}

/// What the stub needs. The name of the layer's file follows it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Manifest {
    /// Where the program would have begun, and with what stack pointer.
    pub entry: usize,
    pub stack_pointer: usize,
    /// The injector's process id.
    pub injector: usize,
    /// The bytes that the layer spans.
    pub len: usize,
    /// What [`injected_offset`] says.
    pub begin: usize,
    /// The zeroed variables that share a page with the file's bytes.
    pub zeroed_address: usize,
    pub zeroed_len: usize,
    /// One without a length ends the list.
    pub segments: [Segment; 8],
}

// The stack pointer is the manifest's address. If a call fails, the program starts as if we had never been there.
global_asm!(
    ".globl pagetide_stub, pagetide_stub_ends",
    ".hidden pagetide_stub, pagetide_stub_ends",
    "pagetide_stub:",
    "lea rdi, [rsp + {size}]; mov esi, {open_flags}; mov eax, {open}; syscall; mov r12, rax",
    "xor edi, edi; mov rsi, [rsp + {len}]; mov edx, {read_write}; mov r10d, {anonymous}; or r8, -1; xor r9d, r9d",
    "mov eax, {mmap}; syscall; mov rbx, rax; lea rbp, [rsp + {segments}]",
    "2: test rax, rax; js 3f; mov rsi, [rbp + 8]; test rsi, rsi; jz 4f",
    "mov rdi, [rbp]; add rdi, rbx; mov rdx, [rbp + 16]; mov r10d, {fixed}; mov r8, r12; mov r9, [rbp + 24]",
    "mov eax, {mmap}; syscall; add rbp, 32; jmp 2b",
    "3: mov rdi, rbx; mov rsi, [rsp + {len}]; mov eax, {munmap}; syscall; xor ebx, ebx",
    "4: mov rdi, r12; mov eax, {close}; syscall",
    "test rbx, rbx; jz 5f; mov rax, [rsp + {begin}]; add rax, rbx; jmp rax",
    "5: mov rax, [rsp + {entry}]; mov rsp, [rsp + {stack_pointer}]; xor edx, edx; xor ebp, ebp; jmp rax",
    "pagetide_stub_ends:",
    size = const size_of::<Manifest>(),
    entry = const offset_of!(Manifest, entry),
    stack_pointer = const offset_of!(Manifest, stack_pointer),
    len = const offset_of!(Manifest, len),
    begin = const offset_of!(Manifest, begin),
    segments = const offset_of!(Manifest, segments),
    open = const libc::SYS_open,
    close = const libc::SYS_close,
    mmap = const libc::SYS_mmap,
    munmap = const libc::SYS_munmap,
    open_flags = const libc::O_RDONLY | libc::O_CLOEXEC,
    read_write = const libc::PROT_READ | libc::PROT_WRITE,
    anonymous = const libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    fixed = const libc::MAP_PRIVATE | libc::MAP_FIXED,
);

// Both ways in call a function of `entry` with the stack pointer. No compiled code can run before the relocations are
// done. Only relative ones matter: the layer imports nothing, and has its own `__tls_get_addr`.
global_asm!(
    ".globl pagetide_injected, pagetide_launched",
    ".hidden pagetide_injected, pagetide_launched",
    "pagetide_injected:",
    "mov rdi, [rsp + {zeroed_address}]; add rdi, rbx; mov rcx, [rsp + {zeroed_len}]; xor eax, eax; rep stosb",
    "lea r12, [rip + pagetide_begin_injected]; jmp 2f",
    "pagetide_launched:",
    "lea r12, [rip + pagetide_begin_launched]",
    "2: lea rbx, [rip + __ehdr_start]; lea rax, [rip + _DYNAMIC]",
    "3: mov rcx, [rax]; cmp rcx, {DT_RELA}; cmove rsi, [rax + 8]; cmp rcx, {DT_RELASZ}; cmove rdx, [rax + 8]",
    "add rax, 16; test rcx, rcx; jnz 3b",
    "add rsi, rbx; add rdx, rsi",
    "4: cmp dword ptr [rsi + 8], {R_X86_64_RELATIVE}; jne 5f",
    "mov rax, [rsi + 16]; add rax, rbx; mov rcx, [rsi]; mov [rbx + rcx], rax",
    "5: add rsi, 24; cmp rsi, rdx; jb 4b",
    "mov rdi, rsp; xor ebp, ebp; and rsp, -16; call r12",
    zeroed_address = const offset_of!(Manifest, zeroed_address),
    zeroed_len = const offset_of!(Manifest, zeroed_len),
    DT_RELA = const 7,
    DT_RELASZ = const 8,
    R_X86_64_RELATIVE = const 8,
);

unsafe extern "C" {
    safe static pagetide_stub: u8;
    safe static pagetide_stub_ends: u8;
    safe static pagetide_injected: u8;
    safe static __ehdr_start: u8;
}

/// It runs at any address.
pub fn stub() -> &'static [u8] {
    let start = &raw const pagetide_stub;
    // SAFETY: the two labels enclose its instructions.
    unsafe { std::slice::from_raw_parts(start, &raw const pagetide_stub_ends as usize - start as usize) }
}

/// Where in the layer the stub goes on.
pub fn injected_offset() -> usize {
    &raw const pagetide_injected as usize - &raw const __ehdr_start as usize
}
