//! The instructions with which the layer reaches the program's memory. A fault in one is a failure, not a crash.

use std::arch::{asm, global_asm};

use bytemuck::Pod;

// Each returns true. A fault among them goes on at the last label.
global_asm!(
    ".globl pagetide_copy, pagetide_touch, pagetide_touch_writable, pagetide_refused",
    ".hidden pagetide_copy, pagetide_touch, pagetide_touch_writable, pagetide_refused",
    // The string instruction is slow to start, so a few whole words go without it.
    "pagetide_copy: mov rcx, rdx; test rdx, ~0x38; jnz 3f",
    "2: sub ecx, 8; jc 4f; mov rax, [rsi + rcx]; mov [rdi + rcx], rax; jmp 2b",
    "3: rep movsb",
    "4: mov eax, 1; ret",
    "pagetide_touch: mov al, [rdi]; mov eax, 1; ret",
    "pagetide_touch_writable: lock or byte ptr [rdi], 0; mov eax, 1; ret",
    "pagetide_refused: xor eax, eax; ret",
);

unsafe extern "C" {
    safe fn pagetide_copy();
    safe fn pagetide_touch(address: usize) -> bool;
    safe fn pagetide_touch_writable(address: usize) -> bool;
    safe fn pagetide_refused();
}

/// Where a thread goes on that has faulted at the instruction at `address`, if that may fault.
pub fn recovery(address: usize) -> Option<usize> {
    let refused = pagetide_refused as *const () as usize;
    (pagetide_copy as *const () as usize..refused).contains(&address).then_some(refused)
}

/// The compiler would call it through a table.
#[inline]
unsafe fn copy(to: usize, from: usize, len: usize) -> bool {
    let is_done: usize;
    // SAFETY: the caller vouches for the place, and the routine changes only these registers.
    unsafe {
        asm!(
            "call pagetide_copy",
            inout("rdi") to => _, inout("rsi") from => _, inout("rdx") len => _,
            out("rcx") _, out("rax") is_done,
        );
    }
    is_done != 0
}

pub fn read_into<T: Pod>(address: usize, values: &mut [T]) -> Option<()> {
    // SAFETY: only `values` is written to, and any bytes will do there.
    unsafe { copy(values.as_mut_ptr() as usize, address, size_of_val(values)) }.then_some(())
}

pub fn read<T: Pod>(address: usize) -> Option<T> {
    let mut value = [T::zeroed()];
    read_into(address, &mut value)?;
    Some(value[0])
}

/// # Safety
/// The program must have asked for a write to `address`.
pub unsafe fn write<T: Pod>(address: usize, values: &[T]) -> Option<()> {
    // SAFETY: the caller vouches for the place.
    unsafe { copy(address, values.as_ptr() as usize, size_of_val(values)) }.then_some(())
}

/// Whether the byte can be read.
pub fn touch(address: usize) -> bool {
    pagetide_touch(address)
}

/// Whether the byte can be written. It stays as it is, whatever other threads do to it meanwhile.
pub fn touch_writable(address: usize) -> bool {
    pagetide_touch_writable(address)
}
