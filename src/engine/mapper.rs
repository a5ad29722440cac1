//! Puts a claimed unit's pages into the region and takes them out. All of the engine's changes to
//! what a program can see are made here.
//!
//! The argument for each `unsafe` block is the same. The claim keeps the rest of the engine away
//! from the unit, and a thread that touches its absent pages waits until the claim is given back.

use std::fmt::Display;
use std::ops::Range;

use super::{Area, Claim};
use crate::mechanism::Mechanism;
use crate::settings::Changes;
use crate::sys::process::die;
use crate::sys::uffd::{Cause, Stopped};
use crate::sys::{memory, probe};
use crate::table::{Change, EXTENT};

/// The kernel may report a direct transfer as done just before it unpins the pages.
const UNPIN_ATTEMPTS: usize = 16;
/// A move interrupts the other cores, and protecting it does so again. Copying this much is quicker.
const LARGEST_COPIED: usize = 16 << 10;

impl Area {
    /// Whether the unit is to be write-protected while mapped.
    fn watches(&self, claim: &Claim) -> bool {
        self.protects() && !claim.change.is_dirty()
    }

    /// Maps the claim's frame into the region.
    pub(super) fn attach(&self, claim: &mut Claim) {
        let frame = claim.frame.take().expect("only a unit in a frame is attached");
        let (address, len, protect) = (self.address(claim.offset()), claim.bytes(), self.watches(claim));
        let moves = self.engine.uses(Mechanism::PageMove) && len > LARGEST_COPIED;
        let moved = if moves { self.move_in(address, frame.address(), len) } else { 0 };
        if moved == len {
            self.engine.frames.vacate(frame);
        } else {
            self.engine.frames.copy_out(frame, |bytes| self.copy(address + moved, &bytes[moved..], protect));
        }
        if protect && moved > 0 {
            self.protect(claim.range(), true);
        }
        // A move leaves the pages writable for a moment.
        if !protect || moved > 0 {
            self.doubt(claim);
        }
    }

    /// Maps a copy of `bytes` for consecutive claims that are alike. The caller has charged for it.
    pub(super) fn attach_copy(&self, claims: &mut [Claim], bytes: &[u8]) {
        let protect = self.watches(&claims[0]);
        self.copy(self.address(claims[0].offset()), bytes, protect);
        if !protect {
            claims.iter_mut().for_each(|claim| self.doubt(claim));
        }
    }

    fn doubt(&self, claim: &mut Claim) {
        if claim.change == Change::Unchanged && self.changes() != Changes::Forbidden {
            claim.change = Change::Unseen;
        }
    }

    /// Moves as much as will move, and returns how much that was.
    fn move_in(&self, to: usize, from: usize, len: usize) -> usize {
        let mut moved = 0;
        for _ in 0..UNPIN_ATTEMPTS {
            // SAFETY: see the module's comment. The frame holds the unit's bytes.
            match unsafe { self.engine.uffd.move_pages(to + moved, from + moved, len - moved) } {
                Ok(()) => return len,
                Err(Stopped { done, cause: Cause::Pinned }) => moved += done,
                Err(Stopped { done, .. }) => return moved + done,
            }
            std::thread::yield_now();
        }
        moved
    }

    fn copy(&self, to: usize, bytes: &[u8], protect: bool) {
        // SAFETY: see the module's comment. Callers pass the unit's bytes.
        let copy = |to, bytes| unsafe { self.engine.uffd.copy(to, bytes, protect) };
        // One call cannot span mappings, and the program may have split ours with `mprotect`.
        if let Err(Stopped { done, .. }) = copy(to, bytes) {
            let page = probe::page_size();
            for (address, bytes) in (to + done..).step_by(page).zip(bytes[done..].chunks(page)) {
                copy(address, bytes).unwrap_or_else(|stopped| fail("fill", address, stopped.cause));
            }
        }
    }

    /// Unmaps the unit into a frame. Fails, changing nothing, if the kernel is using its pages.
    pub(super) fn detach(&self, claim: &mut Claim) -> Result<(), Cause> {
        if claim.frame.is_some() {
            return Ok(());
        }
        let (address, len, frames) = (self.address(claim.offset()), claim.bytes(), &self.engine.frames);
        if !self.engine.uses(Mechanism::PageMove) {
            // Faulting on a hole here would wait for our own claim.
            self.fill_holes(claim, claim.range());
            self.protect(claim.range(), true);
            claim.frame = Some(frames.copy_in(len, |bytes| {
                // SAFETY: the pages are mapped, and protected so that no store races with the copy.
                bytes.copy_from_slice(unsafe { std::slice::from_raw_parts(address as *const u8, len) });
                self.unmap(vec![claim.range()]);
            }));
            return Ok(());
        }
        let frame = frames.vacant(len);
        // SAFETY: see the module's comment. The bytes stay with the claim.
        let Err(Stopped { done, cause }) =
            (unsafe { self.engine.uffd.move_pages(frame.address(), address, len) })
        else {
            claim.frame = Some(frame);
            return Ok(());
        };
        if done > 0 {
            let back = self.move_in(address, frame.address(), done);
            frames.copy_out(frame, |bytes| self.copy(address + back, &bytes[back..done], false));
            self.doubt(claim);
            self.protect(claim.range(), self.watches(claim));
        } else {
            frames.vacate(frame);
        }
        Err(cause)
    }

