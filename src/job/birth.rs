//! A real fork: how the store's files reach the child, and how visitors learn to wait for it.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::enrolment::Enrolment;
use super::membership::Membership;
use super::threads;
use crate::control_block::Birth;
use crate::process::fork::{Child, Snapshot};
use crate::process::{AddressSpace, Job, Kernel, growth};
use crate::store::Inheritance;
use crate::sys::lock_order::{Ranks, replace_held};

/// A parent that waits for a child's pager to start looks this often.
const LOOK_AGAIN: Duration = Duration::from_micros(200);

/// A fork that has been prepared. The parent goes on once this has been consumed.
pub struct Fork<'a> {
    membership: Membership,
    /// The id that the parent has for itself.
    parent: u32,
    /// The child's. It is dropped under the snapshot's lock, or another fork would keep its mapping.
    enrolment: Enrolment,
    snapshot: Snapshot<'a>,
    /// `None` if the parent has no pager.
    birth: Option<Birth<'static>>,
    /// For a child that needs a pager from the start, unless it is to open them itself while the parent waits.
    files: Option<Inheritance>,
}

/// Whether a child has ended, reaped or not.
fn has_gone(id: u32) -> bool {
    threads::has_ended(id) || threads::state_of(id) == Some(b'Z')
}

/// The files pass through the program's own table of descriptors, if that has room and the child gets a copy of it.
/// Otherwise the child opens ours through /proc, which it may only if we are dumpable.
fn open_for_child(snapshot: &Snapshot<'_>, shares_descriptors: bool) -> io::Result<Option<Inheritance>> {
    let obstacle = if shares_descriptors {
        io::ErrorKind::PermissionDenied.into()
    } else {
        match snapshot.open_files() {
            Err(cause) if cause.raw_os_error() == Some(libc::EMFILE) => cause,
            result => return result.map(Some),
        }
    };
    // SAFETY: the call takes no pointers.
    let is_dumpable = unsafe { libc::prctl(libc::PR_GET_DUMPABLE, 0usize, 0usize, 0usize, 0usize) } == 1;
    if is_dumpable { Ok(None) } else { Err(obstacle) }
}

impl<'a> Fork<'a> {
    /// The child `shares_descriptors` with us after `CLONE_FILES`.
    pub fn prepare(
        membership: Membership,
        space: &'a Arc<AddressSpace>,
        shares_descriptors: bool,
    ) -> io::Result<Self> {
        let control_block = membership.control_block;
        let mut snapshot = Snapshot::take(space)?;
        let files = if snapshot.has_stored() { open_for_child(&snapshot, shares_descriptors)? } else { None };
        let announce = || loop {
            match control_block.visits.expect_birth(threads::own_id(), has_gone) {
                Some(birth) => return birth,
                None => std::thread::sleep(LOOK_AGAIN),
            }
        };
        let enrolment = membership.enrol_child()?;
        snapshot.endow(enrolment.credit);
        let birth = snapshot.is_paging().then(announce);
        Ok(Self { membership, parent: std::process::id(), enrolment, snapshot, birth, files })
    }

    /// For the parent. `child` is zero if the fork has failed.
    ///
    /// A child that starts a pager begins with all of its parent's pages, and is charged for none of those that are
    /// stored. So the parent replaces none of its own until the child has dropped them.
    pub fn into_parent(self, child: u32) {
        let Self { membership, enrolment, snapshot, birth, files, .. } = self;
        if child == 0 {
            enrolment.cancel();
        } else {
            // The child's own word goes first, as it may be in another namespace.
            let _ = enrolment.credit.account().process.compare_exchange(0, child, SeqCst, SeqCst);
            drop(enrolment);
        }
        let Some(birth) = birth else { return };
        birth.name(child);
        if child != 0 && snapshot.has_stored() {
            let visits = &membership.control_block.visits;
            let has_files = files.is_some();
            let is_held_up = || has_files && matches!(threads::state_of(child), Some(b'T' | b't'));
            snapshot.run_in_pager(|| {
                while visits.is_being_born(child) && !has_gone(child) && !is_held_up() {
                    std::thread::sleep(LOOK_AGAIN);
                }
            });
        }
    }

    /// For the child, whose place in the job `make_job` gets. See [`Child`] for the other arguments.
    pub fn into_child(
        self,
        kernel: Box<dyn Kernel>,
        make_job: impl FnOnce(Membership) -> Arc<dyn Job>,
        in_use: Range<usize>,
    ) -> Arc<AddressSpace> {
        let Self { membership, parent, enrolment, mut snapshot, birth, files } = self;
        let heritage = snapshot.bequeath();
        std::mem::forget(snapshot);
        // The mmap lock that it held is the parent's.
        replace_held(Ranks::default());
        let job = make_job(membership.of_child(enrolment, parent));
        let space = heritage.into_address_space(Child { kernel, job, files, in_use });
        growth::begin(&space, true);
        if let Some(birth) = birth {
            birth.end();
        }
        space
    }
}
