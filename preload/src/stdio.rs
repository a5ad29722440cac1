//! Bounces the reads and writes that glibc's streams make.
//!
//! `fread`, `fwrite`, `fputs`, `printf("%s")` and the rest hand large buffers straight to the kernel,
//! through calls that cannot be interposed. All of them go through two entries of the streams' jump
//! tables, though, so those are replaced.

use std::ffi::c_void;

use libc::FILE;
use pagetide::bounce::{Hidden, Request, Way};
use pagetide::internals::{is_paged, report};

use crate::objects::Object;

type Transfer = unsafe extern "C-unwind" fn(*mut FILE, *mut c_void, usize) -> isize;

static READ: Hidden = Hidden::new("_IO_file_read\0");
static WRITE: Hidden = Hidden::new("_IO_file_write\0");

/// Less than the most that one system call moves.
const STRIDE: usize = 1 << 30;

unsafe fn transfer(way: Way, file: *mut FILE, start: *mut c_void, len: usize) -> isize {
    let original = if way == Way::In { &READ } else { &WRITE };
    // SAFETY: both have this signature, and glibc vouches for the stream and the buffer.
    unsafe {
        let original = std::mem::transmute::<*mut c_void, Transfer>(original.address());
        if !is_paged(start) {
            return original(file, start, len);
        }
        Request::new(libc::fileno(file), way).plain(start, len, |start, len, _| original(file, start, len))
    }
}

unsafe extern "C-unwind" fn read(file: *mut FILE, start: *mut c_void, len: usize) -> isize {
    // SAFETY: glibc vouches for the arguments.
    unsafe { transfer(Way::In, file, start, len) }
}

/// Unlike the system call, this is short only after an error.
unsafe extern "C-unwind" fn write(file: *mut FILE, start: *mut c_void, len: usize) -> isize {
    for done in (0..len).step_by(STRIDE) {
        let asked = STRIDE.min(len - done);
        // SAFETY: glibc vouches for the arguments.
        let written = unsafe { transfer(Way::Out, file, start.byte_add(done), asked) };
        if written < asked as isize {
            return done as isize + written.max(0);
        }
    }
    len as isize
}

pub fn redirect() {
    if patch_tables().is_none() {
        report(
            "this C library's streams may fail with EFAULT on paged buffers; run as root, or raise --threshold",
        );
    }
}

fn patch_tables() -> Option<()> {
    let originals = [READ.look_up() as usize, WRITE.look_up() as usize];
    let library = Object::around(originals[0] as *const c_void)?;
    // The tables are not all exported. In each, the two entries are neighbours.
    let mut words = Vec::new();
    for segment in library.segments(libc::PT_LOAD, libc::PF_W) {
        let (first, last) = (segment.start.next_multiple_of(8), segment.end - size_of_val(&originals));
        for entry in (first..=last).step_by(8).map(|address| address as *mut usize) {
            // SAFETY: the segment is mapped.
            if unsafe { entry.cast::<[usize; 2]>().read_volatile() } == originals {
                words.extend([
                    (entry, read as Transfer as usize),
                    (entry.wrapping_add(1), write as Transfer as usize),
                ]);
            }
        }
    }
    // SAFETY: the new functions do what the old did.
    (!words.is_empty()).then(|| unsafe { library.overwrite(words) }.ok())?
}
