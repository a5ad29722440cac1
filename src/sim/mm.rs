//! The simulated kernel's `mmap` and its kin, for a process whose memory lies in [`WINDOW`].

use std::io;
use std::ops::Range;
use std::time::Duration;

use libc::{MREMAP_DONTUNMAP, MREMAP_FIXED, MREMAP_MAYMOVE};
use nix::errno::Errno;

use super::kernel::{Extent, PAGE, PAGERS_OWN, Page, SimKernel, Tables, WINDOW};
use super::vma_tree::KernelVma;
use crate::base::EXTENT;
use crate::sys::kernel::{Kernel, Role};
use crate::sys::memory::{self, MADV_GUARD_INSTALL, MADV_GUARD_REMOVE, Mapping, READ_WRITE};
use crate::sys::mm::{MapCalls, Mm};
use crate::sys::sched::{chance, fail, random, sleep, slow, use_descriptor};

/// So few that a pager must hide runs of pages, and ration boundaries.
const MAX_MAP_COUNT: usize = 256;

/// The calls of the program or those of its pager, which differ in where new mappings go.
#[derive(Clone)]
pub struct SimMm {
    kernel: SimKernel,
    zone: Range<usize>,
}

fn unmap(tables: &mut Tables, range: &Range<usize>) {
    for (part, _) in tables.vmas.parts(range) {
        tables.free(part);
    }
    tables.vmas.remove(range.clone());
    tables.poisoned.retain(|page| !range.contains(page));
    tables.guards.retain(|page| !range.contains(page));
}

/// Moves the pages of `from`, which lies in `vma`, to a new VMA at `to`, where nothing is mapped.
fn move_vma(tables: &mut Tables, from: &Range<usize>, mut vma: KernelVma, to: Range<usize>, stays: bool) {
    let is_frame = tables.extent(from.start).role == Role::Frames;
    if is_frame {
        tables.vmas.prepare_anon_vma(from.start);
        vma = tables.vmas.at(from.start).expect("it is mapped").1;
    }
    for (old, new) in from.clone().step_by(PAGE).zip(to.clone().step_by(PAGE)) {
        if tables.guards.remove(&old) {
            tables.guards.insert(new);
        }
        let unseen = is_frame.then(Page::default);
        if let Some(page) = tables.pages.get(&old).copied().or(unseen) {
            tables.bytes(new..new + PAGE).copy_from_slice(tables.bytes(old..old + PAGE));
            tables.pages.insert(new, page);
        }
    }
    tables.free(from.clone());
    let distance = to.start.wrapping_sub(from.start);
    let displacement = if vma.anon_vma.is_some() { vma.displacement.wrapping_add(distance) } else { 0 };
    let was_whole = tables.vmas.at(from.start).is_some_and(|(whole, _)| whole == *from);
    if !stays {
        tables.vmas.remove(from.clone());
    } else if was_whole {
        tables.note("a VMA left bare");
        tables.vmas.insert(from.clone(), KernelVma { anon_vma: None, ..vma });
    }
    tables.vmas.insert(to, KernelVma { displacement, ..vma });
}

impl SimMm {
    pub fn for_program(kernel: SimKernel, zone: Range<usize>) -> Self {
        Self { kernel, zone }
    }

    pub fn for_pager(kernel: SimKernel) -> Self {
        Self { kernel, zone: PAGERS_OWN }
    }

    /// As Linux does, this puts a new mapping right beside an old one.
    fn find_room(&self, tables: &Tables, len: usize) -> nix::Result<usize> {
        let mut gaps = tables.vmas.gaps(&self.zone);
        gaps.retain(|gap| gap.len() >= len);
        let gap = random(|random| random.choice(gaps)).ok_or(Errno::ENOMEM)?;
        Ok(if chance(2) { gap.start } else { gap.end - len })
    }

    /// From Linux 6.17 on, a move to a fixed place takes several VMAs, one by one. One that is registered with a
    /// userfaultfd is refused only when its turn comes.
    fn move_several(tables: &mut Tables, old: &Range<usize>, to: usize, stays: bool) -> nix::Result<usize> {
        tables.note("several VMAs moved at once");
        for (part, vma) in tables.vmas.parts(old) {
            let start = to + (part.start - old.start);
            let place = start..start + part.len();
            if vma.is_registered && part.start > old.start {
                return Err(Errno::EFAULT);
            }
            unmap(tables, &place);
            move_vma(tables, &part, vma, place, stays);
        }
        Ok(to)
    }

