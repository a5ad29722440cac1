//! The instructions with which the layer reaches the program's memory. A fault in one is a failure, not a crash.

use std::arch::global_asm;

use bytemuck::Pod;

// Each returns true. A fault among them goes on at the last label.
global_asm!(
    ".globl pagetide_copy, pagetide_touch, pagetide_touch_writable, pagetide_refused",
    ".hidden pagetide_copy, pagetide_touch, pagetide_touch_writable, pagetide_refused",
    "pagetide_copy: mov rcx, rdx; rep movsb; mov eax, 1; ret",
    "pagetide_touch: mov al, [rdi]; mov eax, 1; ret",
    "pagetide_touch_writable: lock or byte ptr [rdi], 0; mov eax, 1; ret",
    "pagetide_refused: xor eax, eax; ret",
);

unsafe extern "C" {
    fn pagetide_copy(to: usize, from: usize, len: usize) -> bool;
    safe fn pagetide_touch(address: usize) -> bool;
    safe fn pagetide_touch_writable(address: usize) -> bool;
    safe fn pagetide_refused();
}

/// Where a thread goes on that has faulted at the instruction at `address`, if that may fault.
pub fn recovery(address: usize) -> Option<usize> {
    let refused = pagetide_refused as *const () as usize;
    (pagetide_copy as *const () as usize..refused).contains(&address).then_some(refused)
}

pub fn read_into<T: Pod>(address: usize, values: &mut [T]) -> Option<()> {
    // SAFETY: only `values` is written to, and any bytes will do there.
    unsafe { pagetide_copy(values.as_mut_ptr() as usize, address, size_of_val(values)) }.then_some(())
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
    unsafe { pagetide_copy(address, values.as_ptr() as usize, size_of_val(values)) }.then_some(())
}

/// Whether the byte can be read.
pub fn touch(address: usize) -> bool {
    pagetide_touch(address)
}

/// Whether the byte can be written. It stays as it is, whatever other threads do to it meanwhile.
pub fn touch_writable(address: usize) -> bool {
    pagetide_touch_writable(address)
}
