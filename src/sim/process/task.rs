//! A simulated process, and its system calls and accesses as the layer would make them. Each is checked against the
//! model. The callers see to it that they have no race among themselves. Ranges are in pages.

use std::cell::Cell;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::time::Duration;

use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, PROT_NONE, PROT_READ, PROT_WRITE};
use nix::errno::Errno;
use rangemap::RangeSet;

use super::job::{Setting, SimJob};
use super::model::{Expected, Model, Use, encode};
use super::tree::{SimTree, Vitals};
use crate::credit::Credit;
use crate::process::advice::{self, Locking};
use crate::process::fork::{Child, Snapshot};
use crate::process::mremap::{Mremap, mremap};
use crate::process::{AddressSpace, Answer, Job, Kernel, Presence, Vma, access, growth, mmap};
use crate::sim::kernel::{PAGE, Page, Signal, SimKernel, WINDOW};
use crate::sim::mm::SimMm;
use crate::sim::stir::Stir;
use crate::sys::mm::MapCalls;
use crate::sys::sched::{self, chance, fail, random, sleep, slow, wait};
use crate::sys::usage::Usage;

/// The threads that fault for a pin are not told apart.
const PINNING_THREAD: u32 = 99;

pub fn addresses(pages: &Range<usize>) -> Range<usize> {
    WINDOW.start + pages.start * PAGE..WINDOW.start + pages.end * PAGE
}

fn pages_at(address: usize, count: usize) -> Range<usize> {
    let first = (address - WINDOW.start) / PAGE;
    first..first + count
}

/// The kernel as the program's threads reach it, with the layer's handler of `SIGSEGV`.
#[derive(Clone)]
struct ProgramKernel {
    kernel: SimKernel,
    calls: SimMm,
    space: Arc<OnceLock<Weak<AddressSpace>>>,
}

impl ProgramKernel {
    fn new(kernel: SimKernel, pages: usize) -> Self {
        Self {
            calls: SimMm::for_program(kernel.clone(), addresses(&(0..pages))),
            kernel,
            space: Arc::default(),
        }
    }

    /// One instruction. An error is a signal that the program gets.
    fn access(&self, thread: u32, address: usize, write: bool) -> Result<(), Signal> {
        let space = self.space.get().and_then(Weak::upgrade).expect("the process has its memory");
        let seen_epoch = Cell::new(space.fault_epoch());
        // A thread that is in no such instruction stands for one that sleeps.
        let presence = Presence::new(&space, false);
        loop {
            match self.kernel.access(thread, &[address], write) {
                Err(Signal::Segv) => slow("delivering a signal"),
                result => return result,
            }
            let needed = if write { PROT_WRITE } else { PROT_READ };
            let serve = || access::serve_fault(&space, address, needed, || thread, &presence, &seen_epoch);
            if !sched::without_descriptors(serve).0 {
                return Err(Signal::Segv);
            }
            if !space.is_paging() {
                self.kernel.tables().note("stopped at a gate");
            }
        }
    }

    fn runs(&self, range: &Range<usize>, is_wanted: impl Fn(&Page) -> bool) -> Vec<Range<usize>> {
        slow("mincore");
        let tables = self.kernel.tables();
        let pages = range.clone().step_by(PAGE).filter(|page| tables.pages.get(page).is_some_and(&is_wanted));
        RangeSet::from_iter(pages.map(|page| page..page + PAGE)).into_iter().collect()
    }
}

impl Kernel for ProgramKernel {
    fn calls(&self) -> &dyn MapCalls {
        &self.calls
    }

    fn touch(&self, range: Range<usize>, mut writes: bool) {
        let thread = PINNING_THREAD + random(|random| random.u32(..1 << 20));
        for page in (range.start / PAGE * PAGE..range.end).step_by(PAGE) {
            writes = writes && self.access(thread, page, true).is_ok();
            if !writes && self.access(thread, page, false).is_err() {
                return;
            }
        }
    }

    fn resident_runs(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        self.runs(range, |_| true)
    }

    fn exclusive_runs(&self, ranges: &[Range<usize>]) -> Option<Vec<Range<usize>>> {
        self.kernel.tables().note("copies audited");
        let is_exclusive = |page: &Page| page.forked_as.is_none() && !page.is_zero_page;
        (!self.kernel.quirks.is_sandboxed)
            .then(|| ranges.iter().flat_map(|range| self.runs(range, is_exclusive)).collect())
    }

