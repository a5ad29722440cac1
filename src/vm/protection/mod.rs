//! [`Vm`] on page protection and `SIGSEGV`, for where there is no userfaultfd.
//!
//! An absent page has no rights. It is filled while it has none, and so appears in one step when it gets
//! them. A whole extent moves in and out as a mapping of its own.

mod adoption;
mod process;
mod seams;
mod tenures;
mod traps;
mod view;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use nix::errno::Errno;

use self::process::{Layout, Process};
use self::tenures::Tenure;
use self::traps::{Stop, Traps};
use self::view::Page;
use super::{Cause, Mapping, Role, Stopped, Trap, Vm, Wait};
use crate::base::tuning::{LARGEST_FORCED, TRAP_POLL, TRAPS_PER_READ};
use crate::base::{EXTENT, extent_of, within};
use crate::sys::memory::{self, READ_WRITE, page_size};
use crate::sys::process::die;
use crate::sys::remap;

pub struct Protection {
    process: &'static Process,
    traps: Arc<Traps>,
    /// Writing to this ignores rights, unless the kernel is set not to.
    memory: Option<File>,
    has_huge_pages: bool,
}

/// For a handler of `SIGSEGV`: waits for the page if the fault is a pager's, and returns whether it is.
pub fn serve_fault(address: usize, right: i32) -> bool {
    Process::current().is_some_and(|process| process.tenures.raise(address, right))
}

/// Whether the rights of this address are a pager's to set.
pub fn is_protected(address: usize) -> bool {
    Process::current().is_some_and(|process| !process.tenures.parts(&(address..address + 1)).is_empty())
}

/// Changes whenever memory stops being paged. A fault that is refused after that deserves another try.
pub fn fault_epoch() -> u64 {
    Process::current().map_or(0, |process| process.tenures.endings())
}

fn fail(verb: &str, address: usize, cause: impl std::fmt::Display) -> ! {
    die(format_args!("cannot {verb} memory at {address:#x}: {cause}; raise vm.max_map_count or `ulimit -v`"))
}

impl Protection {
    /// Someone must pass faults to [`serve_fault`].
    pub fn new(has_huge_pages: bool) -> io::Result<Self> {
        let memory = File::options().write(true).open("/proc/thread-self/mem").ok();
        Ok(Self { process: Process::get()?, traps: Arc::new(Traps::new()), memory, has_huge_pages })
    }

    fn own_tenure(&self) -> Tenure {
        Tenure { traps: self.traps.clone(), rights: READ_WRITE, is_adopted: false, is_suspended: false }
    }

    /// `None` if the page was only hidden, or the stop is stale.
    fn examine(&self, Stop { address, thread, right }: Stop) -> Option<Trap> {
        let mut layout = self.process.lock();
        let (whole, tenure) = self.process.tenures.spanning(&(address..address + 1))?;
        let trap = Trap { address, thread, write: right == libc::PROT_WRITE, protected: false };
        match layout.view.run_at(address) {
            _ if tenure.rights & right == 0 => None,
            None | Some((_, Page::Unsurveyed | Page::Filling)) => Some(trap),
            Some((_, Page::Protected)) if trap.write => Some(Trap { protected: true, ..trap }),
            Some((run, _)) => {
                layout.view.show(&within(&run, &whole));
                None
            }
        }
    }

    /// Fills pages that have no rights.
    unsafe fn fill(&self, to: usize, bytes: &[u8]) {
        let force = || self.memory.as_ref().is_some_and(|file| file.write_all_at(bytes, to as u64).is_ok());
        if bytes.len() <= LARGEST_FORCED && force() {
            return;
        }
        // SAFETY: the pages count as being filled, so they get no rights.
        let attempt = || unsafe { remap::fill_elsewhere(to, bytes) };
        let result = match attempt() {
            Err(_) if force() => Ok(()),
            Err(Errno::EFAULT) if bytes.len() > page_size() => {
                let (first, second) = bytes.split_at((bytes.len() / 2).next_multiple_of(page_size()));
                // SAFETY: as for the whole, which lies in several mappings.
                return unsafe {
                    [(to, first), (to + first.len(), second)]
                        .into_iter()
                        .for_each(|(to, half)| self.fill(to, half))
                };
            }
            Err(Errno::ENOMEM) => {
                self.process.lock().view.yield_mappings();
                attempt()
            }
            result => result,
        };
        result.unwrap_or_else(|errno| fail("fill", to, errno));
    }

