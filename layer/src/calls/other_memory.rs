//! The calls that reach into a process's memory by its id, or through its `mem` file in /proc.

use pagetide::internals::job::{Purpose, Visit};
use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::buffers::{self, Piece};
use super::forward::forward;
use crate::kernel::{Answer, Call, access, call, file_kind, is_own_thread};
use crate::memory::pins::longest_pin;
use crate::thread::Thread;
use crate::{messages, patches};

/// No file is this long, so a position beyond it is an address.
const BEYOND_FILES: usize = 1 << 40;

/// Until there has been a sign of a `mem` file, reads and writes are spared the look at their descriptor.
static MAY_HAVE_MEM_FILE: AtomicBool = AtomicBool::new(false);

pub fn open(thread: &Thread, call: Call) -> Answer {
    let fd = forward(thread, call)?;
    let name = call.args[usize::from(call.number != libc::SYS_open)];
    let len = access::string_len(name);
    if len >= 4 && access::read(name + len - 4) == Ok(*b"mem\0") {
        MAY_HAVE_MEM_FILE.fetch_or(owner(fd).is_some(), SeqCst);
    }
    if len >= 6 && access::read(name + len - 6) == Ok(*b"/maps\0") {
        patches::suspend_until_closed(fd);
    }
    Ok(fd)
}

/// A descriptor may also have come by a link, a socket or an `exec`.
fn note_position(thread: &Thread, fd: usize, position: usize) {
    let is_address =
        position >= BEYOND_FILES || thread.memory().space.is_paged(&(position..position.saturating_add(1)));
    if is_address && !MAY_HAVE_MEM_FILE.load(SeqCst) {
        MAY_HAVE_MEM_FILE.fetch_or(owner(fd).is_some(), SeqCst);
    }
}

pub fn seek(thread: &Thread, call: Call) -> Answer {
    let position = forward(thread, call)?;
    note_position(thread, call.args[0], position);
    Ok(position)
}

/// A thread of the process whose memory a descriptor reads, if it is a `mem` file.
fn owner(fd: usize) -> Option<u32> {
    file_kind(fd).filter(|&(kind, _)| kind == libc::S_IFREG)?;
    // SAFETY: the structure is plain integers, which the call fills in.
    let system = unsafe {
        let mut system = std::mem::zeroed::<libc::statfs>();
        call!(SYS_fstatfs, fd, &raw mut system).make().ok()?;
        system
    };
    if system.f_type != libc::PROC_SUPER_MAGIC {
        return None;
    }
    // Without a /proc in which to look, it may be our own.
    let Ok(path) = std::fs::read_link(format!("/proc/thread-self/fd/{}", fd as u32)) else {
        return Some(std::process::id());
    };
    let id = path.parent().filter(|_| path.file_name() == Some(OsStr::new("mem")))?.file_name()?;
    // The ids in /proc may be those of another namespace.
    let is_own = Path::new("/proc/self/task").join(id).exists();
    if is_own { Some(std::process::id()) } else { id.to_str()?.parse().ok() }
}

/// As `owner`, for a read or a write, which may have a `position`.
pub fn target(thread: &Thread, fd: usize, position: Option<usize>) -> Option<u32> {
    if let Some(position) = position {
        note_position(thread, fd, position);
    }
    if MAY_HAVE_MEM_FILE.load(SeqCst) { owner(fd) } else { None }
}

/// Has `range` of the memory of `target`'s process be the kernel's, until the result is dropped.
pub fn visit(thread: &Thread, target: u32, range: Range<usize>, purpose: Purpose) -> Visit {
    let memory = thread.memory();
    if is_own_thread(target as usize) {
        // Such a write may well be to code, and no pin would keep a later patch off it.
        match purpose {
            Purpose::Read => patches::expose(&range),
            _ => patches::stop(),
        }
    }
    let visit = Visit::begin(memory.membership(), &memory.space, target, range, purpose);
    if visit.is_in_vain() {
        messages::say_once(
            "uses the memory of a stopped process, and does not see the pages that are evicted there; let that \
             process run, or start it under the debugger",
        );
    }
    visit
}

/// `process_vm_readv` and `process_vm_writev`, a part at a time. Each ends at the first byte that it cannot copy.
pub fn copy(thread: &Thread, call: Call) -> Answer {
    let [target, local_list, local_count, remote_list, remote_count, _] = call.args;
    let local = buffers::pieces(local_list, local_count);
    let remote = buffers::pieces(remote_list, remote_count);
    let total = buffers::total(&local).min(buffers::total(&remote));
    if total == 0 || target as i32 <= 0 {
        thread.pins.pin(local_list, local.len() * size_of::<Piece>(), false);
        thread.pins.pin(remote_list, remote.len() * size_of::<Piece>(), false);
        return forward(thread, call);
    }
    let reads = call.number == libc::SYS_process_vm_readv;
    let mut done = 0;
    while done < total {
        let theirs = buffers::slice(&remote, done, longest_pin().min(total - done))[0];
        let ours = buffers::slice(&local, done, theirs.len);
        // These calls keep to the pages' protection, so our own memory need only be in RAM.
        // A child or a parent may have this very memory.
        let is_own = is_own_thread(target);
        if is_own || thread.memory().space.has_borrowers() {
            thread.pins.pin(theirs.start, theirs.len, !reads);
        }
        let purpose = if reads { Purpose::Read } else { Purpose::Write };
        let _visit = (!is_own).then(|| visit(thread, target as u32, theirs.range(), purpose));
        for piece in &ours {
            thread.pins.pin(piece.start, piece.len, reads);
        }
        let part = call
            .with(1, ours.as_ptr() as usize)
            .with(2, ours.len())
            .with(3, &raw const theirs as usize)
            .with(4, 1);
        // SAFETY: the call is part of the program's own.
        match unsafe { part.make() } {
            Ok(count) if count == theirs.len => done += count,
            Ok(count) => return Ok(done + count),
            Err(error) => return if done > 0 { Ok(done) } else { Err(error) },
        }
        thread.pins.unpin_all();
    }
    Ok(done)
}
