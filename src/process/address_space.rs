//! An address space, what any of its threads may do with it at any time, and the lock for changing it.

use std::cell::Cell;
use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use super::client::ProcessClient;
use super::job::Job;
use super::kernel::Kernel;
use super::pager::{Origin, ProcessPager};
use super::vma::{Vma, VmaTable};
use crate::base::within;
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::lock::{Monitor, Mutex, MutexGuard};
use crate::sys::lock_order::{LEAF, MMAP};
use crate::sys::process::die;
use crate::sys::sched::yield_now;
use crate::vm::Exclusion;
use crate::vm::protection::effective;

/// The memory of one process. Children that it has made with `CLONE_VM` use it too.
pub struct AddressSpace {
    pub(super) kernel: Box<dyn Kernel>,
    pub(super) job: Arc<dyn Job>,
    /// The process whose threads run the pager.
    owner: u32,
    /// The VMAs and the pins, which guard themselves.
    pub(super) client: ProcessClient,
    /// Both are set under the mmap lock, the pager first and before any VMA is paged. They are read without it.
    pager: OnceLock<ProcessPager>,
    is_paging: AtomicBool,
    mmap_lock: Mutex<Growth, MMAP>,
    /// Odd while `mremap` is putting memory in the place of other memory. It changes under the mmap lock.
    pub(super) replacements: AtomicU64,
    /// How many threads of other processes run in this memory.
    pub(super) borrowers: Monitor<usize, LEAF>,
}

/// What decides whether new memory is adopted. The mmap lock guards it.
#[derive(Default)]
pub(super) struct Growth {
    /// It will never page, and has said why.
    pub is_refused: bool,
    /// After `mlockall(MCL_FUTURE)`.
    pub locks_future: bool,
    /// Nothing is adopted unless this is zero.
    pub pauses: usize,
}

impl AddressSpace {
    /// One for the calling process, which has `vmas` and pages none of them.
    pub fn new(
        kernel: Box<dyn Kernel>,
        job: Arc<dyn Job>,
        vmas: impl IntoIterator<Item = (Range<usize>, Vma)>,
    ) -> Arc<Self> {
        let client = ProcessClient::default();
        for (range, vma) in vmas {
            client.vmas.set(range, Some(vma));
        }
        Arc::new(Self {
            owner: kernel.process_id(),
            kernel,
            job,
            client,
            pager: OnceLock::new(),
            is_paging: AtomicBool::new(false),
            mmap_lock: Mutex::default(),
            replacements: AtomicU64::new(0),
            borrowers: Monitor::default(),
        })
    }

    pub(super) fn vmas(&self) -> &VmaTable {
        &self.client.vmas
    }

    pub(crate) fn pager(&self) -> Option<&ProcessPager> {
        self.pager.get().filter(|_| self.is_paging())
    }

    /// False in a child that only borrows the memory, as after `vfork`.
    pub fn is_owner(&self) -> bool {
        self.owner == self.kernel.process_id()
    }

    /// Whether it has a pager. It takes no lock.
    pub fn is_paging(&self) -> bool {
        self.is_paging.load(SeqCst)
    }

    /// Whether any of `range` is paged.
    pub fn is_paged(&self, range: &Range<usize>) -> bool {
        self.is_paging() && self.vmas().has_paged(range)
    }

    /// Whether the page at `address` is paged, or may come to be.
    pub fn may_page(&self, address: usize) -> bool {
        self.vmas().at(address).is_some_and(|vma| !vma.is_kept)
    }

    /// Has the pages of `range` stay in RAM until `unpin`, and writable if the kernel `writes`. No lock may be held.
    ///
    /// The pin comes first. Either the range is adopted later, and the pager sees the pin, or it is paged by now, and
    /// we see that.
    pub fn pin(&self, range: &Range<usize>, writes: bool) {
        self.client.pins.pin(range);
        if self.is_paging() {
            for part in self.vmas().paged_parts(range) {
                self.kernel.touch(part, writes);
            }
        }
    }

    /// Ends one pin of exactly this range.
    pub fn unpin(&self, range: &Range<usize>) {
        self.client.pins.unpin(range);
    }