    /// Moves an extent that is one mapping. False if it has not.
    unsafe fn carry(layout: &mut Layout, from: &Range<usize>, to: &Range<usize>) -> bool {
        // SAFETY: the caller vouches for both places.
        match unsafe { remap::carry(from, Some(to.start)) } {
            Ok(_) => layout.seams.note_piece(to),
            Err(_) if remap::is_mapped(to) => return false,
            Err(errno) => fail("move", from.start, errno),
        }
        true
    }
}

impl Layout {
    /// Makes an empty range one piece, if there is address space for that.
    unsafe fn try_to_renew(&mut self, range: &Range<usize>, is_adopted: bool) {
        // SAFETY: the caller gives the range up.
        match unsafe { remap::renew_piece(range, is_adopted) } {
            Ok(()) => self.seams.note_piece(range),
            Err(_) if remap::is_mapped(range) => {}
            Err(error) => fail("renew", range.start, error),
        }
    }
}

impl Vm for Protection {
    fn reserve(&self, len: usize) -> io::Result<Mapping> {
        let forget =
            |range| Process::current().into_iter().for_each(|process| process.forget(Range::clone(&range)));
        Ok(Mapping::reserve(len, EXTENT)?.before_unmapping(forget))
    }

    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()> {
        // SAFETY: the caller gives the range up.
        unsafe {
            if role == Role::Frames {
                return memory::renew(range.start, range.len(), huge);
            }
            let mut layout = self.process.lock();
            memory::renew(range.start, range.len(), false)?;
            remap::make_piece(&range)?;
            layout.seams.note_piece(&range);
            layout.view.forget(&range);
            self.process.tenures.set(range, Some(self.own_tenure()));
        }
        Ok(())
    }

    fn adoption(&self) -> &dyn super::Adoption {
        self
    }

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

    unsafe fn copy_in(&self, to: usize, bytes: &[u8], protect: bool) {
        let (range, extent, mut layout) = (to..to + bytes.len(), extent_of(to), self.process.lock());
        if range.is_empty() {
            return;
        }
        if layout.view.holes(&range) != [range.clone()] {
            fail("fill", to, Cause::Present);
        }
        if layout.seams.is_bare(extent.start) {
            for (part, tenure) in self.process.tenures.active(&extent) {
                // SAFETY: the holes have no contents.
                layout
                    .view
                    .holes(&part)
                    .iter()
                    .for_each(|hole| unsafe { layout.try_to_renew(hole, tenure.is_adopted) });
            }
        }
        layout.view.add(range.clone(), Page::Filling);
        drop(layout);
        // SAFETY: the caller vouches for the contents.
        unsafe { self.fill(to, bytes) };
        let mut layout = self.process.lock();
        layout.view.add(range.clone(), if protect { Page::Protected } else { Page::Writable });
        layout.view.show(&range);
    }

    fn copy_out(&self, frame: &mut [u8], from: usize) -> Result<(), Cause> {
        let (range, mut layout) = (from..from + frame.len(), self.process.lock());
        let readable =
            self.process.tenures.active(&range).filter(|(_, tenure)| tenure.rights != libc::PROT_NONE);
        if readable.map(|(part, _)| part.len()).sum::<usize>() < range.len()
            || !layout.view.holes(&range).is_empty()
        {
            return Err(Cause::Other(Errno::EFAULT));
        }
        layout.view.show(&range);
        // SAFETY: the pages are readable while we have the lock, and the caller has protected them.
        unsafe { frame.as_mut_ptr().copy_from_nonoverlapping(from as *const u8, frame.len()) };
        Ok(())
    }

    fn can_move(&self, len: usize) -> bool {
        len == EXTENT
    }

    unsafe fn move_in(&self, to: usize, frame: Range<usize>) -> usize {
        let (range, mut layout) = (to..to + frame.len(), self.process.lock());
        let tenure = self.process.tenures.spanning(&range).filter(|(_, tenure)| tenure.rights == READ_WRITE);
        let Some((_, tenure)) =
            tenure.filter(|_| self.can_move(frame.len()) && layout.seams.allow_piece(&range))
        else {
            return 0;
        };
        layout.view.make_room();
        if layout.view.holes(&range) != [range.clone()]
            // SAFETY: the caller vouches for the contents.
            || !unsafe { Self::carry(&mut layout, &frame, &range) }
        {
            return 0;
        }
        remap::mark(&range, false, tenure.is_adopted).unwrap_or_else(|error| fail("move", to, error));
        layout.view.add(range.clone(), Page::Writable);
        layout.view.note_shown(range, READ_WRITE);
        frame.len()
    }

