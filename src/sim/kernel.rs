//! A kernel whose page tables are a map, and its userfaultfd. `mm.rs` has the calls that change VMAs.
//!
//! The bytes of regions and frames are in real memory, at their real addresses. Those of a whole process cannot be, as
//! a forked child has the same addresses. They lie in [`WINDOW`], which each kernel backs with memory of its own, and
//! only there are VMAs and their protection looked at.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::vma_tree::{KernelVma, VmaTree};
use crate::base::{EXTENT, extent_of};
use crate::sys::kernel::{Answer, Kernel, Role, Trap};
use crate::sys::memory::{self, Mapping, READ_WRITE};
use crate::sys::sched::{chance, fail, now, random, sleep, slow, use_descriptor, wait};

pub const PAGE: usize = 4096;
/// No real memory is mapped here.
pub const WINDOW: Range<usize> = 1 << 40..(1 << 40) + 32 * EXTENT;
/// The part of it where a pager's scratch mappings go.
pub const PAGERS_OWN: Range<usize> = WINDOW.end - 8 * EXTENT..WINDOW.end;

/// How an access can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Segv,
    Bus,
}

/// How the kernel misbehaves. docs/architecture.md says which releases do what.
#[derive(Clone, Copy, Default)]
pub struct Quirks {
    pub short_calls: bool,
    pub uncounted_moves: bool,
    pub migrates: bool,
    pub crashes_on_migration: bool,
    pub swaps: bool,
    pub crashes_on_swap: bool,
    pub merges: bool,
    pub splits_and_joins: bool,
    /// It refuses `process_vm_writev`, the page map of a process without a pager, and writes through /proc to inaccessible
    /// pages.
    pub is_sandboxed: bool,
    /// A program's call may fail with `ENOMEM`, before or after it has unmapped what it was to replace.
    pub refuses_calls: bool,
    pub moves_several_vmas: bool,
    /// No real kernel does these two.
    pub forgets_protection: bool,
    pub forgets_wakes: bool,
}

impl Quirks {
    pub const RESTLESS: Self = Self {
        short_calls: true,
        uncounted_moves: true,
        migrates: true,
        crashes_on_migration: false,
        swaps: true,
        crashes_on_swap: false,
        merges: true,
        splits_and_joins: true,
        is_sandboxed: false,
        refuses_calls: true,
        moves_several_vmas: true,
        forgets_protection: false,
        forgets_wakes: false,
    };
}

#[derive(Clone, Copy, Default)]
pub struct Page {
    pub is_protected: bool,
    pub is_swapped: bool,
    /// Merged by KSM, or in the swap cache, until it is next written to.
    pub is_shared: bool,
    /// It has only been read, so it is the kernel's page of zeros.
    pub is_zero_page: bool,
    /// What tells it from others in each process that has it by a fork, until it is next written to.
    pub forked_as: Option<u64>,
    /// Direct I/O under way.
    pub pins: u32,
}

#[derive(Clone, Copy)]
pub struct Extent {
    pub role: Role,
    pub allows_huge: bool,
    pub is_huge: bool,
    pub is_mergeable: bool,
    pub migrates_until: u64,
    /// The page map has just shown it present. The engine has no defence against a migration now.
    pub is_about_to_move: bool,
}

impl Extent {
    pub fn new(role: Role, allows_huge: bool) -> Self {
        Self {
            role,
            allows_huge,
            is_huge: false,
            is_mergeable: false,
            migrates_until: 0,
            is_about_to_move: false,
        }
    }
}