    /// For a `SIGSEGV` at `address`, on an access that needs the `PROT_` bit `access`. Waits for the page if the fault
    /// is the pager's, and returns whether the access is to be tried again. False means that the signal is the program's.
    ///
    /// The table may show nothing paged there although the pager has caused the fault, in two ways. The range may have
    /// been given back to the kernel since the fault. Or `mremap` has moved hidden pages over memory that this thread
    /// is using, and has yet to record that. So a fault is the program's only if no such move is under way, and
    /// neither thing has happened since the thread's last fault that was not the pager's. `seen_epoch` is the thread's
    /// own record of that, and starts at zero in each process.
    pub fn serve_fault(
        &self,
        address: usize,
        access: i32,
        thread: impl FnOnce() -> u32,
        seen_epoch: &Cell<u64>,
    ) -> bool {
        let Some(pager) = self.pager.get().filter(|pager| pager.hears_signals()) else { return false };
        let is_allowed = |vma: Vma| vma.is_paged() && effective(vma.prot) & access != 0;
        if self.vmas().at(address).is_some_and(is_allowed) {
            return pager.raise(address, access, thread());
        }
        if self.replacements.load(SeqCst) % 2 == 1 {
            yield_now();
            return true;
        }
        let epoch = self.fault_epoch();
        seen_epoch.replace(epoch) != epoch
    }

    /// Changes whenever memory stops being paged, or is replaced by `mremap`.
    pub(crate) fn fault_epoch(&self) -> u64 {
        self.vmas().epoch() + self.replacements.load(SeqCst)
    }
}

/// The mmap lock: the sole right to change the VMAs. Its holder must not touch the program's memory.
pub(super) struct MmapGuard<'a> {
    pub space: &'a Arc<AddressSpace>,
    growth: MutexGuard<'a, Growth, MMAP>,
}

impl<'a> MmapGuard<'a> {
    pub fn lock(space: &'a Arc<AddressSpace>) -> Self {
        Self { space, growth: space.mmap_lock.lock() }
    }

    pub fn vmas(&self) -> &'a VmaTable {
        self.space.vmas()
    }

    pub fn pager(&self) -> Option<&'a ProcessPager> {
        self.space.pager()
    }

    /// A process has one pager at most, in all its life.
    pub fn begin_paging(&self, pager: ProcessPager) -> &'a ProcessPager {
        let pager = self.space.pager.get_or_init(|| pager);
        self.space.is_paging.store(true, SeqCst);
        pager
    }

    /// Nothing is paged any more, or ever will be.
    pub fn end_paging(&mut self) {
        self.space.is_paging.store(false, SeqCst);
        self.is_refused = true;
    }

    /// Ends the process, for memory that can neither be paged nor be left to the kernel.
    pub fn cannot_page(&self, cause: impl Into<io::Error>) -> ! {
        let cause = cause.into();
        let remedy = limit_behind(Attempt::Mapping, &cause);
        let name = self.space.job.process_name();
        die(format_args!("cannot go on paging the memory of {name}: {cause}; {remedy}"))
    }

    /// Has the pager adopt ranges that it, or a parent's, has had before.
    pub fn adopt_again(&self, ranges: &[Range<usize>], origin: Origin<'_>) {
        if let Some(Err(cause)) = self.pager().map(|pager| pager.adopt(ranges, origin).flatten()) {
            self.cannot_page(cause);
        }
    }

    /// Brings what is stored of `range` back into RAM, and leaves it to the kernel until it is next adopted.
    pub fn give_back(&self, range: &Range<usize>) {
        if let Some(Err(error)) = self.pager().map(|pager| pager.give_back(range)) {
            die(error);
        }
    }

    /// Gives the pinned pages of `range` back to the kernel, and keeps new pins away until the result is dropped.
    ///
    /// A change to a paged range may leave its pages absent, even a change that fails. A system call that is under way
    /// there would not fault for them, but end with `EFAULT`.
    pub fn exclude_pins(&self, range: &Range<usize>) -> Exclusion<'a> {
        if !self.space.is_paged(range) {
            return Exclusion::default();
        }
        let pins = &*self.space.client.pins;
        let exclusion = pins.exclude(range.clone());
        for pinned in pins.pinned_pages(range) {
            self.give_back(&within(&pinned, range));
        }
        exclusion
    }
}

impl Deref for MmapGuard<'_> {
    type Target = Growth;

    fn deref(&self) -> &Growth {
        &self.growth
    }
}

impl DerefMut for MmapGuard<'_> {
    fn deref_mut(&mut self) -> &mut Growth {
        &mut self.growth
    }
}
