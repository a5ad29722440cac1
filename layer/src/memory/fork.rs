//! Takes the program's memory through a fork.

use std::io;
use std::ops::Range;
use std::time::Duration;

use pagetide::internals::control_block::Birth;
use pagetide::internals::{Fork, Inheritance, Space, die, report};

use super::changes::{Changes, Heritage, cannot_adopt};
use super::{EVERYTHING, Memory, visit};
use crate::job::Job;
use crate::kernel::{call, error, has_ended, thread_id};
use crate::messages;

/// A parent that waits for a child's pager to start looks this often.
const LOOK_AGAIN: Duration = Duration::from_millis(1);

/// The memory as a child will have it. The parent goes on when this is dropped.
pub struct Snapshot {
    changes: Changes,
    fork: Option<Fork>,
    /// Set along with `fork`.
    birth: Option<Birth<'static>>,
    /// If any page is stored, the child needs a pager from the start. This is for that, unless the child is to open it while the parent waits.
    files: Option<Inheritance>,
    /// The child is not to have these. Paging by protection replaces mappings, so the kernel may have forgotten.
    unforked: Vec<Range<usize>>,
}

/// Whether a child has ended, reaped or not.
fn has_gone(id: u32) -> bool {
    has_ended(id as usize) || visit::state_of(id) == Some(b'Z')
}

/// Another process can open our descriptors through /proc only then.
fn is_dumpable() -> bool {
    // SAFETY: the call takes no pointers.
    unsafe { call!(SYS_prctl, libc::PR_GET_DUMPABLE).make() == Ok(1) }
}

impl Changes {
    /// Makes the memory ready for a fork, which fails as the result says. The child `shares_descriptors` with us
    /// after `CLONE_FILES`.
    pub fn snapshot(self, shares_descriptors: bool) -> Result<Snapshot, isize> {
        let fail = |cause: io::Error| {
            let name = messages::process_name();
            report(format_args!(
                "{name} cannot fork while its memory is paged: {cause}; mount /proc, allow more open files, and if it has \
                 given up root use a swap directory that is not on FUSE"
            ));
            error(libc::ENOMEM)
        };
        let fork = self.pager().map(|pager| pager.run(Space::freeze)).transpose().map_err(fail)?;
        let parts = self.state.mappings.parts(&EVERYTHING).into_iter();
        let unforked = parts.filter_map(|(part, kind)| kind.is_unforked.then_some(part)).collect();
        let mut snapshot = Snapshot { changes: self, fork, birth: None, files: None, unforked };
        let Some(fork) = &snapshot.fork else { return Ok(snapshot) };
        // The files pass through the program's own table, if it has room and the child gets a copy of it.
        if fork.has_stored() {
            snapshot.files = match (!shares_descriptors).then(|| fork.open()) {
                Some(Ok(files)) => Some(files),
                Some(Err(cause)) if cause.raw_os_error() != Some(libc::EMFILE) || !is_dumpable() => {
                    return Err(fail(cause));
                }
                None if !is_dumpable() => return Err(fail(io::ErrorKind::PermissionDenied.into())),
                _ => None,
            };
        }
        // A mapping that grows while one of the pager's frames is being moved into it takes on the frame's flags.
        for (part, kind) in snapshot.changes.state.mappings.parts(&EVERYTHING) {
            if kind.holds_data && !kind.is_unforked {
                // SAFETY: the advice changes no byte.
                let _ = unsafe { call!(SYS_madvise, part.start, part.len(), libc::MADV_DOFORK).make() };
            }
        }
        while snapshot.birth.is_none() {
            snapshot.birth = Job::get().control_block.visits.expect_birth(thread_id() as u32, has_gone);
            snapshot.birth.is_none().then(|| std::thread::sleep(LOOK_AGAIN));
        }
        Ok(snapshot)
    }
}

impl Snapshot {
    /// For the parent. `child` is zero if the fork has failed.
    pub fn into_parent(self, child: u32) {
        let Some(birth) = self.birth else { return };
        birth.name(child);
        let child_opens = self.files.is_none() && self.fork.as_ref().is_some_and(Fork::has_stored);
        if let Some(pager) = self.changes.pager().filter(|_| child_opens && child != 0) {
            // The pager's thread has descriptors to spare, with which to look at the child.
            pager.run(|_| {
                while Job::get().control_block.visits.is_being_born(child) && !has_gone(child) {
                    std::thread::sleep(LOOK_AGAIN);
                }
            });
        }
    }

    /// The kernel goes on using `rseq` in the child.
    pub fn into_child(mut self, rseq: Range<usize>) -> &'static Memory {
        let mut mappings = std::mem::take(&mut self.changes.state.mappings);
        for part in self.unforked.drain(..) {
            // SAFETY: the program has asked for it.
            let _ = unsafe { call!(SYS_munmap, part.start, part.len()).make() };
            mappings.set(part, None);
        }
        // The parent's pager may have taken rights away.
        for (part, kind) in mappings.parts(&EVERYTHING).into_iter().filter(|(_, kind)| kind.is_adopted) {
            // SAFETY: these are the program's rights, and it does not run before what is stored has been adopted.
            let restored = unsafe { call!(SYS_mprotect, part.start, part.len(), kind.rights).make() };
            restored.unwrap_or_else(|error| cannot_adopt(io::Error::from_raw_os_error(-error as i32)));
        }
        let ranges = mappings.adopted(&EVERYTHING);
        mappings.change(&EVERYTHING, |kind| (kind.is_adopted, kind.is_locked) = (false, false));
        let fork = self.fork.take();
        let files = self.files.take();
        let birth = self.birth;
        // All that is left is the parent's.
        std::mem::forget(self);

        let mut changes = Memory::new(mappings).lock();
        changes.memory.pin(&rseq, true);
        match fork {
            Some(fork) if fork.has_stored() => {
                changes.start(Some(Heritage { fork, files, ranges })).unwrap_or_else(|error| {
                    die(format_args!(
                        "{} cannot read its parent's paged memory: {error}",
                        messages::process_name()
                    ))
                });
            }
            fork => std::mem::forget(fork),
        }
        birth.into_iter().for_each(Birth::end);
        changes.review();
        changes.memory
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if let Some((pager, fork)) = self.changes.pager().zip(self.fork.take()) {
            pager.run(|_| drop(fork));
        }
    }
}