#[derive(Default)]
pub struct Tables {
    /// The engine touches frames behind our back, so there this lacks some.
    pub pages: FxHashMap<usize, Page>,
    pub extents: FxHashMap<usize, Extent>,
    pub has_swap: bool,
    pub merges_everything: bool,
    pub events: BTreeMap<&'static str, usize>,
    pub poisoned: BTreeSet<usize>,
    pub guards: BTreeSet<usize>,
    /// The ranges for which an `mprotect` has been refused, by their ends. No second one is.
    pub refused: BTreeSet<[usize; 2]>,
    pub vmas: VmaTree,
    /// The real memory behind [`WINDOW`].
    window: Option<Mapping>,
    /// Real addresses that are kept unused.
    pub gaps: Vec<Mapping>,
    traps: VecDeque<Trap>,
    /// The page that each trapped thread waits for.
    waiting: BTreeMap<u32, usize>,
    unread_remaps: usize,
    endless_moves: usize,
}

impl Tables {
    pub fn note(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    pub fn extent(&mut self, address: usize) -> &mut Extent {
        self.extents.get_mut(&extent_of(address).start).expect("the address has been opened")
    }

    pub fn is_pinned(&self, range: Range<usize>) -> bool {
        range.step_by(PAGE).any(|page| self.pages.get(&page).is_some_and(|page| page.pins > 0))
    }

    /// What the page map says. It shows a guard as a page in swap.
    pub fn is_occupied(&self, page: usize) -> bool {
        self.pages.contains_key(&page) || self.guards.contains(&page)
    }

    pub fn has_guard(&self, range: Range<usize>) -> bool {
        self.guards.range(range).next().is_some()
    }

    /// Those of a whole process that take memory.
    pub fn program_pages(&self) -> impl Iterator<Item = &Page> {
        let zone = WINDOW.start..PAGERS_OWN.start;
        self.pages
            .iter()
            .filter(move |(at, page)| zone.contains(at) && !page.is_zero_page)
            .map(|(_, page)| page)
    }

    /// Wherever the bytes at these addresses really are.
    pub fn bytes(&self, range: Range<usize>) -> &'static mut [u8] {
        let backing = self.window.as_ref().filter(|_| WINDOW.contains(&range.start));
        let start =
            backing.map_or(range.start, |backing| backing.range().start + (range.start - WINDOW.start));
        bytes(start..start + range.len())
    }

    /// The VMA that has all of `range`. Outside the window, all memory counts as one that is registered.
    fn vma_of(&self, range: &Range<usize>) -> Option<KernelVma> {
        if !WINDOW.contains(&range.start) {
            return Some(KernelVma { is_registered: true, ..KernelVma::new(READ_WRITE) });
        }
        self.vmas.spanning(range).map(|(_, vma)| vma)
    }

    fn is_registered(&self, range: &Range<usize>) -> bool {
        self.vma_of(range).is_some_and(|vma| vma.is_registered)
    }

    fn check_mapped(&self, range: &Range<usize>) -> io::Result<()> {
        let has_gap = WINDOW.contains(&range.start) && !self.vmas.gaps(range).is_empty();
        if has_gap { Err(Errno::ENOMEM.into()) } else { Ok(()) }
    }

    /// Whether the page's VMA allows the access. If that is not registered, a hole gets a page of zeros.
    fn check_vma(&mut self, page: usize, write: bool) -> bool {
        let allows = |vma: &KernelVma| {
            if write { vma.prot & libc::PROT_WRITE != 0 } else { vma.prot != libc::PROT_NONE }
        };
        let Some(vma) = self.vma_of(&(page..page + PAGE)).filter(allows) else { return false };
        if self.guards.contains(&page) {
            self.note("stopped by a guard");
            return false;
        }
        if !vma.is_registered {
            self.pages.entry(page).or_insert(Page { is_zero_page: !write, ..Page::default() });
        }
        if write {
            self.vmas.prepare_anon_vma(page);
        }
        true
    }

    pub fn free(&mut self, range: Range<usize>) {
        for address in range.step_by(PAGE) {
            let page = self.pages.remove(&address);
            let extent = self.extent(address);
            (extent.is_huge, extent.migrates_until) = (false, 0);
            let is_frame = extent.role == Role::Frames;
            if page.is_some() || is_frame {
                self.bytes(address..address + PAGE).fill(0);
            }
            if page.is_some_and(|page| page.pins > 0) {
                self.note("freed under direct I/O");
            }
        }
    }

