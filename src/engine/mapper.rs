//! Puts a claimed unit's pages into the region and takes them out. All of the engine's changes to
//! what a program can see are made here.
//!
//! The argument for each `unsafe` block is the same. The claim keeps the rest of the engine away
//! from the unit, and a thread that touches its absent pages waits until the claim is given back.
//!
//! Meanwhile the kernel may migrate, swap, split or join any page. So a frame is given up only once each
//! of its pages is known to be in the region, and the other way round. A mapped unit thus has no hole
//! but those that the program makes.

use std::ops::Range;

use super::backing::Backing;
use super::client::Client;
use super::parts::{Claim, Parts};
use super::placement::Placement;
use crate::base::mechanism::Mechanism;
use crate::base::tuning::{DETACHED_AT_ONCE, LARGEST_COPIED};
use crate::budget::{Frame, Frames};
use crate::sys::memory::page_size;
use crate::sys::process::die;
use crate::table::{DirtyState, Intent};
use crate::vm::{Cause, Exclusion, Role, Standstill, Stopped, Vm};

pub struct Mapper<'a> {
    vm: &'a dyn Vm,
    client: &'a dyn Client,
    frames: &'a Frames,
    backing: &'a Backing,
    placement: &'a Placement,
    protects: bool,
    by_protection: bool,
}

impl<'a> Mapper<'a> {
    pub fn new(parts: &'a Parts, backing: &'a Backing, placement: &'a Placement) -> Self {
        // A file's write-back cannot rest on soft-dirty hints.
        let protects = backing.source().is_some() || !parts.mechanisms.contains(Mechanism::SoftDirty);
        let by_protection = parts.mechanisms.contains(Mechanism::SignalFaults);
        Self {
            by_protection,
            vm: &*parts.vm,
            client: &*parts.client,
            frames: &parts.frames,
            backing,
            placement,
            protects,
        }
    }

    /// Whether clean pages are write-protected.
    pub fn protects(&self) -> bool {
        self.protects
    }

    /// Whether the unit is to be write-protected while mapped.
    fn watches(&self, claim: &Claim) -> bool {
        self.protects && !claim.dirty_state().is_dirty()
    }

    fn addresses(&self, claim: &Claim) -> Range<usize> {
        self.placement.addresses(claim.range())
    }