    /// Returns the new address, and whether a registered VMA has moved.
    fn remap(&self, old: &Range<usize>, new_len: usize, flags: i32, to: usize) -> nix::Result<(usize, bool)> {
        let tables = &mut *self.kernel.tables();
        let is_fixed = flags & MREMAP_FIXED != 0;
        let stays = flags & MREMAP_DONTUNMAP != 0;
        let kept = old.start..old.end.min(old.start.saturating_add(new_len));
        let (_, first) = tables.vmas.at(old.start).ok_or(Errno::EFAULT)?;
        let is_several = tables.vmas.spanning(&kept).is_none();
        if self.kernel.quirks.moves_several_vmas && is_several && is_fixed && new_len == old.len() {
            return Self::move_several(tables, old, to, stays).map(|to| (to, first.is_registered));
        }
        // Both are gone for good, whatever fails afterwards.
        if is_fixed {
            unmap(tables, &(to..to + new_len));
        }
        if kept.end < old.end {
            unmap(tables, &(kept.end..old.end));
        }
        let must_move = is_fixed || stays;
        if !must_move && new_len <= old.len() {
            return Ok((old.start, false));
        }
        let (whole, vma) = tables.vmas.spanning(&kept).ok_or(Errno::EFAULT)?;
        let added = old.end..old.start.saturating_add(new_len);
        let has_room = || added.end <= self.zone.end && tables.vmas.parts(&added).is_empty();
        if !must_move && whole.end == old.end && has_room() {
            tables.vmas.insert(added, vma);
            return Ok((old.start, false));
        }
        if flags & MREMAP_MAYMOVE == 0 {
            return Err(Errno::ENOMEM);
        }
        let to = if is_fixed { to } else { self.find_room(tables, new_len)? };
        move_vma(tables, &kept, vma, to..to + new_len, stays);
        Ok((to, vma.is_registered))
    }

    /// The child's kernel. Its VMAs are not registered, and no two of them can join.
    pub fn fork(&self) -> SimKernel {
        let kernel = SimKernel::with_window(self.kernel.quirks);
        let mut parent = self.kernel.tables();
        let mut child = kernel.tables();
        for (part, vma) in parent.vmas.parts(&self.zone).into_iter().filter(|(_, vma)| !vma.is_dontfork) {
            let anon_vma = vma.anon_vma.map(|_| child.vmas.new_anon_vma());
            child.vmas.insert(part.clone(), KernelVma { anon_vma, is_registered: false, ..vma });
            child.guards.extend(parent.guards.range(part.clone()));
            for address in part.step_by(PAGE) {
                let Some(page) = parent.pages.get_mut(&address) else { continue };
                page.is_shared = true;
                page.forked_as.get_or_insert_with(|| random(|random| random.u64(..)));
                let Page { is_zero_page, forked_as, .. } = *page;
                child
                    .pages
                    .insert(address, Page { is_shared: true, is_zero_page, forked_as, ..Page::default() });
                child.bytes(address..address + PAGE).copy_from_slice(parent.bytes(address..address + PAGE));
            }
        }
        drop(child);
        kernel
    }

    /// Goes on past a gap, as `madvise` does.
    fn update(&self, range: &Range<usize>, change: impl Fn(&mut KernelVma)) -> nix::Result<()> {
        let mut tables = self.kernel.tables();
        tables.vmas.update(range, change);
        if tables.vmas.gaps(range).is_empty() { Ok(()) } else { Err(Errno::ENOMEM) }
    }

    /// Whether a call on guarded pages runs out of VMAs halfway.
    fn refuses_to_protect(&self, range: &Range<usize>) -> bool {
        let mut tables = self.kernel.tables();
        let may_refuse =
            self.kernel.quirks.refuses_calls && range.len() > PAGE && tables.has_guard(range.clone());
        let refuses = may_refuse && chance(16) && tables.refused.insert([range.start, range.end]);
        if refuses {
            tables.note("protected halfway");
        }
        refuses
    }

