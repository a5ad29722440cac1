//! An address space, what any of its threads may do with it at any time, and the lock for changing it.

use std::io;
use std::ops::{Deref, DerefMut, Range};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use super::client::ProcessClient;
use super::gates::{Gate, GateTable};
use super::job::Job;
use super::kernel::Kernel;
use super::overhead::Overhead;
use super::pager::{Origin, ProcessPager};
use super::vma::{Vma, VmaTable};
use crate::base::tuning::{AUDIT_BYTES_PER_RUN, OPEN_RUN_KERNEL_BYTES};
use crate::base::within;
use crate::credit::{Account, Credit, Role};
use crate::sys::limits::{Attempt, limit_behind};
use crate::sys::lock::{Monitor, Mutex, MutexGuard};
use crate::sys::lock_order::{LEAF, MMAP};
use crate::sys::process::die;
use crate::sys::usage::Usage;
use crate::vm::Exclusion;

/// The memory of one process. Children that it has made with `CLONE_VM` use it too.
pub struct AddressSpace {
    pub(super) kernel: Arc<dyn Kernel>,
    pub(super) job: Arc<dyn Job>,
    /// The job's for this process, which every system call looks at.
    account: &'static Account,
    /// The process whose threads run the pager.
    owner: u32,
    /// The anonymous memory beside its VMAs that it has from its parent, which is charged for it.
    pub(super) inherited: usize,
    /// The VMAs, the gates and the pins, which guard themselves.
    pub(super) client: ProcessClient,
    /// Both are set under the mmap lock, the pager first and before any VMA is paged. They are read without it.
    pager: OnceLock<ProcessPager>,
    is_paging: AtomicBool,
    mmap_lock: Mutex<Growth, MMAP>,
    /// Odd while `mremap` is putting memory in the place of other memory. It changes under the mmap lock.
    pub(super) replacements: AtomicU64,
    /// How many threads of other processes run in this memory.
    pub(super) borrowers: Monitor<usize, LEAF>,
    /// How many of its threads are about to run another program.
    pub(super) seclusions: AtomicUsize,
    /// Answers its summonses. It is set before the program runs.
    attendant: Arc<OnceLock<Attendant>>,
}

type Attendant = Box<dyn Fn() + Send + Sync>;

/// What decides how new memory is admitted. The mmap lock guards it.
#[derive(Default)]
pub(super) struct Growth {
    /// It will never page, and has said why.
    pub is_refused: bool,
    /// After `mlockall(MCL_FUTURE)`.
    pub locks_future: bool,
    /// Nothing has gates or is adopted unless this is zero.
    pub pauses: usize,
    /// It has had an io_uring, so no gate may close.
    pub has_rings: bool,
    /// How many chunks have been opened beside no open one since the last audit. Each costs the kernel two VMAs.
    pub scattered_openings: usize,
    /// What faults have opened since the last audit, and how many times their chunks are halved.
    pub opened_by_faults: usize,
    pub sparseness: u32,
    /// When the holes that audits have closed will have been paid for, at [`HOLE_SPACING`](crate::base::tuning::HOLE_SPACING) each.
    pub holes_paid_at: u64,
    /// The account's untouched credit when that was last measured.
    pub measured_untouched: usize,
}

impl AddressSpace {
    /// One for the calling process, which has `vmas` and pages none of them.
    pub fn new(
        kernel: Box<dyn Kernel>,
        job: Arc<dyn Job>,
        vmas: impl IntoIterator<Item = (Range<usize>, Vma)>,
    ) -> Arc<Self> {
        Self::inheriting(kernel, job, vmas, 0)
    }

    pub(super) fn inheriting(
        kernel: Box<dyn Kernel>,
        job: Arc<dyn Job>,
        vmas: impl IntoIterator<Item = (Range<usize>, Vma)>,
        inherited: usize,
    ) -> Arc<Self> {
        let client = ProcessClient::default();
        for (range, vma) in vmas {
            client.vmas.set(range, Some(vma));
        }
        Arc::new(Self {
            owner: kernel.process_id(),
            kernel: kernel.into(),
            account: job.credit().account(),
            job,
            inherited,
            client,
            pager: OnceLock::new(),
            is_paging: AtomicBool::new(false),
            mmap_lock: Mutex::default(),
            replacements: AtomicU64::new(0),
            borrowers: Monitor::default(),
            seclusions: AtomicUsize::new(0),
            attendant: Arc::default(),
        })
    }

    pub(super) fn vmas(&self) -> &VmaTable {
        &self.client.vmas
    }

    pub(crate) fn pager(&self) -> Option<&ProcessPager> {
        self.pager.get().filter(|_| self.is_paging())
    }

    /// The pager that it has or has had, if that takes its faults by `SIGSEGV`.
    pub(super) fn pager_by_signals(&self) -> Option<&ProcessPager> {
        self.pager.get().filter(|pager| pager.hears_signals())
    }

