//! What [`bounce_io!`](crate::bounce_io) expands to. Not API: any release may change it.
//!
//! The kernel does not wait for an ordinary user's absent pages, and on older kernels the pager
//! cannot tell that direct I/O is under way. So the kernel gets a copy.

mod buffer;
mod socket;
mod splice;
mod stand_in;
mod transfer;

pub use buffer::PIECE;
pub use libc::{iovec, mmsghdr, msghdr, timespec};
pub use splice::splice;
pub use stand_in::Hidden;
pub use transfer::{Request, Way};

/// The file position after `done` bytes. A negative one means the current position, or is an error.
#[inline]
pub fn advanced(position: i64, done: usize) -> i64 {
    if position < 0 { position } else { position.saturating_add(done as i64) }
}

/// Lets an ordinary user pass the memory of an [`Allocator`](crate::Allocator) to `read` and `write`.
///
/// Put it once in a program, outside any function. It defines the C library's `read` and `write`, their
/// positioned, vector and socket forms, `vmsplice` and `getrandom` anew, so that paged buffers of any size
/// are copied through ordinary memory, 1 MiB at a time. Other buffers go straight to the C library.
/// The program must link glibc dynamically, as it does by default.
///
/// ```standalone_crate
/// #[global_allocator]
/// static ALLOCATOR: pagetide::Allocator = pagetide::Allocator::new(16 << 20);
/// pagetide::bounce_io!();
///
/// fn main() -> std::io::Result<()> {
///     let file = tempfile::NamedTempFile::new()?;
///     std::fs::write(&file, vec![7; 32 << 20])?;
///     assert_eq!(std::fs::read(&file)?.len(), 32 << 20);
///     Ok(())
/// }
/// ```
#[macro_export]
macro_rules! bounce_io {
    () => {
        const _: () = {
            use ::std::ffi::c_void;

            use $crate::bounce::Way::{In, Out};
            use $crate::bounce::{Request, advanced, iovec, mmsghdr, msghdr, splice, timespec};

            type Bytes = *mut c_void;

            $crate::__stand_in! { next;
                fn read(fd: i32, at: Bytes, len: usize) -> isize {
                    Request::new(fd, In).plain(at, len, |at, len, _| next(fd, at, len))
                }
                fn write(fd: i32, at: Bytes, len: usize) -> isize {
                    Request::new(fd, Out).plain(at, len, |at, len, _| next(fd, at, len))
                }
                fn pread | pread64(fd: i32, at: Bytes, len: usize, from: i64) -> isize {
                    Request::new(fd, In).plain(at, len, |at, len, done| next(fd, at, len, advanced(from, done)))
                }
                fn pwrite | pwrite64(fd: i32, at: Bytes, len: usize, to: i64) -> isize {
                    Request::new(fd, Out).plain(at, len, |at, len, done| next(fd, at, len, advanced(to, done)))
                }
                fn readv(fd: i32, list: *const iovec, count: i32) -> isize {
                    Request::new(fd, In).vectored(list, count, |list, count, _| next(fd, list, count))
                }
                fn writev(fd: i32, list: *const iovec, count: i32) -> isize {
                    Request::new(fd, Out).vectored(list, count, |list, count, _| next(fd, list, count))
                }
                fn preadv | preadv64(fd: i32, list: *const iovec, count: i32, from: i64) -> isize {
                    let call = |list, count, done| next(fd, list, count, advanced(from, done));
                    Request::new(fd, In).vectored(list, count, call)
                }
                fn pwritev | pwritev64(fd: i32, list: *const iovec, count: i32, to: i64) -> isize {
                    let call = |list, count, done| next(fd, list, count, advanced(to, done));
                    Request::new(fd, Out).vectored(list, count, call)
                }
                fn preadv2 | preadv64v2(fd: i32, list: *const iovec, count: i32, from: i64, how: i32) -> isize {
                    let call = |list, count, done| next(fd, list, count, advanced(from, done), how);
                    Request::new(fd, In).vectored(list, count, call)
                }
                fn pwritev2 | pwritev64v2(fd: i32, list: *const iovec, count: i32, to: i64, how: i32) -> isize {
                    let call = |list, count, done| next(fd, list, count, advanced(to, done), how);
                    Request::new(fd, Out).vectored(list, count, call)
                }
                fn recv(fd: i32, at: Bytes, len: usize, flags: i32) -> isize {
                    Request { fd, way: In, flags }.plain(at, len, |at, len, _| next(fd, at, len, flags))
                }
                fn send(fd: i32, at: Bytes, len: usize, flags: i32) -> isize {
                    Request { fd, way: Out, flags }.plain(at, len, |at, len, _| next(fd, at, len, flags))
                }
                fn recvfrom(fd: i32, at: Bytes, len: usize, flags: i32, peer: Bytes, size: *mut u32) -> isize {
                    let call = |at, len, peer, size| next(fd, at, len, flags, peer, size);
                    Request { fd, way: In, flags }.addressed((at, len), (peer, size), call)
                }
                fn sendto(fd: i32, at: Bytes, len: usize, flags: i32, peer: Bytes, size: u32) -> isize {
                    let call = |at, len, peer, _| next(fd, at, len, flags, peer, size);
                    Request { fd, way: Out, flags }.addressed((at, len), (peer, &mut { size }), call)
                }
                fn recvmsg(fd: i32, header: *mut msghdr, flags: i32) -> isize {
                    Request { fd, way: In, flags }.message(header, |header| next(fd, header, flags))
                }
                fn sendmsg(fd: i32, header: *mut msghdr, flags: i32) -> isize {
                    Request { fd, way: Out, flags }.message(header, |header| next(fd, header, flags))
                }
                fn recvmmsg(fd: i32, list: *mut mmsghdr, count: u32, flags: i32, time: *mut timespec) -> i32 {
                    // Each call leaves the time that remains.
                    let is_late = || time.as_ref().is_some_and(|left| left.tv_sec == 0 && left.tv_nsec == 0);
                    let call = |list, count, flags| next(fd, list, count, flags, time);
                    Request { fd, way: In, flags }.messages(list, count, call, is_late)
                }
                fn sendmmsg(fd: i32, list: *mut mmsghdr, count: u32, flags: i32) -> i32 {
                    let call = |list, count, flags| next(fd, list, count, flags);
                    Request { fd, way: Out, flags }.messages(list, count, call, || false)
                }
                fn vmsplice(fd: i32, list: *const iovec, count: usize, flags: u32) -> isize {
                    splice(fd, list, count, |list, count| next(fd, list, count, flags))
                }
                fn getrandom(at: Bytes, len: usize, flags: u32) -> isize {
                    Request::new(-1, In).plain(at, len, |at, len, _| next(at, len, flags))
                }
            }
        };
    };
}
