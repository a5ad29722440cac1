//! The calls that hand buffers to the kernel, and their `_FORTIFY_SOURCE` forms.

use std::ffi::c_void;

use pagetide::bounce::Way::In;
use pagetide::bounce::{Request, advanced};

type Bytes = *mut c_void;

pagetide::bounce_io!();

/// The buffer to give a checking function: none if it is about to report an overflow.
fn checked(start: Bytes, len: usize, room: usize) -> Bytes {
    if len <= room { start } else { std::ptr::null_mut() }
}

pagetide::__stand_in! { next;
    fn __read_chk(fd: i32, at: Bytes, len: usize, room: usize) -> isize {
        Request::new(fd, In).plain(checked(at, len, room), len, |at, len, _| next(fd, at, len, room))
    }
    fn __pread_chk | __pread64_chk(fd: i32, at: Bytes, len: usize, from: i64, room: usize) -> isize {
        let call = |at, len, done| next(fd, at, len, advanced(from, done), room);
        Request::new(fd, In).plain(checked(at, len, room), len, call)
    }
    fn __recv_chk(fd: i32, at: Bytes, len: usize, room: usize, flags: i32) -> isize {
        Request { fd, way: In, flags }.plain(checked(at, len, room), len, |at, len, _| next(fd, at, len, room, flags))
    }
    fn __recvfrom_chk(fd: i32, at: Bytes, len: usize, room: usize, flags: i32, peer: Bytes, size: *mut u32) -> isize {
        let call = |at, len, peer, size| next(fd, at, len, room, flags, peer, size);
        Request { fd, way: In, flags }.addressed((checked(at, len, room), len), (peer, size), call)
    }
}