    /// Makes a page usable as an access would. False if that traps.
    fn fault_in(&mut self, address: usize, write: bool) -> bool {
        let Some(page) = self.pages.get_mut(&address) else { return false };
        page.is_swapped = false;
        page.is_shared &= !write || page.is_protected;
        if write && !page.is_protected {
            page.is_zero_page = false;
            page.forked_as = None;
        }
        !(write && page.is_protected)
    }
}

/// Real memory, which only the running coroutine is using.
pub fn bytes(range: Range<usize>) -> &'static mut [u8] {
    // SAFETY: callers name memory that the engine has mapped, and drop the slice before they yield.
    unsafe { std::slice::from_raw_parts_mut(range.start as *mut u8, range.len()) }
}

#[derive(Clone)]
pub struct SimKernel {
    pub quirks: Quirks,
    tables: Arc<Mutex<Tables>>,
}

impl SimKernel {
    pub fn new(quirks: Quirks) -> Self {
        Self { quirks, tables: Arc::default() }
    }

    /// One for a whole process.
    pub fn with_window(quirks: Quirks) -> Self {
        let extents = WINDOW.step_by(EXTENT).map(|start| (start, Extent::new(Role::Region, false))).collect();
        let window = Some(Mapping::new(WINDOW.len(), PAGE, false).unwrap());
        Self { quirks, tables: Arc::new(Mutex::new(Tables { extents, window, ..Tables::default() })) }
    }