    pub(super) fn set_attendant(&self, attendant: Attendant) {
        self.attendant.get_or_init(|| attendant);
    }

    /// Calls the attendant, once there is one.
    pub(super) fn attendant(&self) -> Box<dyn Fn() + Send> {
        let attendant = self.attendant.clone();
        Box::new(move || attendant.get().iter().for_each(|attend| attend()))
    }

    /// Whether one of the program's threads is to call [`attend`](super::growth::attend). It takes no lock.
    #[inline]
    pub fn is_summoned(&self) -> bool {
        self.account.is_summoned() && !self.is_paging() && self.is_owner()
    }

    /// The id of the process whose memory it is.
    pub fn owner(&self) -> u32 {
        self.owner
    }

    /// False in a child that only borrows the memory, as after `vfork`.
    pub fn is_owner(&self) -> bool {
        self.owner == self.kernel.process_id()
    }

    /// Whether another process runs in it, or may.
    pub fn has_borrowers(&self) -> bool {
        *self.borrowers.lock() > 0
    }

    /// Whether it has a pager. It takes no lock.
    #[inline]
    pub fn is_paging(&self) -> bool {
        self.is_paging.load(SeqCst)
    }

    /// Whether any of `range` is paged.
    pub fn is_paged(&self, range: &Range<usize>) -> bool {
        self.is_paging() && self.vmas().has_paged(range)
    }

    /// What counts against `ulimit -d` as the program sees it, given the `counted` bytes that are writable to the kernel.
    pub fn data_size(&self, counted: usize) -> usize {
        let gates = &self.client.gates;
        gates.closed_bytes()
            + counted.max(self.vmas().paged_bytes() + gates.bytes(Gate::Open) + gates.bytes(Gate::Copying))
    }

    /// Whether the page at `address` is paged, or may come to be.
    pub fn may_page(&self, address: usize) -> bool {
        self.vmas().at(address).is_some_and(|vma| !vma.is_kept)
    }

    /// Whether a write at `address` would have to open a gate.
    pub fn is_behind_gate(&self, address: usize) -> bool {
        self.client.gates.at(address).is_some_and(|(_, gate)| gate.is_closed())
    }

    /// Whether a write to `range` would have to open one.
    #[inline]
    pub fn has_closed_gate(&self, range: &Range<usize>) -> bool {
        self.client.gates.has_closed(range)
    }

    /// Whether a system call may be using any of `range`.
    pub fn is_pinned(&self, range: &Range<usize>) -> bool {
        self.client.pins.is_pinned(range)
    }

    /// Ends one pin of exactly this range.
    #[inline]
    pub fn unpin(&self, range: &Range<usize>) {
        self.client.pins.unpin(range);
    }

    /// Changes whenever memory stops being paged or closed, or is replaced by `mremap`.
    pub(crate) fn fault_epoch(&self) -> u64 {
        self.vmas().epoch() + self.client.gates.epoch() + self.replacements.load(SeqCst)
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

    pub fn gates(&self) -> &'a GateTable {
        &self.space.client.gates
    }

    pub fn pager(&self) -> Option<&'a ProcessPager> {
        self.space.pager()
    }

    pub fn credit(&self) -> Credit {
        self.space.job.credit()
    }

    /// Charges what the gates say, to the account or to the pager's budget. It is done as the lock is given up too.
    pub fn settle(&self) {
        if self.is_refused {
            return;
        }
        match self.pager() {
            Some(pager) => pager.prepay(self.gates().charged()),
            None => self.credit().set_granted(self.gates().charged()),
        }
        self.credit().lower_shared(self.gates().shared());
    }

    /// So many more bytes are charged that may have no page.
    pub fn note_untouched(&self, bytes: usize) {
        self.credit().account().untouched.fetch_add(bytes, SeqCst);
    }

    /// For a process without a pager. No more than `absent` bytes behind its open gates may lack a page, or as much of
    /// the overhead is missed.
    pub fn measure_overhead(&self, usage: Option<Usage>, absent: usize) {
        let gated = self.gates().charged() - absent + self.gates().bytes(Gate::Shared);
        if let Some(overhead) = usage.map(|usage| Overhead::of(usage, gated + self.space.inherited)) {
            let unpaged = overhead.unpaged + self.gates().runs() * AUDIT_BYTES_PER_RUN;
            let kernel = overhead.kernel + self.gates().open_runs() * OPEN_RUN_KERNEL_BYTES;
            self.credit().set_overhead(unpaged, kernel);
        }
    }

    /// Lets other processes nudge this one, if that is the only way to its attention.
    pub fn open_door(&self) {
        if self.credit().account().role() == Role::Gated {
            self.credit().account().open_door();
        }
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

impl Drop for MmapGuard<'_> {
    fn drop(&mut self) {
        self.settle();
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
