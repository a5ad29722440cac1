//! Puts a claimed unit's pages into the region and takes them out. All of the engine's changes to
//! what a program can see are made here.
//!
//! The argument for each `unsafe` block is the same. The claim keeps the rest of the engine away
//! from the unit, and a thread that touches its absent pages waits until the claim is given back.
//!
//! Meanwhile the kernel may migrate, swap, split or join any page. So a frame is given up only once each
//! of its pages is known to be in the region, and the other way round. A mapped unit thus has no hole
//! but those that the program makes.

use std::fmt::Display;
use std::ops::Range;

use nix::errno::Errno;

use super::frames::Frame;
use super::mover::Mover;
use super::{Area, Claim};
use crate::mechanism::Mechanism;
use crate::settings::Changes;
use crate::sys::process::die;
use crate::sys::uffd::{Cause, Stopped};
use crate::sys::{memory, probe};
use crate::table::{Change, EXTENT, Unit};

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
        let mover = if len > LARGEST_COPIED { self.engine.mover() } else { None };
        // SAFETY: see the module's comment. The frame holds the unit's bytes.
        let moved = mover.map_or(0, |mover| unsafe { mover.move_in(address, frame.address(), len) });
        if moved == len {
            self.engine.frames.vacate(frame);
        } else {
            self.engine.frames.copy_out(frame, |bytes| self.copy(address + moved, &bytes[moved..], protect));
        }
        if protect && moved > 0 {
            self.protect(address, len, true);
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

    /// False only on proof.
    pub(super) fn may_have_changed(&self, unit: &Unit<Frame>) -> bool {
        unit.change != Change::Unchanged || unit.is_mapped() && self.engine.may_have_merged()
    }

    /// Withdraws the proof that a mapped unit is unchanged, if it may have lost its protection.
    pub(super) fn review(&self, claim: &mut Claim) {
        if claim.frame.is_none() && claim.change == Change::Unchanged && self.engine.may_have_merged() {
            self.doubt(claim);
        }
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

    /// Unmaps the unit into a frame. Fails, changing no byte, if the kernel is using its pages or the
    /// program has locked or protected them.
    pub(super) fn detach(&self, claim: &mut Claim) -> Result<(), Cause> {
        if claim.frame.is_none() {
            self.review(claim);
            claim.frame = Some(match self.engine.mover() {
                Some(mover) => self.detach_by_moving(claim, mover)?,
                None => self.detach_by_copying(claim)?,
            });
        }
        Ok(())
    }

    fn detach_by_moving(&self, claim: &mut Claim, mover: &Mover) -> Result<Frame, Cause> {
        let (address, len, frames) = (self.address(claim.offset()), claim.bytes(), &self.engine.frames);
        let (frame, mut moved, mut mended) = (frames.vacant(len), 0, None);
        let refusal = loop {
            let remapping = self.engine.remapping.read();
            // SAFETY: see the module's comment. The bytes stay with the claim.
            let result = frames.without_remapping(|| unsafe {
                mover.move_out(frame.address() + moved, address + moved, len - moved)
            });
            drop(remapping);
            let Err(Stopped { done, cause }) = result else {
                break None;
            };
            moved += done;
            let rest = claim.offset() + moved..claim.range().end;
            match cause {
                Cause::InDoubt => fail("move", address + moved, cause),
                _ if mended.replace(moved) == Some(moved) => break Some(cause),
                Cause::Absent => self.fill_holes(claim, rest),
                // A store takes a page back from swap or KSM. One that is still busy then is pinned.
                Cause::Busy if self.changes() != Changes::Forbidden => {
                    self.fill_holes(claim, rest.start..rest.start + probe::page_size());
                    self.doubt(claim);
                    self.protect(address, len, false);
                    let _ = memory::fault_in_writable(address + moved, probe::page_size());
                }
                _ => break Some(cause),
            }
        };
        if refusal.is_none() || moved > 0 {
            // A swapped page has brought its protection along, and nobody serves faults in a frame.
            self.protect(frame.address(), len, false);
        }
        let Some(cause) = refusal else { return Ok(frame) };
        if moved > 0 {
            // SAFETY: see the module's comment. These are the pages that have just left.
            let back = unsafe { mover.move_in(address, frame.address(), moved) };
            frames.copy_out(frame, |bytes| self.copy(address + back, &bytes[back..moved], false));
            self.doubt(claim);
        } else {
            frames.vacate(frame);
        }
        self.protect(address, len, self.watches(claim));
        Err(cause)
    }

    fn detach_by_copying(&self, claim: &mut Claim) -> Result<Frame, Cause> {
        let (address, len) = (self.address(claim.offset()), claim.bytes());
        // Faulting on a hole here would wait for our own claim.
        self.fill_holes(claim, claim.range());
        if self.engine.may_have_merged() {
            memory::forbid_merging(self.address(0), self.capacity())
                .unwrap_or_else(|error| fail("protect", address, error));
        }
        // No store may race with the copy.
        self.protect(address, len, true);
        let copied = self.engine.frames.copy_in(len, |frame| {
            self.read_into(frame, address)?;
            self.unmap(vec![claim.range()]);
            Ok(())
        });
        copied.inspect_err(|_| self.protect(address, len, self.watches(claim)))
    }

    /// The kernel does the reading, as the program may make the pages unreadable at any moment.
    fn read_into(&self, frame: &mut Frame, address: usize) -> Result<(), Cause> {
        match memory::read_checked(address, frame.bytes_mut()) {
            // A sandbox has refused the call. This way takes fresh pages, and so is slower.
            // SAFETY: the frame's contents are of no value.
            Err(Errno::EPERM | Errno::ENOSYS) => unsafe {
                memory::release(frame.address(), frame.size()).map_err(|_| Cause::Present)?;
                let copied = self.engine.uffd.copy_from(frame.address(), address, frame.size(), false);
                copied.map_err(|stopped| stopped.cause)
            },
            result => result.map_err(Cause::Other),
        }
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
            self.protect(self.address(claim.offset()), claim.bytes(), false);
        }
        if claim.change != Change::Written {
            claim.change = change;
        }
    }

    /// Holds stores to a mapped unit back even though it is dirty, or ends that.
    #[cfg(feature = "internals")]
    pub(super) fn freeze(&self, claim: &Claim, frozen: bool) {
        if claim.frame.is_none() {
            self.protect(self.address(claim.offset()), claim.bytes(), frozen || self.watches(claim));
        }
    }

    fn protect(&self, address: usize, len: usize, protect: bool) {
        let uffd = &self.engine.uffd;
        if uffd.protect(address, len, protect).is_err() {
            // Older kernels cannot span mappings here either.
            for address in (address..address + len).step_by(probe::page_size()) {
                uffd.protect(address, probe::page_size(), protect)
                    .unwrap_or_else(|error| fail("protect", address, error));
            }
        }
    }

    /// Refills the pages of a mapped unit that the program has freed with `madvise`: with zeros, as it
    /// expects, or in a read-only region from the file.
    pub(super) fn fill_holes(&self, claim: &mut Claim, range: Range<usize>) {
        let address = self.address(range.start);
        let suspects = memory::pages_out_of_ram(address, range.len())
            .unwrap_or_else(|error| fail("inspect", address, error));
        let read_only = self.file.as_ref().filter(|file| file.changes == Changes::Forbidden);
        for page in suspects {
            let bytes = match read_only {
                Some(file) => file.read_page(range.start + (page - address)),
                None => Ok(vec![0; probe::page_size()]),
            };
            let bytes = bytes.unwrap_or_else(|error| fail("reload", page, error));
            // SAFETY: see the module's comment. The kernel refuses unless the place is empty, so a page
            // that it has only swapped out is left alone.
            match unsafe { self.engine.uffd.copy(page, &bytes, read_only.is_some()) } {
                Ok(()) if read_only.is_none() => self.make_writable(claim, Change::Written),
                Ok(()) | Err(Stopped { cause: Cause::Present, .. }) => {}
                Err(Stopped { cause, .. }) => fail("fill", page, cause),
            }
        }
    }

    /// Clears part of a mapped unit where it is. The program has no reference to that part.
    pub(super) fn zero_in_place(&self, claim: &mut Claim, range: Range<usize>) {
        let address = self.address(range.start);
        self.fill_holes(claim, range.clone());
        self.make_writable(claim, Change::Written);
        if memory::fault_in_writable(address, range.len()).is_ok() {
            // SAFETY: the pages are mapped and writable, and stay so while we have the claim.
            unsafe { std::ptr::write_bytes(address as *mut u8, 0, range.len()) };
        } else {
            self.unmap(vec![range.clone()]);
            self.fill_holes(claim, range);
        }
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
            let _remapping = self.engine.remapping.write();
            // SAFETY: the range is empty, and stays so. Failure costs only the tables' memory.
            let _ = unsafe { memory::move_page_tables_away(self.address(range.start), range.len(), EXTENT) };
        }
    }
}

fn fail(verb: &str, address: usize, cause: impl Display) -> ! {
    die(format_args!("cannot {verb} region memory at {address:#x}: {cause}"))
}