    /// Nobody yields while they have this.
    pub fn tables(&self) -> MutexGuard<'_, Tables> {
        self.tables.try_lock().expect("it is not held across a switch")
    }

    pub fn has_events(&self) -> bool {
        let tables = self.tables();
        !tables.traps.is_empty() || tables.unread_remaps > 0
    }

    /// Returns once all of `pages` can be used at once, as one instruction needs.
    pub fn access(&self, thread: u32, pages: &[usize], write: bool) -> Result<(), Signal> {
        loop {
            let mut tables = self.tables();
            if pages.iter().any(|page| tables.poisoned.contains(page)) {
                return Err(Signal::Bus);
            }
            if !pages.iter().all(|&page| tables.check_vma(page, write)) {
                return Err(Signal::Segv);
            }
            let Some(&page) = pages.iter().find(|&&page| !tables.fault_in(page, write)) else {
                return Ok(());
            };
            let protected = tables.pages.contains_key(&page);
            tables.traps.push_back(Trap { address: page + 8, thread, write, protected });
            tables.waiting.insert(thread, page);
            drop(tables);
            // A signal makes the thread try again, and its trap may have been read by then.
            let has_signal = chance(16) && !self.quirks.forgets_wakes;
            let patience = if has_signal { Duration::from_micros(40) } else { Duration::MAX };
            wait(patience, || !self.tables().waiting.contains_key(&thread));
            self.tables().traps.retain(|trap| trap.thread != thread);
        }
    }

    /// The kernel reads or writes `range` for a system call, which cannot wait for a handler.
    pub fn try_use_buffer(&self, range: Range<usize>, write: bool) -> Result<(), Errno> {
        let mut tables = self.tables();
        for page in (range.start - range.start % PAGE..range.end).step_by(PAGE) {
            if tables.extent(page).role == Role::Frames {
                tables.pages.entry(page).or_default();
            }
            if !tables.check_vma(page, write) {
                return Err(Errno::EFAULT);
            }
            // With privilege it would wait, and if the caller is the pager, for ever.
            if !tables.fault_in(page, write) {
                drop(tables);
                fail(format_args!("EFAULT at {page:#x}, which is absent or protected"));
            }
        }
        Ok(())
    }

    pub fn use_buffer(&self, range: Range<usize>, write: bool) {
        self.try_use_buffer(range, write).unwrap_or_else(|_| fail("EFAULT on a buffer that is inaccessible"));
    }

    /// Returns once a handler has read it.
    pub fn send_remap_event(&self) {
        self.tables().unread_remaps += 1;
        wait(Duration::MAX, || self.tables().unread_remaps == 0);
    }

    /// Other threads run during a call. Fails as the kernel does while a remap event is unread.
    fn enter(&self, call: &str) -> Result<MutexGuard<'_, Tables>, (Errno, usize)> {
        use_descriptor(call);
        let mut tables = self.tables();
        if tables.unread_remaps > 0 {
            tables.note("refused during a remap");
            return Err((Errno::EAGAIN, 0));
        }
        Ok(tables)
    }

    fn remap(&self, call: &str) {
        slow(call);
        if self.tables().endless_moves > 0 {
            fail(format_args!("hang: {call} waits for a move that only the watchdog, behind it, can end"));
        }
    }

    /// Does `step` for each page of `len` bytes, and counts as the kernel does.
    fn each_page(&self, len: usize, step: impl Fn(usize) -> Result<(), Errno>) -> Answer {
        let cut = (self.quirks.short_calls && chance(8))
            .then(|| random(|random| random.usize(..len / PAGE)) * PAGE);
        for done in (0..len).step_by(PAGE) {
            if cut == Some(done) {
                self.tables().note("short call");
                return Err((Errno::EAGAIN, done));
            }
            step(done).map_err(|errno| (if done > 0 { Errno::EAGAIN } else { errno }, done))?;
        }
        Ok(())
    }

    fn move_page(&self, to: usize, from: usize) -> Result<(), Errno> {
        let mut tables = self.tables();
        if tables.pages.contains_key(&to) {
            return Err(Errno::EEXIST);
        }
        let page = *tables.pages.get(&from).ok_or(Errno::ENOENT)?;
        if page.is_shared || page.pins > 0 {
            tables.note("busy");
            return Err(Errno::EBUSY);
        }
        if page.is_swapped && self.quirks.crashes_on_swap {
            drop(tables);
            fail("kernel crash: a move met the swap cache");
        }
        if page.is_swapped && page.is_protected {
            tables.note("protection carried along");
        }
        tables.bytes(to..to + PAGE).copy_from_slice(tables.bytes(from..from + PAGE));
        tables.vmas.prepare_anon_vma(to);
        tables.free(from..from + PAGE);
        tables.pages.insert(to, Page { is_protected: page.is_swapped && page.is_protected, ..page });
        Ok(())
    }

    /// The kernel cannot split a huge page that someone holds, and tries until `to` is taken.
    fn spin_while_held(&self, to: usize, from: usize) {
        let is_stuck = || {
            let tables = self.tables();
            tables.is_pinned(extent_of(from)) && !tables.pages.contains_key(&to)
        };
        if is_stuck() {
            self.tables().note("endless move");
            self.tables().endless_moves += 1;
            while is_stuck() {
                sleep(Duration::from_micros(500));
            }
            self.tables().endless_moves -= 1;
        }
    }
}

impl Kernel for SimKernel {
    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()> {
        self.remap("mmap");
        // SAFETY: the caller gives the range up.
        unsafe { memory::renew(range.start, range.len(), false) }?;
        let mut tables = self.tables();
        tables.pages.retain(|page, _| !range.contains(page));
        tables.poisoned.retain(|page| !range.contains(page));
        for start in range.clone().step_by(EXTENT).filter(|_| range.len() >= EXTENT) {
            tables.extents.insert(start, Extent::new(role, huge));
        }
        Ok(())
    }

    fn register(&self, range: Range<usize>, huge: bool) -> io::Result<()> {
        self.remap("UFFDIO_REGISTER");
        let mut tables = self.tables();
        tables.check_mapped(&range)?;
        tables.vmas.update(&range, |vma| (vma.is_registered, vma.is_nohugepage) = (true, !huge));
        Ok(())
    }