    /// Frees mapped pages. The caller has claimed them, and has a copy or needs none.
    pub(super) fn unmap(&self, ranges: Vec<Range<usize>>) {
        let ranges =
            ranges.into_iter().map(|range| self.address(range.start)..self.address(range.end)).collect();
        // SAFETY: see the module's comment.
        unsafe { memory::release_all(ranges) }.unwrap_or_else(|error| fail("free", self.address(0), error));
    }

    /// Frees the pages of those of `claims` that are mapped, as `unmap` does. Returns their bytes.
    pub(super) fn unmap_units(&self, claims: &[Claim]) -> usize {
        let mapped: Vec<_> = claims.iter().filter(|claim| claim.frame.is_none()).map(Claim::range).collect();
        let bytes = mapped.iter().map(Range::len).sum();
        self.unmap(mapped);
        bytes
    }

    /// Lets stores to a mapped unit through.
    pub(super) fn make_writable(&self, claim: &mut Claim, change: Change) {
        if claim.frame.is_none() && self.watches(claim) {
            self.protect(claim.range(), false);
        }
        if claim.change != Change::Written {
            claim.change = change;
        }
    }

    fn protect(&self, range: Range<usize>, protect: bool) {
        let (address, uffd) = (self.address(range.start), &self.engine.uffd);
        if uffd.protect(address, range.len(), protect).is_err() {
            // Older kernels cannot span mappings here either.
            for address in (address..address + range.len()).step_by(probe::page_size()) {
                uffd.protect(address, probe::page_size(), protect)
                    .unwrap_or_else(|error| fail("protect", address, error));
            }
        }
    }

    /// Puts zeros wherever the program has freed pages of a mapped unit with `madvise`, as it expects.
    pub(super) fn fill_holes(&self, claim: &mut Claim, range: Range<usize>) {
        let address = self.address(range.start);
        let holes = memory::absent_pages(address, range.len())
            .unwrap_or_else(|error| fail("inspect", address, error));
        if holes.is_empty() {
            return;
        }
        if self.changes() == Changes::Forbidden {
            fail("keep", address, "the program freed a page of a read-only region");
        }
        let zeros = vec![0; probe::page_size()];
        for hole in holes {
            // SAFETY: see the module's comment. A page that the kernel has only swapped out is left alone.
            match unsafe { self.engine.uffd.copy(hole, &zeros, false) } {
                Ok(()) => self.make_writable(claim, Change::Written),
                Err(Stopped { cause: Cause::Present, .. }) => {}
                Err(Stopped { cause, .. }) => fail("fill", hole, cause),
            }
        }
    }

    /// Clears part of a mapped unit where it is. The program has no reference to that part.
    pub(super) fn zero_in_place(&self, claim: &mut Claim, range: Range<usize>) {
        self.fill_holes(claim, range.clone());
        self.make_writable(claim, Change::Written);
        // SAFETY: the pages are mapped and writable, and stay so while we have the claim.
        unsafe { std::ptr::write_bytes(self.address(range.start) as *mut u8, 0, range.len()) };
    }

    /// Makes every access to the claim's pages raise `SIGBUS`.
    pub(super) fn poison(&self, claim: &Claim) {
        let address = self.address(claim.offset());
        // SAFETY: the range lies in the area's mapping.
        unsafe { memory::poison(address, claim.bytes()) }
            .unwrap_or_else(|error| fail("withdraw", address, error));
    }

    /// Undoes `poison`. The program has no reference to the range.
    pub(super) fn revive(&self, range: Range<usize>) {
        let address = self.address(range.start);
        // SAFETY: the range lies in the area's mapping, has no contents, and is not in use.
        unsafe { memory::renew(address, range.len(), self.wants_huge_pages(self.capacity())) }
            .and_then(|()| self.engine.uffd.register_region(address, range.len()))
            .unwrap_or_else(|error| fail("restore", address, error));
    }

    pub(super) fn wants_huge_pages(&self, len: usize) -> bool {
        self.engine.uses(Mechanism::HugePages) && len >= EXTENT && (self.merges || self.page_size == EXTENT)
    }

    /// Frees the page tables of whole extents that are claimed or fenced, and have no page mapped.
    ///
    /// A handler must not call this: on older kernels it waits for a handler.
    pub(super) fn drop_page_tables(&self, ranges: Vec<Range<usize>>) {
        if self.engine.uses(Mechanism::PageTableReclaim) {
            return self.unmap(ranges);
        }
        for range in ranges {
            // SAFETY: the range is empty, and stays so. Failure costs only the tables' memory.
            let _ = unsafe { memory::move_page_tables_away(self.address(range.start), range.len(), EXTENT) };
        }
    }
}

fn fail(verb: &str, address: usize, cause: impl Display) -> ! {
    die(format_args!("cannot {verb} region memory at {address:#x}: {cause}"))
}
