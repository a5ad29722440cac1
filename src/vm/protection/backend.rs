//! The three contracts, on page protection.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use libc::{PROT_NONE, PROT_READ, PROT_WRITE};
use nix::errno::Errno;

use super::domain::Domain;
use super::layout::fail;
use super::traps::{Stop, Traps};
use super::view::{Page, effective};
use crate::base::tuning::{LARGEST_AROUND, LARGEST_FORCED, TRAP_POLL, TRAPS_PER_READ};
use crate::base::{EVERYTHING, EXTENT, extent_of, within};
use crate::sys::memory::{READ_WRITE, page_size};
use crate::sys::mm::Mm;
use crate::sys::process::die;
use crate::sys::remap;
use crate::vm::{
    Adoption, Cause, Hearing, Mapping, Registration, Role, Stage, Standstill, Stopped, Trap, Vm, Wait,
};

/// One pager's mechanism. It has no state of its own but its queue of traps, which needs no lock.
pub struct Protection {
    domain: Arc<Domain>,
    traps: Arc<Traps>,
    mm: Arc<dyn Mm>,
    has_huge_pages: bool,
}

impl Protection {
    pub fn new(domain: Arc<Domain>, mm: Arc<dyn Mm>, has_huge_pages: bool) -> Self {
        Self { domain, traps: Arc::new(Traps::new()), mm, has_huge_pages }
    }

    /// `None` if the engine has nothing to do: the page was only hidden, or the stop is stale.
    fn examine(&self, Stop { address, thread, access }: Stop) -> Option<Trap> {
        let mut layout = self.domain.lock();
        let (whole, vma) = self.domain.vmas().paged_at(address)?;
        if !vma.stage.is_active() || effective(vma.prot) & access == 0 {
            return None;
        }
        let trap = Trap { address, thread, write: access == PROT_WRITE, protected: false };
        match layout.view.run_at(address) {
            None | Some((_, Page::Filling)) => Some(trap),
            Some((_, Page::WriteProtected)) if trap.write => Some(Trap { protected: true, ..trap }),
            Some((run, _)) => {
                // Its neighbours are likely to be hidden too, as after a survey or a fork.
                let near = within(&extent_of(address), &whole);
                // SAFETY: that is part of one VMA, which has been surveyed.
                if !(vma.stage == Stage::Paged && unsafe { layout.view.show_across_gaps(&near, vma.prot) }) {
                    layout.view.show(&within(&run, &whole));
                }
                None
            }
        }
    }

    /// Fills hidden pages.
    ///
    /// # Safety
    /// They must be [`Page::Filling`], so that nobody shows them or maps over them.
    unsafe fn fill(&self, to: usize, bytes: &[u8]) {
        // SAFETY: the caller has the pages to itself.
        let force = || unsafe { self.mm.force_write(to, bytes) };
        if bytes.len() <= LARGEST_FORCED && force() {
            return;
        }
        // SAFETY: as above.
        let fill_elsewhere = || unsafe { remap::fill_elsewhere(&*self.mm, to, bytes) };
        let result = match fill_elsewhere() {
            Ok(()) => Ok(()),
            Err(_) if force() => Ok(()),
            // The pages lie in several VMAs.
            Err(Errno::EFAULT) if bytes.len() > page_size() => {
                let middle = (bytes.len() / 2).next_multiple_of(page_size());
                // SAFETY: as for the whole.
                unsafe {
                    self.fill(to, &bytes[..middle]);
                    self.fill(to + middle, &bytes[middle..]);
                }
                Ok(())
            }
            Err(Errno::ENOMEM) => {
                self.domain.lock().view.note_shortage();
                fill_elsewhere()
            }
            Err(errno) => Err(errno),
        };
        result.unwrap_or_else(|errno| fail("fill", to, errno));
    }
}

impl Hearing for Protection {
    fn wait_for_traps(&self, is_busy: bool, wait: Wait<'_>) {
        // Nothing sleeps on a futex and on descriptors at once.
        if is_busy { wait(None, Some(TRAP_POLL)) } else { self.traps.wait() }
    }

    fn dismiss_listeners(&self) {
        self.traps.dismiss();
    }