    fn usage(&self) -> Option<Usage> {
        slow("reading the status");
        Some(Usage { anonymous: self.kernel.tables().program_pages().count() * PAGE, ..Usage::default() })
    }

    fn process_id(&self) -> u32 {
        1
    }
}

pub struct Task {
    pub space: Arc<AddressSpace>,
    pub job: Arc<SimJob>,
    pub kernel: SimKernel,
    program_kernel: ProgramKernel,
    setting: Setting,
    model: Mutex<Model>,
    /// How many trips its calls of `mmap`, `munmap`, `mprotect` and `MADV_DONTNEED` have made.
    pub trips: AtomicUsize,
}

impl Task {
    /// One with nothing mapped, and room for `pages`.
    pub fn new(setting: Setting, pages: usize) -> Self {
        let kernel = SimKernel::with_window(setting.quirks);
        let tree = SimTree::new(setting.limit, pages);
        let enrolled = tree.enrol(None);
        Self::assemble(setting, kernel, tree, enrolled, Model::new(pages), |kernel, job| {
            AddressSpace::new(Box::new(kernel), job, [])
        })
    }

    fn assemble(
        setting: Setting,
        kernel: SimKernel,
        tree: Arc<SimTree>,
        enrolled: (Credit, Arc<Vitals>),
        model: Model,
        make_space: impl FnOnce(ProgramKernel, Arc<SimJob>) -> Arc<AddressSpace>,
    ) -> Self {
        let program_kernel = ProgramKernel::new(kernel.clone(), model.pages.len());
        let job = Arc::new(SimJob::new(setting, kernel.clone(), tree, enrolled));
        let space = make_space(program_kernel.clone(), job.clone());
        program_kernel.space.get_or_init(|| Arc::downgrade(&space));
        job.tree.watch(job.credit(), &kernel);
        growth::begin(&space, job.credit().family() != job.credit().number());
        Self { space, job, kernel, program_kernel, setting, model: Mutex::new(model), trips: 0.into() }
    }

    /// Has it answer its summonses, the supervisor look after it, and the kernel meddle with its pages, until it exits.
    pub fn start_supervisor(self: &Arc<Self>) -> sched::Thread {
        let task = self.clone();
        let attendant = sched::start("attendant", move || task.attend()).unwrap();
        let task = self.clone();
        let supervise = move || {
            let stir = Stir::new(task.kernel.clone());
            let all = addresses(&(0..task.model().pages.len()));
            while !task.job.vitals.has_exited.load(Relaxed) {
                task.job.tree.supervise();
                sleep(Duration::from_millis(2));
                (0..20).for_each(|_| stir.once(all.clone()));
            }
            attendant.join().unwrap();
        };
        sched::start("supervisor", supervise).unwrap()
    }

    /// Stands for whichever thread takes a nudge, and for the pager's that is rung.
    fn attend(&self) {
        let Vitals { has_exited, is_nudged } = &*self.job.vitals;
        let account = self.job.credit().account();
        while !has_exited.load(Relaxed) {
            if is_nudged.swap(false, Relaxed) {
                self.note("nudged");
            }
            growth::attend(&self.space);
            let is_rung = || self.space.is_paging() && account.is_summoned();
            wait(Duration::MAX, || has_exited.load(Relaxed) || is_nudged.load(Relaxed) || is_rung());
        }
    }

