//! Slow versions of the C library's string functions, which call nothing.

use std::arch::global_asm;

global_asm!(
    ".globl pagetide_memmove, pagetide_memset, pagetide_memcmp, pagetide_strlen",
    ".hidden pagetide_memmove, pagetide_memset, pagetide_memcmp, pagetide_strlen",
    "pagetide_memmove: mov rax, rdi; mov rcx, rdx; mov r8, rdi; sub r8, rsi; cmp r8, rdx; jb 2f",
    "rep movsb; ret",
    "2: lea rdi, [rdi + rdx - 1]; lea rsi, [rsi + rdx - 1]; std; rep movsb; cld; ret",
    "pagetide_memset: mov r8, rdi; mov eax, esi; mov rcx, rdx; rep stosb; mov rax, r8; ret",
    "pagetide_memcmp: mov rcx, rdx; xor eax, eax; repe cmpsb; je 3f",
    "movzx eax, byte ptr [rdi - 1]; movzx ecx, byte ptr [rsi - 1]; sub eax, ecx",
    "3: ret",
    "pagetide_strlen: mov rax, -1",
    "4: inc rax; cmp byte ptr [rdi + rax], 0; jne 4b; ret",
);

unsafe extern "C" {
    pub fn pagetide_memmove();
    pub fn pagetide_memset();
    pub fn pagetide_memcmp();
    pub fn pagetide_strlen();
}
