//! Puts a process's address space together, and ends a child that has lost the pager of the memory that it runs in.

use std::cell::OnceCell;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use pagetide::internals::job::{Fork, Member, Membership};
use pagetide::internals::process::{AddressSpace, Vma, access, growth};
use pagetide::internals::report;

use super::seams::{OwnThreads, ProgramKernel};
use crate::arch::PAGE;
use crate::job::Job;
use crate::kernel::{change_mask, end_by, error};
use crate::{messages, patches};

/// One address space. It lasts as long as the process. No field changes, and each guards its own state.
pub struct Memory {
    pub space: Arc<AddressSpace>,
    member: Arc<Member>,
    threads: Arc<OwnThreads>,
}

impl Memory {
    /// For a program whose only data so far is its `zeroed` variables.
    pub fn at_start(zeroed: impl Iterator<Item = Range<usize>>) -> io::Result<&'static Self> {
        let job = Job::get();
        let membership = Membership::join(job.control_block, &job.directions, job.estrangement.as_ref())?;
        let threads = Arc::new(OwnThreads::default());
        let member = Arc::new(Member::new(membership, threads.clone()));
        let vmas =
            zeroed.map(|range| (range.start.next_multiple_of(PAGE)..range.end / PAGE * PAGE, Vma::data()));
        let space = AddressSpace::new(Box::new(ProgramKernel), member.clone(), vmas);
        Ok(Box::leak(Box::new(Self { space, member, threads })))
    }

    pub fn membership(&self) -> &Membership {
        self.member.membership()
    }

    /// Makes the memory ready for a fork, which fails as the result says. The child `shares_descriptors` with us
    /// after `CLONE_FILES`.
    pub fn prepare_fork(&'static self, shares_descriptors: bool) -> Result<Fork<'static>, isize> {
        Fork::prepare(*self.membership(), &self.space, shares_descriptors).map_err(|cause| {
            let name = messages::process_name();
            report(format_args!(
                "{name} cannot fork while its memory is paged: {cause}; mount /proc, allow more open files, and if \
                 it has given up root use a swap directory that is not on FUSE"
            ));
            error(libc::ENOMEM)
        })
    }

    /// For a forked child, in which the kernel goes on using the area `rseq`.
    pub fn of_child(fork: Fork<'_>, rseq: Range<usize>) -> &'static Self {
        let threads = Arc::new(OwnThreads::default());
        let member = OnceCell::new();
        let make_job = |membership| {
            member.get_or_init(|| Arc::new(Member::new(membership, threads.clone()))).clone() as _
        };
        let space = fork.into_child(Box::new(ProgramKernel), make_job, rseq);
        Box::leak(Box::new(Self { space, member: member.into_inner().expect("it has been made"), threads }))
    }

    /// As [`access::pin`].
    pub fn pin(&self, range: &Range<usize>, writes: bool) {
        if !range.is_empty() {
            access::pin(&self.space, range, writes);
            patches::expose(range);
            self.require_pager();
        }
    }

    /// Ends a borrower whose owner has been killed, pager and all. Its absent pages would read as zeros, or never
    /// come. Whatever it has read before this has passed was right, and nothing leaves it without a system call.
    pub fn require_pager(&self) {
        if self.threads.has_lost_pager() {
            self.note_owners_end();
        }
    }

    /// For a borrower. The owner's threads may have died with any lock, so this takes none and allocates nothing.
    pub fn note_owners_end(&self) {
        if self.space.is_paging() {
            // The end of each of the owner's threads may bring another signal, and with it the message again.
            change_mask(libc::SIG_SETMASK, u64::MAX);
            messages::print(
                "pagetide: a child runs in the paged memory of a parent that has been killed; run it again; ending the \
                 process\n",
            );
            end_by(libc::SIGABRT)
        }
    }

    /// Does what other processes have asked of this one, unless its pager does. The caller holds no lock.
    pub fn attend(&self) {
        if self.space.is_summoned() {
            growth::attend(&self.space);
        }
    }
}