    pub fn model(&self) -> MutexGuard<'_, Model> {
        self.model.try_lock().expect("it is not held across a switch")
    }

    pub fn note(&self, event: &'static str) {
        self.kernel.tables().note(event);
    }

    /// Notes `event` if any of `pages` is paged.
    fn note_paged(&self, pages: &Range<usize>, event: &'static str) {
        if self.space.is_paged(&addresses(pages)) {
            self.note(event);
        }
    }

    /// Makes a `call` that must use none of the pager's descriptors but on a trip. Notes `event` if it makes none, although
    /// some of `pages` is paged.
    fn counting_trips(
        &self,
        pages: &Range<usize>,
        event: &'static str,
        call: impl FnOnce() -> Answer,
    ) -> Answer {
        let is_paged = self.space.is_paged(&addresses(pages));
        let (answer, trips) = sched::without_descriptors(call);
        self.trips.fetch_add(trips, Relaxed);
        if is_paged && trips == 0 {
            self.note(event);
        }
        answer
    }

    pub fn calls(&self) -> &SimMm {
        &self.program_kernel.calls
    }

    /// Checks a page that is usable at this instant, and may write to it.
    fn use_page(&self, page: usize, write: bool) {
        let memory = self.kernel.tables().bytes(addresses(&(page..page + 1)));
        let old = self.model().pages[page].expect("only a mapped page is used").value;
        let mut expected = [0; PAGE];
        encode(&mut expected, old);
        if *memory != expected {
            let found = if memory.iter().all(|&byte| byte == 0) { "zeros" } else { "other bytes" };
            fail(format_args!("wrong byte: page {page} has {found}"));
        }
        if write {
            // Zeros are stored specially, and a write may change nothing.
            let value = [0, old, random(|random| random.u64(..))][random(|random| random.usize(..16)).min(2)];
            encode(memory, value);
            self.model().update(page..page + 1, |page| page.value = value);
            self.job.tree.check_limit();
        }
    }

    fn use_page_unless_emptied(&self, page: usize, write: bool) {
        if !self.model().is_in_use(&(page..page + 1), |other| other == Use::Empty) {
            self.use_page(page, write);
        }
    }

    fn allows(&self, page: usize, write: bool) -> bool {
        self.model().pages[page]
            .is_some_and(|page| if write { page.prot & PROT_WRITE != 0 } else { page.prot != PROT_NONE })
    }

    /// One instruction, which must get `SIGSEGV` if and only if the program's own protection calls for it.
    pub fn access(&self, thread: u32, page: usize, write: bool) {
        let result = self.program_kernel.access(thread, addresses(&(page..page + 1)).start, write);
        match (result, self.allows(page, write)) {
            (Ok(()), true) => self.use_page_unless_emptied(page, write),
            (Err(Signal::Segv), false) => self.note("the program's own SIGSEGV"),
            (result, _) => fail(format_args!("an access to page {page} has given {result:?}")),
        }
    }

    /// A call such as `read` on a buffer that the program may use. It blocks between the pages.
    pub fn call_with_buffer(&self, pages: Range<usize>, write: bool) {
        let write = write && self.allows(pages.start, true);
        let buffer = addresses(&pages).start + 8..addresses(&pages).end - 8;
        self.note_paged(&pages, "pinned");
        access::pin(&self.space, &buffer, write);
        for page in pages {
            sleep(Duration::from_micros(if chance(8) { 3000 } else { 100 }));
            if self.kernel.try_use_buffer(addresses(&(page..page + 1)), write).is_err() {
                fail(format_args!("EFAULT on page {page}, which is pinned"));
            }
            self.use_page_unless_emptied(page, write);
        }
        self.space.unpin(&buffer);
    }

    /// Another process reads the pages, and the kernel takes no fault for that.
    pub fn visit(&self, pages: Range<usize>) {
        let range = addresses(&pages);
        self.note_paged(&pages, "visited");
        self.job.visits().push(range.clone());
        growth::give_back(&self.space, &range);
        for page in pages {
            slow("process_vm_readv");
            self.use_page(page, false);
        }
        let index = self.job.visits().iter().position(|visit| *visit == range).expect("it was added");
        self.job.visits().swap_remove(index);
    }

    /// Whether a call is to fail for want of memory. It may have unmapped `replaced` by then, which the model is told.
    fn is_refused(&self, replaced: &Range<usize>) -> bool {
        let is_refused = self.setting.quirks.refuses_calls && chance(6);
        let is_shared = self.model().is_in_use(replaced, |how| how == Use::Empty);
        if is_refused && !replaced.is_empty() && !is_shared && chance(2) {
            self.note("refused after unmapping");
            // SAFETY: the memory is simulated.
            unsafe { self.calls().munmap(&addresses(replaced)) }.unwrap();
            self.model().pages[replaced.clone()].fill(None);
        }
        is_refused
    }

    /// Maps `count` pages, from page `fixed` on or wherever there is room.
    pub fn mmap(&self, fixed: Option<usize>, count: usize, prot: i32) -> nix::Result<Range<usize>> {
        let replaced = fixed.map_or(0..0, |first| first..first + count);
        let flags = if fixed.is_some() { libc::MAP_FIXED } else { 0 };
        let call = || match self.is_refused(&replaced) {
            true => Err(Errno::ENOMEM),
            // SAFETY: the memory is simulated.
            false => unsafe { self.calls().mmap(addresses(&replaced).start, count * PAGE, prot, flags) },
        };
        let map =
            || mmap::mmap(&self.space, addresses(&replaced), count * PAGE, Some(Vma::new(prot, false)), call);
        let start = self.counting_trips(&replaced, "replaced without a trip", map)?;
        self.model().map(pages_at(start, count), Expected { prot, ..Expected::default() });
        Ok(pages_at(start, count))
    }

    pub fn munmap(&self, pages: Range<usize>) -> Answer {
        let range = addresses(&pages);
        self.note_paged(&pages, "unmapped");
        let call = || match self.is_refused(&(0..0)) {
            true => Err(Errno::ENOMEM),
            // SAFETY: the memory is simulated.
            false => unsafe { self.calls().munmap(&range) }.map(|()| 0),
        };
        let unmap = || mmap::munmap(&self.space, range.clone(), call);
        self.counting_trips(&pages, "unmapped without a trip", unmap)?;
        self.model().pages[pages].fill(None);
        Ok(0)
    }

    pub fn mprotect(&self, pages: Range<usize>, prot: i32) -> Answer {
        self.note_paged(&pages, "protected");
        // SAFETY: the memory is simulated.
        let call = |part: &Range<usize>| unsafe { self.calls().mprotect(part, prot) }.map(|()| 0);
        // SAFETY: as above.
        let protect = || unsafe { mmap::mprotect(&self.space, addresses(&pages), prot, call) };
        let answer = self.counting_trips(&pages, "protected without a trip", protect);
        let mapped = pages.clone().take_while(|&page| self.model().pages[page].is_some()).count();
        if answer.is_ok() != (mapped == pages.len()) {
            fail(format_args!("mprotect has given {answer:?} for {mapped} mapped pages of {pages:?}"));
        }
        self.model().update(pages.start..pages.start + mapped, |page| page.prot = prot);
        answer
    }

    fn madvise(&self, range: &Range<usize>, advice: i32) -> Answer {
        // SAFETY: the memory is simulated.
        unsafe { self.calls().madvise(range, advice) }.map(|()| 0)
    }

    pub fn dontneed(&self, pages: Range<usize>) -> Answer {
        self.note_paged(&pages, "emptied");
        let call = |part: &Range<usize>| self.madvise(part, libc::MADV_DONTNEED);
        let empty = || advice::dontneed(&self.space, addresses(&pages), call);
        let answer = self.counting_trips(&pages, "emptied without a trip", empty);
        self.model().update(pages, |page| page.value = 0);
        answer
    }

    pub fn set_dontfork(&self, pages: Range<usize>, is_dontfork: bool) {
        let range = addresses(&pages);
        let call = || self.madvise(&range, if is_dontfork { libc::MADV_DONTFORK } else { libc::MADV_DOFORK });
        let _ = advice::set_dontfork(&self.space, range.clone(), is_dontfork, call);
        self.model().update(pages, |page| page.is_dontfork = is_dontfork);
    }

    /// The simulated kernel never reclaims, so the call itself has nothing to do.
    pub fn mlock(&self, pages: Range<usize>, locks: bool) {
        let locking = Locking { range: addresses(&pages), locks, locks_future: None };
        advice::mlock(&self.space, locking, || Ok(0), || Ok(0)).unwrap();
    }

    /// Resizes or moves `old`, which is one VMA to the program. With `MREMAP_FIXED` it goes to page `to`.
    pub fn mremap(
        &self,
        old: Range<usize>,
        count: usize,
        flags: i32,
        to: usize,
    ) -> nix::Result<Range<usize>> {
        let replaced = if flags & MREMAP_FIXED != 0 { to..to + count } else { 0..0 };
        let was_paged = self.space.is_paged(&addresses(&old));
        let request =
            Mremap { old: addresses(&old), new_len: count * PAGE, flags, replaced: addresses(&replaced) };
        let is_made = Cell::new(false);
        let call = || {
            is_made.set(true);
            match self.is_refused(&replaced) {
                true => Err(Errno::ENOMEM),
                // SAFETY: the memory is simulated.
                false => unsafe {
                    self.calls().mremap(&addresses(&old), count * PAGE, flags, addresses(&replaced).start)
                },
            }
        };
        // SAFETY: as above.
        let new = match unsafe { mremap(&self.space, request, call) } {
            Ok(start) => pages_at(start, count),
            Err(Errno::ENOMEM) => {
                return Err(Errno::ENOMEM).inspect_err(|_| self.note_paged(&old, "not moved"));
            }
            Err(errno) => {
                fail(format_args!("mremap of {old:?} has given {errno}, as it would not without us"))
            }
        };
        if was_paged {
            let moved = if is_made.get() { "moved" } else { "moved in parts" };
            self.note(if new.start == old.start { "resized" } else { moved });
        }
        let mut model = self.model();
        let contents = model.pages[old.clone()].to_vec();
        let kept = count.min(contents.len());
        if flags & MREMAP_DONTUNMAP != 0 {
            model.update(old, |page| page.value = 0);
        } else {
            model.pages[old].fill(None);
        }
        model.map(new.clone(), contents[kept - 1].expect("it was mapped"));
        model.pages[new.start..new.start + kept].copy_from_slice(&contents[..kept]);
        Ok(new)
    }

    /// Returns what the child does first, which gives the child.
    pub fn fork(&self) -> impl FnOnce() -> Self + Send + use<> {
        let mut snapshot = Snapshot::take(&self.space).unwrap();
        self.note(match (snapshot.is_paging(), snapshot.has_stored()) {
            (false, _) => "forked behind gates",
            (true, false) => "forked with shared pages",
            (true, true) => "forked with stored pages",
        });
        let files = snapshot.has_stored().then(|| snapshot.open_files().unwrap());
        let tree = self.job.tree.clone();
        let enrolled = tree.enrol(Some(self.job.credit().family()));
        snapshot.endow(enrolled.0);
        slow("fork");
        let kernel = self.calls().fork();
        // A real parent waits until a child that starts a pager has dropped its copies.
        if !snapshot.has_stored() {
            tree.watch(enrolled.0, &kernel);
        }
        let model = self.model().fork();
        let heritage = snapshot.bequeath_copy();
        let setting = self.setting;
        drop(snapshot);
        move || {
            Self::assemble(setting, kernel, tree, enrolled, model, |kernel, job| {
                heritage.into_address_space(Child { kernel: Box::new(kernel), job, files, in_use: 0..0 })
            })
        }
    }

    /// Reads every page, whatever its protection, and checks that the kernel has mapped no other.
    pub fn check_all(&self) {
        let count = self.model().pages.len();
        let mut page = 0;
        while page < count {
            let vma = self.model().vma_in(page..count);
            if vma.is_empty() && self.kernel.tables().vmas.at(addresses(&vma).start).is_some() {
                fail(format_args!("page {page} is mapped, and should not be"));
            }
            if !vma.is_empty() && !self.allows(page, false) {
                self.mprotect(vma.clone(), PROT_READ).unwrap();
            }
            page = vma.end.max(page + 1);
            // Reading a page that has never been written is slow, and proves least.
            for page in vma {
                let has_bytes = self.model().pages[page].is_some_and(|page| page.value != 0);
                if has_bytes || chance(32) {
                    self.access(1, page, false);
                }
            }
        }
    }

    /// Waits until the pager's threads have taken up the blocks that calls have left for them to release.
    pub fn await_releases(&self) {
        while self.space.pager().is_some_and(|pager| pager.engine().parts().storage.deferred() > 0) {
            sleep(Duration::from_millis(1));
        }
    }

    /// Unmaps everything, which must leave nothing in the budget or the store.
    pub fn exit(&self) {
        let all = 0..self.model().pages.len();
        while self.munmap(all.clone()).is_err() {}
        let account = self.job.credit().account();
        assert!(account.shared() == 0 && (account.granted() == 0 || self.space.is_paging()));
        self.await_releases();
        self.job.vitals.has_exited.store(true, Relaxed);
        let Some(pager) = self.space.pager() else { return };
        let stats = pager.engine().stats(None);
        for (count, event) in [(stats.evictions, "evicted"), (stats.decompressed_bytes, "hit in the tier")] {
            if count > 0 {
                self.note(event);
            }
        }
        // The evictor may be in the middle of preparing a frame, and the tier of a spill.
        sleep(Duration::from_millis(100));
        let stats = pager.engine().stats(None);
        let left = [stats.resident_bytes, stats.compressed_bytes, stats.stored_bytes];
        let charged = pager.engine().parts().budget.used();
        if left != [0; 3] || charged > 0 {
            fail(format_args!("with nothing mapped, {charged} bytes are charged and {left:?} are kept"));
        }
    }
}