    unsafe fn move_out(&self, frame: usize, from: Range<usize>) -> Result<(), Stopped> {
        let (frame, mut layout) = (frame..frame + from.len(), self.process.lock());
        layout.view.hide(&from);
        let is_possible = layout.seams.allow_piece(&frame) && remap::is_one_mapping(&from);
        // SAFETY: the pages are hidden, and the caller vouches for their coming back.
        if !is_possible || !unsafe { Self::carry(&mut layout, &from, &frame) } {
            return Err(Stopped { done: 0, cause: Cause::Unmovable });
        }
        layout.view.remove(&from);
        layout.seams.note_bare(from.start);
        // SAFETY: the frame is the caller's alone.
        let opened = unsafe { remap::set_rights(&frame, READ_WRITE) }.map_err(io::Error::from);
        let marked = opened.and_then(|()| remap::mark(&frame, self.has_huge_pages, false));
        marked.map_err(|error| fail("move", from.start, error))
    }

    fn protect(&self, range: Range<usize>, protect: bool) {
        self.process.lock().view.set_protected(&range, protect);
    }

    // It is the mapping's, not the page's.
    fn may_lose_protection(&self) -> bool {
        false
    }

    fn secure_protection(&self, _: Range<usize>) {}

    fn pin(&self, range: Range<usize>) -> bool {
        self.process.lock().view.pin(&range, true)
    }

    fn unpin(&self, range: Range<usize>) {
        self.process.lock().view.pin(&range, false);
    }

    fn suspected_holes(&self, range: Range<usize>) -> Vec<usize> {
        self.process
            .lock()
            .view
            .holes(&range)
            .into_iter()
            .flat_map(|hole| hole.step_by(page_size()))
            .collect()
    }

    unsafe fn fill_hole(&self, page: usize, bytes: &[u8], protect: bool) -> bool {
        let is_hole = self.process.lock().view.run_at(page).is_none();
        // SAFETY: the caller vouches for the contents, and has the only claim on the page.
        is_hole.then(|| unsafe { self.copy_in(page, bytes, protect) }).is_some()
    }

    fn fault_in_writable(&self, range: Range<usize>) -> bool {
        let mut layout = self.process.lock();
        layout.view.show(&range);
        memory::fault_in_writable(range.start, range.len()).is_ok()
    }

    unsafe fn release(&self, mut ranges: Vec<Range<usize>>) {
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, run| (run.end == next.start).then(|| run.end = next.end).is_some());
        ranges.iter().for_each(|range| self.process.lock().view.remove(range));
        // SAFETY: the caller gives the contents up.
        unsafe { memory::release_all(ranges) }
            .unwrap_or_else(|error| die(format_args!("cannot free memory: {error}")));
    }

    // All the empty extents around each range become one piece, which also keeps the seams few.
    unsafe fn drop_page_tables(&self, ranges: Vec<Range<usize>>) {
        for range in ranges {
            let mut layout = self.process.lock();
            let Some((whole, tenure)) = self.process.tenures.spanning(&range) else { continue };
            let hole = layout.view.hole_at(range.start, whole);
            let hole =
                hole.start.next_multiple_of(EXTENT)..range.end.max(extent_of(hole.end).start).min(hole.end);
            if !hole.is_empty() && layout.seams.allow_piece(&hole) {
                // SAFETY: it has no page, and gets none while we have the lock.
                unsafe { layout.try_to_renew(&hole, tenure.is_adopted) };
            }
        }
    }

    unsafe fn poison(&self, range: Range<usize>) {
        let mut layout = self.process.lock();
        // SAFETY: the caller owns the range.
        unsafe { memory::poison(range.start, range.len()) }
            .unwrap_or_else(|error| fail("withdraw", range.start, error));
        layout.view.forget(&range);
        layout.seams.note_piece(&range);
        // It keeps its tenure, or a fault that is on its way would be taken for the program's.
        self.process.tenures.set(range, Some(Tenure { is_suspended: true, ..self.own_tenure() }));
    }
}
