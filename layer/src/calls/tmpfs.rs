//! The calls that fill files in RAM. A cgroup charges those to the job, and without swap can never take them back.

#![allow(non_upper_case_globals)]

use std::sync::atomic::Ordering::Relaxed;

use libc::*;
use pagetide::internals::process::growth;

use super::buffers;
use crate::arch::PAGE;
use crate::job::Job;
use crate::kernel::{Answer, Call, call, file_status};
use crate::memory::pins::longest_pin;
use crate::thread::{Thread, known_files};

/// The unit of `st_blocks`.
const BLOCK: usize = 512;

/// The descriptor that a call writes to, the most that it can write, and the argument by which it may be cut short.
fn target(Call { number, args }: Call) -> Option<(usize, usize, Option<usize>)> {
    Some(match number {
        SYS_write | SYS_pwrite64 => (args[0], args[2], None),
        SYS_writev | SYS_pwritev | SYS_pwritev2 => {
            (args[0], buffers::total(&buffers::pieces(args[1], args[2])), None)
        }
        SYS_fallocate if args[1] as i32 & FALLOC_FL_PUNCH_HOLE == 0 => (args[0], args[3], None),
        SYS_sendfile => (args[0], args[3], Some(3)),
        SYS_splice | SYS_copy_file_range => (args[2], args[4], Some(4)),
        _ => return None,
    })
}

/// What the file's file system has free, if that lives in RAM.
pub fn room_in_ram(fd: usize) -> Option<usize> {
    // SAFETY: the structure is plain integers, which the second call fills in.
    unsafe {
        // Only such files have seals, and asking for those never goes to a server.
        call!(SYS_fcntl, fd, F_GET_SEALS).make().ok()?;
        let mut system = std::mem::zeroed::<statfs>();
        call!(SYS_fstatfs, fd, &raw mut system).make().ok()?;
        // That of `memfd_create` has no size.
        let room = if system.f_blocks == 0 { usize::MAX } else { system.f_bavail as usize * PAGE };
        (system.f_type == TMPFS_MAGIC).then_some(room)
    }
}

/// How many of the `len` bytes that a call writes are sure to have their memory already.
fn overwritten(call: Call, fd: usize, len: usize) -> Option<usize> {
    // SAFETY: the calls take no pointers, and change nothing.
    let (flags, position) =
        unsafe { (call!(SYS_fcntl, fd, F_GETFL).make(), call!(SYS_lseek, fd, 0, SEEK_CUR).make()) };
    let start = match call.number {
        SYS_fallocate => call.args[2],
        _ if flags.ok()? as i32 & O_APPEND != 0 => return None,
        SYS_pwrite64 | SYS_pwritev => call.args[3],
        SYS_write | SYS_writev => position.ok()?,
        _ => return None,
    };
    let status = file_status(fd)?;
    let size = status.st_size as usize;
    let holes = size.saturating_sub(status.st_blocks as usize * BLOCK);
    size.checked_sub(start)?.min(len).checked_sub(holes)
}

/// For a call that has been made. After some, a descriptor may name another file.
#[inline]
pub fn note(call: Call) {
    if matches!(call.number, SYS_close | SYS_close_range | SYS_dup2 | SYS_dup3) {
        known_files::forget_all();
    }
}

/// A call that adds to such a file. Less than a page at a time is too slow to outrun the supervisor.
pub struct Write {
    call: Call,
    fd: usize,
    /// The most that it can add.
    len: usize,
}

impl Write {
    /// `None` for any other call.
    #[inline]
    pub fn of(thread: &Thread, mut call: Call) -> Option<Self> {
        let counts = Job::get().control_block.counts_tmpfs.load(Relaxed);
        let (fd, mut len, count) = counts.then(|| target(call))?.filter(|&(_, len, _)| len >= PAGE)?;
        let room = thread.files_off_ram.unless_among(fd, || room_in_ram(fd))?;
        // Callers of these ask for more than there is, and go on after a short count.
        if let Some(count) = count {
            len = len.min(longest_pin());
            call = call.with(count, len);
        }
        if len > longest_pin() {
            len -= overwritten(call, fd, len).unwrap_or(0);
        }
        Some(Self { call, fd, len: len.min(room).min(buffers::MOST_BYTES) })
    }

    /// Has `serve` make the call, with the credit for what it adds.
    #[inline(never)]
    pub fn charge(self, thread: &Thread, serve: impl FnOnce(Call) -> Answer) -> Answer {
        let size = || file_status(self.fd).map_or(0, |status| status.st_blocks as usize * BLOCK);
        growth::admit_file_pages(&thread.memory().space, self.len, || {
            let before = size();
            let answer = serve(self.call);
            (answer, size().saturating_sub(before))
        })
    }
}