    /// Keeps system calls away from a unit that is to be unmapped or protected. Fails if one is using it.
    pub fn exclude(&self, claim: &Claim) -> Result<Exclusion<'a>, Cause> {
        self.client.try_exclude(self.addresses(claim)).ok_or(Cause::Busy)
    }

    /// Maps the claim's frame into the region.
    pub fn attach(&self, claim: &mut Claim) {
        // A system call could find moved pages writable, and begin, before they are protected.
        let exclusion = (claim.bytes() > LARGEST_COPIED && self.watches(claim)).then(|| self.exclude(claim));
        if matches!(exclusion, Some(Err(_))) {
            claim.dirty.note_write_predicted();
        }
        let frame = claim.frame.take().expect("only a unit in a frame is attached");
        let to = self.addresses(claim);
        let protect = self.watches(claim);
        let moved =
            // SAFETY: see the module's comment. The frame has the unit's bytes.
            if to.len() > LARGEST_COPIED { unsafe { self.vm.move_in(to.start, frame.range()) } } else { 0 };
        if moved == to.len() {
            self.frames.vacate(frame);
        } else {
            // SAFETY: as above.
            self.frames.copy_out(frame, |bytes| unsafe {
                self.vm.copy_in(to.start + moved, &bytes[moved..], protect)
            });
        }
        if protect && moved > 0 {
            self.vm.protect(to, true);
        }
        // A move leaves the pages writable for a moment.
        if !protect || moved > 0 {
            self.doubt(claim);
        }
    }

    /// Maps a copy of `bytes`, which are those of consecutive claims that are alike. The caller has
    /// charged for it.
    pub fn attach_copy(&self, claims: &mut [Claim], bytes: &[u8]) {
        let protect = self.watches(&claims[0]);
        // SAFETY: see the module's comment.
        unsafe { self.vm.copy_in(self.addresses(&claims[0]).start, bytes, protect) };
        if !protect {
            claims.iter_mut().for_each(|claim| self.doubt(claim));
        }
    }

    /// As `attach_copy`, for one claim whose copy in the backing is about to be dropped. With a `standstill` it needs no
    /// descriptor.
    pub fn attach_changed(&self, claim: &mut Claim, bytes: &[u8], standstill: Option<&Standstill<'_>>) {
        claim.dirty.note_copy_dropped();
        let to = self.addresses(claim).start;
        // SAFETY: see the module's comment.
        unsafe {
            match standstill {
                Some(standstill) => self.vm.write_in(to, bytes, standstill),
                None => self.vm.copy_in(to, bytes, false),
            }
        }
    }

    fn doubt(&self, claim: &mut Claim) {
        if !self.backing.is_read_only() {
            claim.dirty.note_unprotected();
        }
    }

    /// Withdraws the proof that mapped units are unchanged, if they may have lost their protection.
    pub fn review(&self, claims: &mut [Claim]) {
        let is_proven =
            |claim: &&mut Claim| claim.frame.is_none() && claim.dirty_state() == DirtyState::Clean;
        let mut proven = claims.iter_mut().filter(is_proven).peekable();
        if proven.peek().is_some() && self.vm.may_lose_protection() {
            proven.for_each(|claim| self.doubt(claim));
        }
    }

    /// Settles whether a detached unit has changed: it ends up `Clean` or `Dirty`.
    pub fn compare(&self, claim: &mut Claim) {
        if let Some(frame) = &claim.frame {
            claim.dirty.compare(|stored| self.backing.matches(stored, frame.bytes()));
        }
    }

    /// Unmaps the unit into a frame. Fails, changing no byte, if the kernel is using its pages or the
    /// program has locked or protected them.
    pub fn detach(&self, claim: &mut Claim) -> Result<(), Cause> {
        self.detach_if(claim, true)
    }

    /// As `detach`, but leaves pages that are shared with another process as they are, where that shows.
    pub fn detach_sample(&self, claim: &mut Claim) -> Result<(), Cause> {
        self.detach_if(claim, !self.client.shares_pages())
    }

    /// Detaches those of `claims` that are wanted and lie near each other, as far as that is easy.
    ///
    /// Paging by protection splits and joins VMAs three times for each unit that it detaches, which takes far longer than
    /// copying one.
    pub fn detach_together(&self, claims: &mut [Claim], is_wanted: impl Fn(&Claim) -> bool) {
        if !self.by_protection {
            return;
        }
        let most = DETACHED_AT_ONCE.min(self.frames.most_copied());
        let may_join = |claim: &&mut Claim| {
            claim.frame.is_none() && !claim.is_pinned() && claim.bytes() <= most && is_wanted(claim)
        };
        let mut group: Vec<&mut Claim> = Vec::new();
        let mut exclusions = Vec::new();
        let mut bytes = 0;
        for claim in claims.iter_mut().filter(may_join) {
            if bytes + claim.bytes() > most {
                self.detach_group(std::mem::take(&mut group));
                exclusions.clear();
                bytes = 0;
            }
            let Ok(exclusion) = self.exclude(claim) else { continue };
            exclusions.push(exclusion);
            bytes += claim.bytes();
            group.push(claim);
        }
        self.detach_group(group);
    }

    /// The caller has excluded them.
    fn detach_group(&self, mut run: Vec<&mut Claim>) {
        if run.is_empty() {
            return;
        }
        run.sort_unstable_by_key(|claim| claim.offset());
        let from: Vec<_> = run.iter().map(|claim| self.addresses(claim)).collect();
        let lens: Vec<_> = from.iter().map(Range::len).collect();
        let frames = self.frames.copy_in(&lens, |frames| {
            let mut frames: Vec<_> = frames.iter_mut().map(Frame::bytes_mut).collect();
            // SAFETY: see the module's comment. The frames get the bytes.
            unsafe { self.vm.take_out(&from, &mut frames) }
        });
        for (claim, frame) in run.into_iter().zip(frames) {
            claim.frame = Some(frame);
        }
    }

    fn detach_if(&self, claim: &mut Claim, unshares: bool) -> Result<(), Cause> {
        if claim.frame.is_some() {
            return Ok(());
        }
        let _exclusion = self.exclude(claim)?;
        self.review(std::slice::from_mut(claim));
        let moved = if self.vm.can_move(claim.bytes()) {
            self.detach_by_moving(claim, unshares)
        } else {
            Err(Cause::Unmovable)
        };
        let frame = match moved {
            Err(Cause::Unmovable) => self.detach_by_copying(claim),
            // The pages are not writable, or lie in several VMAs.
            Err(Cause::Other(_)) if self.client.pages_any_protection() => self.detach_by_copying(claim),
            moved => moved,
        };
        claim.frame = Some(frame?);
        Ok(())
    }

    fn detach_by_moving(&self, claim: &mut Claim, unshares: bool) -> Result<Frame, Cause> {
        let from = self.addresses(claim);
        let frame = self.frames.vacant(from.len());
        let mut moved = 0;
        let mut mended = None;
        let refusal = loop {
            // SAFETY: see the module's comment. The bytes stay with the claim.
            let result = unsafe { self.vm.move_out(frame.address() + moved, from.start + moved..from.end) };
            let Err(Stopped { done, cause }) = result else { return Ok(frame) };
            moved += done;
            let rest = claim.offset() + moved..claim.range().end;
            match cause {
                _ if mended.replace(moved) == Some(moved) => break cause,
                Cause::Absent => self.fill_holes(claim, rest),
                // A write takes a page back from swap, KSM or a fork. One that is still busy then is pinned.
                Cause::Busy if unshares && !self.backing.is_read_only() => {
                    self.fill_holes(claim, rest.clone());
                    self.doubt(claim);
                    self.vm.protect(from.clone(), false);
                    self.vm.fault_in_writable(self.placement.addresses(rest));
                }
                _ => break cause,
            }
        };
        if moved > 0 {
            // SAFETY: see the module's comment. These are the pages that have just left.
            unsafe {
                let back = self.vm.move_in(from.start, frame.address()..frame.address() + moved);
                self.frames
                    .copy_out(frame, |bytes| self.vm.copy_in(from.start + back, &bytes[back..moved], false));
            }
            self.doubt(claim);
        } else {
            self.frames.vacate(frame);
        }
        self.vm.protect(from, self.watches(claim));
        Err(refusal)
    }

    fn detach_by_copying(&self, claim: &mut Claim) -> Result<Frame, Cause> {
        let from = self.addresses(claim);
        // Faulting on a hole here would wait for our own claim.
        self.fill_holes(claim, claim.range());
        // No write may race with the copy.
        self.vm.secure_protection(self.placement.mapping());
        self.vm.protect(from.clone(), true);
        let mut refusal = None;
        let mut copied = self.frames.copy_in(&[from.len()], |frames| {
            let bytes = frames[0].bytes_mut();
            if let Err(cause) = self.vm.copy_out(bytes, from.start)
                && !(self.client.pages_any_protection() && self.vm.force_copy_out(bytes, from.start))
            {
                refusal = Some(cause);
                return 0;
            }
            // SAFETY: see the module's comment. The frame has the bytes.
            unsafe { self.vm.release(vec![from.clone()]) };
            1
        });
        if let Some(cause) = refusal {
            self.vm.protect(from, self.watches(claim));
            return Err(cause);
        }
        Ok(copied.remove(0))
    }

    /// Frees the pages of those of `claims` that are mapped, and returns their bytes. The caller has a copy
    /// or needs none.
    pub fn unmap(&self, claims: &[Claim]) -> usize {
        let mapped = claims.iter().filter(|claim| claim.frame.is_none());
        let mapped: Vec<_> = mapped.map(|claim| self.addresses(claim)).collect();
        let bytes = mapped.iter().map(Range::len).sum();
        // SAFETY: see the module's comment.
        unsafe { self.vm.release(mapped) };
        bytes
    }

    /// Lets writes to a mapped unit through.
    pub fn make_writable(&self, claim: &mut Claim, intent: Intent) {
        if claim.frame.is_none() && self.watches(claim) {
            self.vm.protect(self.addresses(claim), false);
        }
        claim.dirty.note_intent(intent);
    }

    /// A copy of the unit's bytes. If it is mapped, writes to it wait until `thaw`.
    pub fn freeze(&self, claim: &mut Claim) -> Vec<u8> {
        if let Some(frame) = &claim.frame {
            return frame.bytes().to_vec();
        }
        self.fill_holes(claim, claim.range());
        self.vm.protect(self.addresses(claim), true);
        let mut bytes = vec![0; claim.bytes()];
        // SAFETY: the pages are mapped, and stay so while we have the claim.
        unsafe { crate::sys::memory::read_regardless(self.addresses(claim).start, &mut bytes) };
        bytes
    }

    pub fn thaw(&self, claim: &Claim) {
        if claim.frame.is_none() {
            self.vm.protect(self.addresses(claim), self.watches(claim));
        }
    }

    /// Refills the pages of a mapped unit that the program has freed with `madvise`: with zeros, as it
    /// expects, or in a read-only region from the source.
    pub fn fill_holes(&self, claim: &mut Claim, range: Range<usize>) {
        let read_only = self.backing.source().filter(|_| self.backing.is_read_only());
        for page in self.vm.suspected_holes(self.placement.addresses(range)) {
            let bytes = match read_only {
                Some(source) => source.read_page(page - self.placement.address(0)),
                None => Ok(vec![0; page_size()]),
            };
            let bytes = bytes.unwrap_or_else(|error| {
                die(format_args!("cannot reload region memory at {page:#x}: {error}"))
            });
            // SAFETY: see the module's comment.
            if unsafe { self.vm.fill_hole(page, &bytes, read_only.is_some()) } && read_only.is_none() {
                self.make_writable(claim, Intent::Write);
            }
        }
    }

    /// As `fill_holes`, for a fault on `page`. If that is a hole, the unit is likely to have more, which are paid for.
    pub fn fill_holes_near(&self, claim: &mut Claim, page: Range<usize>) {
        if !self.vm.suspected_holes(self.placement.addresses(page)).is_empty() {
            self.fill_holes(claim, claim.range());
        }
    }

    /// Clears part of a mapped unit where it is. The program has no reference to that part.
    pub fn zero_in_place(&self, claim: &mut Claim, range: Range<usize>) {
        let addresses = self.placement.addresses(range.clone());
        self.fill_holes(claim, range.clone());
        self.make_writable(claim, Intent::Write);
        if self.vm.fault_in_writable(addresses.clone()) {
            // SAFETY: the pages are mapped and writable, and stay so while we have the claim.
            unsafe { std::ptr::write_bytes(addresses.start as *mut u8, 0, range.len()) };
        } else {
            // SAFETY: see the module's comment. Zeros are what is wanted.
            unsafe { self.vm.release(vec![addresses]) };
            self.fill_holes(claim, range);
        }
    }

    /// Makes every access to the claim's pages raise `SIGBUS`.
    pub fn poison(&self, claim: &Claim) {
        // SAFETY: the range lies in the area's mapping.
        unsafe { self.vm.poison(self.addresses(claim)) };
    }

    /// Undoes `poison`. The program has no reference to the range.
    pub fn revive(&self, range: Range<usize>) {
        let addresses = self.placement.addresses(range);
        let huge = self.placement.has_huge_pages();
        // SAFETY: the range lies in the area's mapping, has no contents, and is not in use.
        if let Err(error) = unsafe { self.vm.open(addresses.clone(), Role::Region, huge) } {
            die(format_args!("cannot restore region memory at {:#x}: {error}", addresses.start));
        }
    }

    /// Frees the page tables of whole extents that are claimed or fenced, and have no page mapped.
    ///
    /// A handler must not call this: on older kernels it waits for a handler.
    pub fn drop_page_tables(&self, ranges: impl Iterator<Item = Range<usize>>) {
        // The mapping may end within its last extent, and what follows is someone else's.
        let within = |range: Range<usize>| range.start..range.end.min(self.placement.capacity());
        // SAFETY: the ranges are empty, and stay so.
        unsafe {
            self.vm.drop_page_tables(ranges.map(|range| self.placement.addresses(within(range))).collect())
        };
    }
}