    fn hear(&self, traps: &mut Vec<Trap>) {
        for stop in std::iter::from_fn(|| self.traps.take()).take(TRAPS_PER_READ) {
            match self.examine(stop) {
                Some(trap) => traps.push(trap),
                None => self.traps.wake(stop.address..stop.address + 1),
            }
        }
    }

    fn wake(&self, range: Range<usize>) {
        self.traps.wake(range);
    }

    fn raise(&self, address: usize, access: i32, thread: u32) -> bool {
        self.traps.raise(Stop { address, thread, access });
        true
    }
}

impl Vm for Protection {
    fn reserve(&self, len: usize) -> io::Result<Mapping> {
        let domain = self.domain.clone();
        Ok(self.mm.reserve(len)?.before_unmapping(move |range| domain.forget_mapping(range)))
    }

    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()> {
        if role == Role::Frames {
            // SAFETY: the caller gives the range up.
            return unsafe { self.mm.renew(&range, huge) };
        }
        let mut layout = self.domain.lock();
        // SAFETY: as above.
        unsafe {
            self.mm.renew(&range, false)?;
            remap::start_lineage(&*self.mm, &range)?;
        }
        layout.boundaries.note_lineage(&range);
        layout.view.forget(&range);
        self.domain.regions().insert(range, self.traps.clone());
        Ok(())
    }

    unsafe fn copy_in(&self, to: usize, bytes: &[u8], protect: bool) {
        let range = to..to + bytes.len();
        if range.is_empty() {
            return;
        }
        let is_scattered = !protect && range.len() <= LARGEST_AROUND;
        if is_scattered && let Some(standstill) = self.domain.try_standstill() {
            // SAFETY: the caller makes the same promise.
            return unsafe { self.write_in(to, bytes, &standstill) };
        }
        let mut layout = self.domain.lock();
        layout.prepare_fill(&range, is_scattered);
        let is_zeros = || bytes.chunks(64).all(|line| line.iter().fold(0, |any, byte| any | byte) == 0);
        if is_scattered && layout.view.has_only_guards(&range) && is_zeros() {
            return layout.view.fill_with_zeros(&range);
        }
        layout.view.begin_fill(&range);
        drop(layout);

        // SAFETY: the pages are `Filling`, and the caller vouches for the contents.
        unsafe { self.fill(to, bytes) };

        let mut layout = self.domain.lock();
        layout.view.add(range.clone(), if protect { Page::WriteProtected } else { Page::Writable });
        layout.view.show(&range);
    }

    unsafe fn write_in(&self, to: usize, bytes: &[u8], _: &Standstill<'_>) {
        let range = to..to + bytes.len();
        let mut layout = self.domain.lock();
        layout.prepare_fill(&range, true);
        // SAFETY: no thread runs, and the caller vouches for the contents.
        unsafe { layout.view.fill_in_place(&range, bytes) };
    }

    unsafe fn take_out(&self, ranges: &[Range<usize>], frames: &mut [&mut [u8]]) -> usize {
        // SAFETY: the caller makes the same promise.
        unsafe { self.domain.lock().take_out(ranges, frames) }
    }

    fn copy_out(&self, frame: &mut [u8], from: usize) -> Result<(), Cause> {
        let range = from..from + frame.len();
        let mut layout = self.domain.lock();
        let readable = layout.view.active_parts(&range).filter(|&(_, prot)| prot != PROT_NONE);
        let readable_bytes: usize = readable.map(|(part, _)| part.len()).sum();
        if readable_bytes < range.len() || !layout.view.gaps(&range).is_empty() {
            return Err(Cause::Other(Errno::EFAULT));
        }
        layout.view.show(&range);
        // SAFETY: the pages are readable while we have the lock, and the caller has write-protected them.
        unsafe { self.mm.read(from, frame) };
        Ok(())
    }

    fn force_copy_out(&self, frame: &mut [u8], from: usize) -> bool {
        self.mm.force_read(from, frame)
    }

    fn can_move(&self, len: usize) -> bool {
        len == EXTENT
    }

