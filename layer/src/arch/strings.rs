//! The C library's string functions, which the compiler calls from anywhere.
//!
//! They use no register wider than SSE's, so a [cheap call](super::gateway) has only those to save.

use std::arch::global_asm;

global_asm!(
    ".globl memcpy, memmove, memset, memcmp, bcmp, memchr, strlen",
    ".hidden memcpy, memmove, memset, memcmp, bcmp, memchr, strlen",
    // Up to 32 bytes are loaded, as two parts that may overlap, before any is stored.
    "memcpy: memmove: mov rax, rdi; cmp rdx, 16; jae 3f; cmp edx, 8; jae 2f; cmp edx, 4; jae 21f",
    "test edx, edx; jz 22f",
    "movzx ecx, byte ptr [rsi]; movzx r8d, byte ptr [rsi + rdx - 1]; mov r9d, edx; shr r9d, 1",
    "movzx esi, byte ptr [rsi + r9]; mov [rdi], cl; mov [rdi + r9], sil; mov [rdi + rdx - 1], r8b",
    "22: ret",
    "21: mov ecx, [rsi]; mov esi, [rsi + rdx - 4]; mov [rdi], ecx; mov [rdi + rdx - 4], esi; ret",
    "2: mov rcx, [rsi]; mov rsi, [rsi + rdx - 8]; mov [rdi], rcx; mov [rdi + rdx - 8], rsi; ret",
    // Longer ones keep both ends in registers, and move what is between away from the side that overlaps.
    "3: movups xmm0, [rsi]; movups xmm1, [rsi + rdx - 16]; cmp rdx, 32; jbe 5f",
    "mov rcx, rdi; sub rcx, rsi; cmp rcx, rdx; jb 4f",
    // Many processors take longer to start `rep movsb` than to copy a page without it.
    "neg rcx; cmp rcx, rdx; jb 31f; cmp rdx, 16384; jb 31f",
    "mov rcx, rdx; rep movsb; ret",
    "31: mov ecx, 16; lea r8, [rdx - 16]",
    "33: lea r9, [rcx + 64]; cmp r9, r8; jae 32f",
    "movups xmm2, [rsi + rcx]; movups xmm3, [rsi + rcx + 16]; movups xmm4, [rsi + rcx + 32]",
    "movups xmm5, [rsi + rcx + 48]; movups [rdi + rcx], xmm2; movups [rdi + rcx + 16], xmm3",
    "movups [rdi + rcx + 32], xmm4; movups [rdi + rcx + 48], xmm5; mov rcx, r9; jmp 33b",
    "32: movups xmm2, [rsi + rcx]; movups [rdi + rcx], xmm2; add rcx, 16; cmp rcx, r8; jb 32b; jmp 5f",
    "4: lea rcx, [rdx - 32]",
    "41: movups xmm2, [rsi + rcx]; movups [rdi + rcx], xmm2; sub rcx, 16; ja 41b",
    "5: movups [rdi], xmm0; movups [rdi + rdx - 16], xmm1; ret",
    //
    "memset: mov rax, rdi; cmp rdx, 32; jae 91f",
    "9: sub rdx, 1; jb 93f; mov [rdi + rdx], sil; jmp 9b",
    "91: movzx esi, sil; imul esi, esi, 0x01010101; movd xmm0, esi; pshufd xmm0, xmm0, 0",
    "lea rcx, [rdi + rdx - 32]",
    "92: movups [rdi], xmm0; movups [rdi + 16], xmm0; add rdi, 32; cmp rdi, rcx; jb 92b",
    "movups [rcx], xmm0; movups [rcx + 16], xmm0",
    "93: ret",
    //
    "memcmp: bcmp: xor ecx, ecx",
    "6: lea r8, [rcx + 16]; cmp r8, rdx; ja 61f",
    "movups xmm0, [rdi + rcx]; movups xmm1, [rsi + rcx]; pcmpeqb xmm0, xmm1; pmovmskb eax, xmm0",
    "inc ax; jnz 61f; mov rcx, r8; jmp 6b",
    "61: xor eax, eax; cmp rcx, rdx; je 62f",
    "movzx eax, byte ptr [rdi + rcx]; movzx r8d, byte ptr [rsi + rcx]; inc rcx; sub eax, r8d; jz 61b",
    "62: ret",
    //
    "memchr: mov rax, rdi; add rdx, rdi",
    "7: cmp rax, rdx; je 71f; cmp [rax], sil; je 72f; inc rax; jmp 7b",
    "71: xor eax, eax",
    "72: ret",
    //
    "strlen: mov rax, -1",
    "8: inc rax; cmp byte ptr [rdi + rax], 0; jne 8b; ret",
);