    unsafe fn unregister(&self, range: Range<usize>) -> io::Result<()> {
        self.remap("UFFDIO_UNREGISTER");
        let mut tables = self.tables();
        tables.vmas.update(&range, |vma| vma.is_registered = false);
        for page in range.clone().step_by(PAGE) {
            tables.pages.entry(page).and_modify(|page| page.is_protected = false);
        }
        tables.waiting.retain(|_, page| !range.contains(page));
        Ok(())
    }

    unsafe fn mprotect(&self, range: Range<usize>, prot: i32) -> nix::Result<()> {
        slow("mprotect");
        self.tables().vmas.update(&range, |vma| vma.prot = prot);
        Ok(())
    }

    fn descriptor(&self) -> BorrowedFd<'_> {
        // SAFETY: standard error stays open, and the simulated queue only looks whether there is one.
        unsafe { BorrowedFd::borrow_raw(2) }
    }

    fn read_traps(&self, traps: &mut Vec<Trap>) -> io::Result<()> {
        slow("read");
        let mut tables = self.tables();
        let count = tables.traps.len().min(random(|random| random.usize(1..4)));
        traps.extend(tables.traps.drain(..count));
        tables.unread_remaps = 0;
        Ok(())
    }

    fn wake(&self, range: Range<usize>) -> io::Result<()> {
        use_descriptor("UFFDIO_WAKE");
        if !(self.quirks.forgets_wakes && chance(100)) {
            self.tables().waiting.retain(|_, page| !range.contains(page));
        }
        Ok(())
    }

    fn protect(&self, range: Range<usize>, protect: bool) -> Answer {
        let mut tables = self.enter("UFFDIO_WRITEPROTECT")?;
        if !range.is_empty() && !tables.is_registered(&range) {
            return Err((Errno::ENOENT, 0));
        }
        for page in range.step_by(PAGE) {
            tables.pages.entry(page).and_modify(|page| page.is_protected = protect);
        }
        Ok(())
    }

    unsafe fn copy(&self, to: usize, from: Range<usize>, protect: bool) -> Answer {
        if !self.enter("UFFDIO_COPY")?.is_registered(&(to..to + from.len())) {
            return Err((Errno::ENOENT, 0));
        }
        self.each_page(from.len(), |done| {
            let mut tables = self.tables();
            let to = to + done;
            let from = from.start + done;
            if let Some(page) = tables.pages.get(&to) {
                if page.is_swapped {
                    tables.note("swapped page taken for a hole");
                }
                return Err(Errno::EEXIST);
            }
            tables.bytes(to..to + PAGE).copy_from_slice(tables.bytes(from..from + PAGE));
            tables.vmas.prepare_anon_vma(to);
            tables.pages.insert(to, Page { is_protected: protect, ..Page::default() });
            Ok(())
        })
    }

    unsafe fn move_pages(&self, to: usize, from: Range<usize>) -> Answer {
        let mut tables = self.enter("UFFDIO_MOVE")?;
        let is_movable = |start: usize| {
            tables
                .vma_of(&(start..start + from.len()))
                .is_some_and(|vma| vma.is_registered && vma.prot == READ_WRITE)
        };
        if !is_movable(to) || !is_movable(from.start) {
            return Err((Errno::EINVAL, 0));
        }
        let source = *tables.extent(from.start);
        tables.extent(from.start).is_about_to_move = false;
        if tables.pages.contains_key(&to) {
            return Err((Errno::EEXIST, 0));
        }
        let is_whole = from.len() == EXTENT;
        if source.role == Role::Frames && to != from.start {
            from.clone().step_by(PAGE).for_each(|page| _ = tables.pages.entry(page).or_default());
        }
        let is_huge = source.is_huge || source.role == Role::Frames && source.allows_huge && is_whole;
        if now() < source.migrates_until && !self.quirks.crashes_on_migration {
            tables.note("absent while migrating");
            return Err((Errno::ENOENT, 0));
        }
        if is_huge && is_whole && tables.is_pinned(from.clone()) {
            return Err((Errno::EBUSY, 0));
        }
        drop(tables);
        if is_huge && is_whole && now() < source.migrates_until {
            fail("kernel crash: a move met a migrating huge page");
        } else if is_huge && !is_whole {
            self.spin_while_held(to, from.start);
        }
        let uncounted = (self.quirks.uncounted_moves && chance(4))
            .then(|| random(|random| random.usize(..from.len() / PAGE)));
        self.each_page(from.len(), |done| {
            self.move_page(to + done, from.start + done)?;
            if uncounted != Some(done / PAGE) {
                return Ok(());
            }
            self.tables().note("uncounted move");
            Err(Errno::EEXIST)
        })?;
        if is_huge && is_whole {
            self.tables().note("huge move");
            self.tables().extent(to).is_huge = true;
        }
        Ok(())
    }

    unsafe fn release(&self, ranges: Vec<Range<usize>>) -> io::Result<()> {
        for range in ranges {
            slow("MADV_DONTNEED");
            self.tables().check_mapped(&range)?;
            self.tables().free(range);
        }
        Ok(())
    }

    unsafe fn move_page_tables_away(&self, range: Range<usize>) -> io::Result<()> {
        self.remap("mremap");
        self.tables().free(range);
        self.send_remap_event();
        Ok(())
    }

    unsafe fn poison(&self, range: Range<usize>) -> io::Result<()> {
        self.remap("mmap");
        self.tables().free(range.clone());
        self.tables().poisoned.extend(range.step_by(PAGE));
        Ok(())
    }

    fn pages_out_of_ram(&self, range: Range<usize>) -> io::Result<Vec<usize>> {
        slow("mincore");
        let tables = self.tables();
        tables.check_mapped(&range)?;
        Ok(range
            .step_by(PAGE)
            .filter(|page| tables.pages.get(page).is_none_or(|page| page.is_swapped))
            .collect())
    }

    fn is_present(&self, address: usize) -> bool {
        use_descriptor("pagemap");
        let mut tables = self.tables();
        if now() < tables.extent(address).migrates_until {
            tables.note("migration seen");
            return false;
        }
        tables.extent(address).is_about_to_move = true;
        tables.pages.get(&address).is_none_or(|page| !page.is_swapped)
    }

    fn fault_in_writable(&self, range: Range<usize>) -> io::Result<()> {
        slow("MADV_POPULATE_WRITE");
        Ok(self.try_use_buffer(range, true)?)
    }

    fn split_huge_page(&self, _: usize) {
        slow("MADV_COLD");
    }

    fn read_checked(&self, address: usize, to: &mut [u8]) -> Result<(), Errno> {
        slow("process_vm_writev");
        if self.quirks.is_sandboxed {
            self.tables().note("refused read");
            return Err(Errno::EPERM);
        }
        self.try_use_buffer(address..address + to.len(), false)?;
        self.use_buffer(to.as_ptr() as usize..to.as_ptr() as usize + to.len(), true);
        to.copy_from_slice(self.tables().bytes(address..address + to.len()));
        Ok(())
    }

    fn force_read(&self, address: usize, to: &mut [u8]) -> bool {
        use_descriptor("reading /proc/self/mem");
        if self.tables().has_guard(address..address + to.len()) {
            return false;
        }
        to.copy_from_slice(self.tables().bytes(address..address + to.len()));
        true
    }

    fn merges_everything(&self) -> bool {
        slow("prctl");
        self.tables().merges_everything
    }

    fn forbid_merging(&self, range: Range<usize>) -> io::Result<()> {
        slow("MADV_UNMERGEABLE");
        self.tables().note("merging forbidden");
        range.step_by(EXTENT).for_each(|start| self.tables().extent(start).is_mergeable = false);
        Ok(())
    }

    fn has_swap(&self) -> bool {
        slow("sysinfo");
        self.tables().has_swap
    }
}
