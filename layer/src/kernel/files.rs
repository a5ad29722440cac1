//! What is behind a descriptor.

use super::syscall::call;

pub fn file_status(fd: usize) -> Option<libc::stat> {
    // SAFETY: the structure is plain integers, which the call fills in.
    unsafe {
        let mut status = std::mem::zeroed::<libc::stat>();
        call!(SYS_fstat, fd, &raw mut status).make().ok()?;
        Some(status)
    }
}

/// The file type bits of a descriptor, and its device number.
pub fn file_kind(fd: usize) -> Option<(u32, u64)> {
    file_status(fd).map(|status| (status.st_mode & libc::S_IFMT, status.st_rdev))
}
