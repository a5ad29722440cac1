//! Reads and writes the program's memory as a system call would: a bad address is `EFAULT`, not a crash.
//!
//! Any of these may wait for the pager, so the caller must hold no lock.

use std::ops::Range;

use bytemuck::Pod;

use super::syscall::error;
use crate::arch::{PAGE, access};

pub const FAULT: isize = error(libc::EFAULT);

pub fn read_into<T: Pod>(address: usize, values: &mut [T]) -> Result<(), isize> {
    access::read_into(address, values).ok_or(FAULT)
}

pub fn read<T: Pod>(address: usize) -> Result<T, isize> {
    access::read(address).ok_or(FAULT)
}

pub fn read_list<T: Pod>(address: usize, count: usize) -> Result<Vec<T>, isize> {
    let mut values = vec![T::zeroed(); count];
    read_into(address, &mut values).map(|()| values)
}

/// `None` for a null pointer.
pub fn read_optional<T: Pod>(address: usize) -> Result<Option<T>, isize> {
    if address == 0 { Ok(None) } else { read(address).map(Some) }
}

/// # Safety
/// The program must have asked for a write to `address`.
pub unsafe fn write<T: Pod>(address: usize, values: &[T]) -> Result<(), isize> {
    // SAFETY: the caller vouches for the place.
    unsafe { access::write(address, values) }.ok_or(FAULT)
}

/// The length of a C string with its end, or of as much as can be read of it.
pub fn string_len(address: usize) -> usize {
    let mut len = 0;
    while let Ok(bytes) = read::<[u8; 64]>((address + len) & !63) {
        let rest = &bytes[(address + len) % 64..];
        if let Some(end) = rest.iter().position(|&byte| byte == 0) {
            return len + end + 1;
        }
        len += rest.len();
    }
    len
}

/// A C string, without its end.
pub fn read_string(address: usize) -> Option<Vec<u8>> {
    read_list(address, string_len(address).checked_sub(1)?).ok()
}

/// Has the pages of `range` mapped, and writable if `writes` is set and the program lets them be.
pub fn touch(range: Range<usize>, mut writes: bool) {
    for page in (range.start / PAGE * PAGE..range.end).step_by(PAGE) {
        writes = writes && access::touch_writable(page);
        if !writes && !access::touch(page) {
            return;
        }
    }
}