    /// The kernel frees what is there, and then starts again. Other threads run in between.
    fn install_guards(&self, range: &Range<usize>) -> nix::Result<()> {
        if self.kernel.quirks.refuses_calls && chance(32) {
            self.kernel.tables().guards.insert(range.start);
            self.kernel.tables().free(range.start..range.start + PAGE);
            return Err(Errno::ENOMEM);
        }
        self.kernel.tables().free(range.clone());
        slow("MADV_GUARD_INSTALL");
        let mut tables = self.kernel.tables();
        tables.free(range.clone());
        tables.vmas.prepare_anon_vma(range.start);
        tables.guards.extend(range.clone().step_by(PAGE));
        Ok(())
    }

    /// What the pager's own code does here would be a crash if it faulted.
    fn access_directly(&self, range: Range<usize>, write: bool) -> &'static mut [u8] {
        if self.kernel.try_use_buffer(range.clone(), write).is_err() {
            fail(format_args!("the pager itself has faulted at {:#x}", range.start));
        }
        self.kernel.tables().bytes(range)
    }
}

impl MapCalls for SimMm {
    unsafe fn mmap(&self, address: usize, len: usize, prot: i32, flags: i32) -> nix::Result<usize> {
        slow("mmap");
        let tables = &mut *self.kernel.tables();
        let start = if flags & libc::MAP_FIXED != 0 { address } else { self.find_room(tables, len)? };
        unmap(tables, &(start..start + len));
        tables.vmas.insert(start..start + len, KernelVma::new(prot));
        Ok(start)
    }

    unsafe fn munmap(&self, range: &Range<usize>) -> nix::Result<()> {
        slow("munmap");
        unmap(&mut self.kernel.tables(), range);
        Ok(())
    }

    unsafe fn mprotect(&self, range: &Range<usize>, prot: i32) -> nix::Result<()> {
        slow("mprotect");
        if self.refuses_to_protect(range) {
            let done = range.start..range.start + range.len() / PAGE / 2 * PAGE;
            self.kernel.tables().vmas.update(&done, |vma| vma.prot = prot);
            return Err(Errno::ENOMEM);
        }
        let first_gap = self.kernel.tables().vmas.gaps(range).first().map(|gap| gap.start);
        if first_gap != Some(range.start) {
            self.update(&(range.start..first_gap.unwrap_or(range.end)), |vma| vma.prot = prot)?;
        }
        if first_gap.is_none() { Ok(()) } else { Err(Errno::ENOMEM) }
    }

    unsafe fn mremap(&self, old: &Range<usize>, new_len: usize, flags: i32, to: usize) -> nix::Result<usize> {
        slow("mremap");
        let (address, sends_event) = self.remap(old, new_len, flags, to)?;
        if sends_event {
            self.kernel.send_remap_event();
        }
        Ok(address)
    }

    unsafe fn madvise(&self, range: &Range<usize>, advice: i32) -> nix::Result<()> {
        slow("madvise");
        match advice {
            libc::MADV_DONTNEED => {
                let mut tables = self.kernel.tables();
                for (part, _) in tables.vmas.parts(range) {
                    tables.free(part);
                }
                drop(tables);
                self.update(range, |_| {})
            }
            libc::MADV_DONTFORK | libc::MADV_DOFORK => {
                self.update(range, |vma| vma.is_dontfork = advice == libc::MADV_DONTFORK)
            }
            libc::MADV_NOHUGEPAGE | libc::MADV_HUGEPAGE => {
                self.update(range, |vma| vma.is_nohugepage = advice == libc::MADV_NOHUGEPAGE)
            }
            libc::MADV_POPULATE_READ | libc::MADV_POPULATE_WRITE => {
                self.kernel.try_use_buffer(range.clone(), advice == libc::MADV_POPULATE_WRITE)
            }
            MADV_GUARD_INSTALL => self.install_guards(range),
            MADV_GUARD_REMOVE => {
                self.kernel.tables().guards.retain(|page| !range.contains(page));
                Ok(())
            }
            _ => unreachable!("nobody gives advice {advice}"),
        }
    }

    fn is_mapped(&self, range: &Range<usize>) -> bool {
        slow("msync");
        self.kernel.tables().vmas.gaps(range).is_empty()
    }
}

impl Mm for SimMm {
    fn calls(&self) -> &dyn MapCalls {
        self
    }

    fn max_map_count(&self) -> usize {
        MAX_MAP_COUNT
    }