    unsafe fn move_in(&self, to: usize, frame: Range<usize>) -> usize {
        let range = to..to + frame.len();
        let mut layout = self.domain.lock();
        // The pages arrive with the frame's protection.
        let is_read_write =
            layout.surveyed_vma(&range).is_some_and(|(_, prot)| effective(prot) == READ_WRITE);
        if !self.can_move(frame.len()) || !is_read_write || !layout.boundaries.allow_lineage(&range) {
            return 0;
        }
        layout.view.make_room();
        // SAFETY: the range has no page, and the caller vouches for the contents.
        if layout.view.has_pages(&range) || !unsafe { layout.move_extent(&frame, &range) } {
            return 0;
        }
        let marked = remap::mark(self.mm.calls(), &range, false, layout.is_inherited);
        marked.unwrap_or_else(|errno| fail("move", to, errno));
        layout.view.add(range.clone(), Page::Writable);
        layout.view.note_shown(range, READ_WRITE);
        frame.len()
    }

    unsafe fn move_out(&self, frame: usize, from: Range<usize>) -> Result<(), Stopped> {
        let frame = frame..frame + from.len();
        let calls = self.mm.calls();
        let mut layout = self.domain.lock();
        layout.view.hide(&from);
        let is_possible = layout.boundaries.allow_lineage(&frame) && remap::is_one_vma(calls, &from);
        // SAFETY: the pages are hidden, and the caller vouches for their coming back.
        if !is_possible || !unsafe { layout.move_extent(&from, &frame) } {
            return Err(Stopped { done: 0, cause: Cause::Unmovable });
        }
        layout.view.remove(&from);
        layout.boundaries.note_bare(from.start);
        // SAFETY: the frame is the caller's alone.
        let opened = unsafe { calls.mprotect(&frame, READ_WRITE) };
        let marked = opened.and_then(|()| remap::mark(calls, &frame, self.has_huge_pages, false));
        marked.map_err(|errno| fail("move", from.start, errno))
    }

    fn protect(&self, range: Range<usize>, protect: bool) {
        let view = &mut self.domain.lock().view;
        if protect { view.write_protect(&range) } else { view.allow_writes(&range) }
    }

    // Protection is the VMA's, so nothing that the kernel does to a page drops it.
    fn may_lose_protection(&self) -> bool {
        false
    }

    fn secure_protection(&self, _: Range<usize>) {}

    fn pin(&self, range: Range<usize>) -> bool {
        self.domain.lock().view.pin(&range)
    }

    fn unpin(&self, range: Range<usize>) {
        self.domain.pins().unpin(&range);
    }

    fn suspected_holes(&self, range: Range<usize>) -> Vec<usize> {
        let gaps = self.domain.lock().view.gaps(&range);
        gaps.into_iter().flat_map(|gap| gap.step_by(page_size())).collect()
    }

    unsafe fn fill_hole(&self, page: usize, bytes: &[u8], protect: bool) -> bool {
        let is_hole = self.domain.lock().view.run_at(page).is_none();
        if is_hole {
            // SAFETY: the caller vouches for the contents, and has the only claim on the page.
            unsafe { self.copy_in(page, bytes, protect) };
        }
        is_hole
    }

    fn fault_in_writable(&self, range: Range<usize>) -> bool {
        let mut layout = self.domain.lock();
        layout.view.show(&range);
        // SAFETY: the advice changes no byte.
        unsafe { self.mm.calls().madvise(&range, libc::MADV_POPULATE_WRITE) }.is_ok()
    }

    unsafe fn release(&self, mut ranges: Vec<Range<usize>>) {
        ranges.sort_unstable_by_key(|range| range.start);
        for run in ranges.chunk_by(|before, after| before.end == after.start) {
            let run = run[0].start..run[run.len() - 1].end;
            let view = &mut self.domain.lock().view;
            // A frame may adjoin a region, and must stay accessible.
            for (part, _) in view.active_parts(&run) {
                view.hide(&part);
            }
            view.remove(&run);
        }
        // SAFETY: the caller gives the contents up.
        unsafe { self.mm.release_all(ranges) }
            .unwrap_or_else(|error| die(format_args!("cannot free memory: {error}")));
    }

