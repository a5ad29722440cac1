//! What is behind a descriptor.

use std::time::Duration;

use bytemuck::Pod;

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

/// Which file a descriptor names. Another thread may close it between two calls, and open another in its place.
pub fn file_identity(fd: usize) -> Option<(u64, u64)> {
    file_status(fd).map(|status| (status.st_dev, status.st_ino))
}

/// Whether it is open, and without `O_NONBLOCK`.
pub fn is_blocking(fd: usize) -> bool {
    // SAFETY: the call takes no pointers.
    let status = unsafe { call!(SYS_fcntl, fd, libc::F_GETFL).make() };
    status.is_ok_and(|status| status as i32 & libc::O_NONBLOCK == 0)
}

/// The answer to an `ioctl` that only writes a `T`.
fn ask<T: Pod>(fd: usize, request: libc::Ioctl) -> Option<T> {
    let mut value = T::zeroed();
    // SAFETY: the kernel writes the local.
    unsafe { call!(SYS_ioctl, fd, request, &raw mut value).make() }.ok()?;
    Some(value)
}

/// How much a pipe or a socket has to be read, as far as it says.
pub fn queued_bytes(fd: usize) -> usize {
    ask::<u32>(fd, libc::FIONREAD).unwrap_or(0) as usize
}

/// Whether a character device is a terminal with the ordinary line discipline, which has no records of its own.
pub fn is_terminal(fd: usize) -> bool {
    const N_TTY: i32 = 0;
    ask(fd, libc::TIOCGETD) == Some(N_TTY)
}

/// After how long a read of a terminal gives up, if it does.
pub fn terminal_timeout(fd: usize) -> Option<Duration> {
    file_kind(fd).filter(|&(kind, _)| kind == libc::S_IFCHR)?;
    // The kernel's `struct termios`: four sets of flags, a byte for the discipline, and the control characters.
    let settings: [u32; 9] = ask(fd, libc::TCGETS)?;
    let characters = &bytemuck::bytes_of(&settings)[17..];
    let gives_up = settings[3] & libc::ICANON == 0 && characters[libc::VMIN] == 0;
    gives_up.then(|| Duration::from_millis(100) * characters[libc::VTIME].into())
}

/// An option at the level `SOL_SOCKET`.
pub fn socket_option<T: Pod>(fd: usize, name: i32) -> Option<T> {
    let mut value = T::zeroed();
    let mut len = size_of::<T>() as u32;
    let get = call!(SYS_getsockopt, fd, libc::SOL_SOCKET, name, &raw mut value, &raw mut len);
    // SAFETY: the kernel writes the locals.
    unsafe { get.make() }.ok()?;
    Some(value)
}

/// After how long a call that `receives` on a socket, or sends, gives up, if it does.
pub fn socket_timeout(fd: usize, receives: bool) -> Option<Duration> {
    let name = if receives { libc::SO_RCVTIMEO } else { libc::SO_SNDTIMEO };
    let [seconds, microseconds]: [u64; 2] = socket_option(fd, name)?;
    Some(Duration::from_secs(seconds) + Duration::from_micros(microseconds)).filter(|time| !time.is_zero())
}