    // Frames are real memory. A gap follows each reservation, or the run would depend on where those land.
    fn reserve(&self, len: usize) -> io::Result<Mapping> {
        let padded = std::mem::ManuallyDrop::new(Mapping::reserve(len + EXTENT, EXTENT)?).range();
        // SAFETY: the two share out what we have just reserved.
        let [mapping, gap] = [padded.start..padded.start + len, padded.start + len..padded.end]
            .map(|it| unsafe { Mapping::adopt(it) });
        self.kernel.tables().gaps.push(gap);
        Ok(mapping)
    }

    fn map_page(&self) -> io::Result<Range<usize>> {
        // SAFETY: nothing is replaced.
        let start = unsafe { self.mmap(0, PAGE, READ_WRITE, 0) }?;
        self.update(&(start..start + PAGE), |vma| (vma.is_dontfork, vma.is_nohugepage) = (true, true))?;
        Ok(start..start + PAGE)
    }

    unsafe fn renew(&self, range: &Range<usize>, huge: bool) -> io::Result<()> {
        slow("mmap");
        assert!(!WINDOW.contains(&range.start), "a process renews only frames");
        // SAFETY: the caller gives the range up.
        unsafe { memory::renew(range.start, range.len(), false) }?;
        let mut tables = self.kernel.tables();
        for start in range.clone().step_by(EXTENT) {
            tables.extents.insert(start, Extent::new(Role::Frames, huge));
        }
        tables.pages.retain(|page, _| !range.contains(page));
        let vma = KernelVma { is_dontfork: true, is_nohugepage: !huge, ..KernelVma::new(READ_WRITE) };
        tables.vmas.insert(range.clone(), vma);
        Ok(())
    }

    fn advise_for_paging(&self, range: &Range<usize>, huge: bool) -> io::Result<()> {
        slow("madvise");
        Ok(self.update(range, |vma| vma.is_nohugepage = !huge)?)
    }

    unsafe fn release_all(&self, ranges: Vec<Range<usize>>) -> io::Result<()> {
        // SAFETY: the caller gives the contents up.
        unsafe { self.kernel.release(ranges) }
    }

    unsafe fn poison(&self, range: &Range<usize>) -> io::Result<()> {
        // SAFETY: the caller owns the range.
        unsafe { self.kernel.poison(range.clone()) }
    }

    fn rewrite(&self, page: usize) {
        slow("FUTEX_WAKE_OP");
        let _ = self.kernel.try_use_buffer(page..page + PAGE, true);
    }

    unsafe fn read(&self, address: usize, bytes: &mut [u8]) {
        slow("copying from pages");
        bytes.copy_from_slice(self.access_directly(address..address + bytes.len(), false));
    }

    unsafe fn write(&self, address: usize, bytes: &[u8]) {
        slow("copying to pages");
        if address < PAGERS_OWN.start && WINDOW.contains(&address) && bytes.len() >= PAGE {
            self.kernel.tables().note("filled in place");
        }
        self.access_directly(address..address + bytes.len(), true).copy_from_slice(bytes);
    }

    fn force_read(&self, address: usize, bytes: &mut [u8]) -> bool {
        self.kernel.force_read(address, bytes)
    }

    unsafe fn force_write(&self, address: usize, bytes: &[u8]) -> bool {
        use_descriptor("writing /proc/self/mem");
        let mut tables = self.kernel.tables();
        if self.kernel.quirks.is_sandboxed {
            tables.note("filled elsewhere");
            return false;
        }
        if tables.has_guard(address..address + bytes.len()) {
            return false;
        }
        for page in (address..address + bytes.len()).step_by(PAGE) {
            tables.vmas.prepare_anon_vma(page);
            tables.pages.insert(page, Page::default());
        }
        tables.bytes(address..address + bytes.len()).copy_from_slice(bytes);
        true
    }

    fn occupied_pages(&self, range: &Range<usize>) -> io::Result<Vec<usize>> {
        use_descriptor("pagemap");
        let tables = self.kernel.tables();
        let pages = range.clone().step_by(PAGE).filter(|page| tables.is_occupied(*page)).collect();
        drop(tables);
        // This takes as long as many faults do, and the answer may be out of date by the time that it is used.
        sleep(Duration::from_micros(random(|random| random.u64(..4000))));
        Ok(pages)
    }

    fn end_of_hole(&self, range: &Range<usize>) -> usize {
        slow("pagemap");
        let tables = self.kernel.tables();
        range.clone().step_by(PAGE).find(|page| tables.is_occupied(*page)).unwrap_or(range.end)
    }
}