    unsafe fn drop_page_tables(&self, ranges: Vec<Range<usize>>) {
        for range in ranges {
            self.domain.lock().drop_page_tables(&range);
        }
    }

    unsafe fn poison(&self, range: Range<usize>) {
        let mut layout = self.domain.lock();
        // SAFETY: the caller owns the range.
        unsafe { self.mm.poison(&range) }.unwrap_or_else(|error| fail("withdraw", range.start, error));
        layout.boundaries.note_lineage(&range);
        layout.view.add(range.clone(), Page::Poisoned);
        layout.view.note_shown(range, READ_WRITE);
    }
}

impl Adoption for Protection {
    fn register(&self, range: Range<usize>, how: Registration, record: &dyn Fn()) -> io::Result<()> {
        let mut layout = self.domain.lock();
        // Filling one hidden page would otherwise bring a huge one with it.
        self.mm.advise_for_paging(&range, false)?;
        let mut start = range.start;
        while start < range.end {
            let vma = start..remap::end_of_vma(self.mm.calls(), &(start..range.end));
            // A write starts a lineage, but costs page tables. `settle_fresh` does it without.
            if !how.is_fresh {
                self.mm.rewrite(vma.start);
            }
            layout.boundaries.note_lineage(&vma);
            start = vma.end;
        }
        record();
        layout.view.forget(&range);
        layout.view.note_shown(range.clone(), how.prot | PROT_READ);
        layout.view.hide_unpinned(&range);
        // A pinned page stays accessible. If the survey found it absent, a write would never be heard of.
        for pinned in layout.view.shown(&range) {
            for page in pinned.step_by(page_size()) {
                self.mm.rewrite(page);
            }
        }
        Ok(())
    }

    fn spare_data_limit(&self) {
        self.domain.lock().view.forgo_guards();
    }

    // The page map shows a guard as a page in the kernel's swap.
    fn prepare_survey(&self, range: Range<usize>) {
        self.domain.lock().view.hide_guarded(&range);
    }

    fn note_survey(&self, range: Range<usize>, present: &[Range<usize>]) {
        let view = &mut self.domain.lock().view;
        view.remove(&range);
        for run in present {
            view.add(run.clone(), Page::Writable);
        }
    }

    // It joins the holes beside it, so that a break that grows in many steps stays one VMA.
    fn settle_fresh(&self, range: Range<usize>) {
        self.domain.lock().renew_whole_holes(&range);
    }

    unsafe fn mprotect(&self, range: Range<usize>, _: i32, record: &dyn Fn()) -> nix::Result<()> {
        let mut layout = self.domain.lock();
        // A VMA that was made inaccessible before it had a page has no lineage: its parts would never join again.
        let was_inaccessible = layout.view.active_parts(&range).all(|(_, prot)| prot == PROT_NONE);
        if was_inaccessible && !layout.view.has_pages(&range) && layout.boundaries.allow_lineage(&range) {
            layout.renew_holes(&range);
        }
        // Guards would keep the old protection, and so cut the VMA up.
        layout.view.hide_guarded(&range);
        record();
        layout.view.refresh(&range);
        Ok(())
    }

    // Whoever saw the range before it became `Changing` has finished once we have the lock. From then on nobody shows
    // it, so no thread can reach the zeros that the kernel leaves, or pages that have moved.
    fn suspend(&self, range: Range<usize>) {
        self.domain.lock().view.hide(&range);
    }

    fn note_emptied(&self, range: Range<usize>) {
        self.domain.lock().view.remove(&range);
    }

    fn forget(&self, range: Range<usize>) {
        self.domain.lock().forget(&range);
    }

    unsafe fn unregister(&self, range: Range<usize>, prot: i32) -> io::Result<()> {
        let mut layout = self.domain.lock();
        layout.view.remove_guards(&range);
        // SAFETY: the caller vouches for the absent pages.
        unsafe { self.mm.calls().mprotect(&range, prot) }?;
        layout.forget(&range);
        Ok(())
    }

    // A child can never join the VMAs that it inherits.
    fn prepare_fork(&self) {
        let view = &mut self.domain.lock().view;
        view.hide_unpinned(&EVERYTHING);
        view.hide_guarded(&EVERYTHING);
    }
}
