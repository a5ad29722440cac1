//! Keeps the pager in step with the program's mappings, and decides when it gets them.
//!
//! Memory is left to the kernel while the job fits. Then the pager starts and adopts all of it, and from
//! then on whatever has gathered since, before that is a noticeable part of the budget.

use std::fmt::Display;
use std::io;
use std::ops::Range;
use std::sync::MutexGuard;

use pagetide::internals::control_block::LEAST_PAGED;
use pagetide::internals::{Carried, Exclusion, Fork, Handle, Inheritance, Past, Seizure, Space, die, within};
use rangemap::RangeSet;

use super::mappings::{Kind, Mappings};
use super::pager::Pager;
use super::watcher::Watcher;
use super::{EVERYTHING, Memory, visit};
use crate::arch::PAGE;
use crate::job::Job;
use crate::kernel::{Answer, call, error};
use crate::messages;
use crate::runtime::{addresses, threads};

/// A mapping of this size may well stay untouched, and is adopted in a way that leaves it no page table.
const SPARSE: usize = 64 << 20;

enum Stage {
    /// The job fits, or this process has too little to page.
    Unpaged,
    Paging(Pager),
    /// It will never page, and has said why.
    Refused,
}

/// What a forked child takes over of its parent's pager.
pub struct Heritage {
    pub fork: Fork,
    /// `None` if the child is to open them itself.
    pub files: Option<Inheritance>,
    /// What the parent paged.
    pub ranges: Vec<Range<usize>>,
}

pub struct State {
    pub mappings: Mappings,
    stage: Stage,
    watcher: Option<Watcher>,
    /// After `mlockall(MCL_FUTURE)`.
    locks_future: bool,
    /// Nothing is adopted unless this is zero.
    pauses: usize,
}

impl State {
    pub fn new(mappings: Mappings) -> Self {
        Self { mappings, stage: Stage::Unpaged, watcher: None, locks_future: false, pauses: 0 }
    }

    pub fn take_watcher(&mut self) -> Option<Watcher> {
        self.watcher.take()
    }
}

/// The sole right to change the mappings. Each method that takes a call makes it at the right moment.
pub struct Changes {
    pub(super) memory: &'static Memory,
    pub(super) state: MutexGuard<'static, State>,
    /// A large mapping that the call under way has made.
    new: Option<Range<usize>>,
}

pub(super) fn cannot_adopt(cause: impl Display) -> ! {
    let name = messages::process_name();
    die(format_args!("cannot go on paging the memory of {name}: {cause}; raise vm.max_map_count"))
}

impl Changes {
    pub(super) fn new(memory: &'static Memory, state: MutexGuard<'static, State>) -> Self {
        Self { memory, state, new: None }
    }

    pub(super) fn pager(&self) -> Option<Pager> {
        if let Stage::Paging(pager) = self.state.stage { Some(pager) } else { None }
    }

    pub fn has_adopted(&self, range: &Range<usize>) -> bool {
        !self.state.mappings.adopted(range).is_empty()
    }

    /// The parts of `range` that are not the pager's, mapped or not.
    pub fn unadopted(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        RangeSet::from_iter(self.state.mappings.adopted(range)).gaps(range).collect()
    }

    /// Whether the kernel may have several mappings for `range` only because we, or a parent, have paged it.
    pub fn may_be_cut(&self, range: &Range<usize>) -> bool {
        self.has_adopted(range)
            || matches!(&self.state.mappings.parts(range)[..], [(whole, _)] if whole == range)
    }

    /// Whether the pager has the page at `address`, or may get it.
    pub fn may_page(&self, address: usize) -> bool {
        self.state.mappings.parts(&(address..address + 1)).first().is_some_and(|(_, kind)| !kind.is_kept)
    }

    pub fn is_all_pageable(&self, range: &Range<usize>) -> bool {
        self.state.mappings.parts(range).iter().map(|(part, _)| part.len()).sum::<usize>() == range.len()
    }

    pub fn lock_future(&mut self, locks: bool) {
        self.state.locks_future = locks;
    }

    pub(super) fn pause(&mut self) {
        self.state.pauses += 1;
    }

    pub(super) fn resume(&mut self) {
        self.state.pauses -= 1;
        self.review();
    }

    fn set(&mut self, range: Range<usize>, kind: Option<Kind>) {
        if self.has_adopted(&range) {
            self.memory.shared.set_adopted(range.clone(), false);
        }
        self.state.mappings.set(range, kind);
    }

    /// A new mapping, with no `kind` if it cannot be paged.
    pub fn add(&mut self, range: Range<usize>, kind: Option<Kind>) {
        addresses::cede(&range);
        let is_locked = self.state.locks_future;
        self.set(range.clone(), kind.map(|kind| Kind { is_locked: kind.is_locked || is_locked, ..kind }));
        self.new = Some(range).filter(|range| range.len() >= SPARSE);
        self.review();
    }

    /// The mapping that ends at the start of `range` has grown over it.
    pub fn extend(&mut self, range: Range<usize>) {
        let last = self.state.mappings.parts(&(range.start - PAGE..range.start)).pop();
        let Some((_, kind)) = last.filter(|_| !range.is_empty()) else { return };
        self.set(range.clone(), Some(Kind { is_adopted: false, ..kind }));
        if kind.is_adopted {
            self.adopt(vec![range], Some(&[])).unwrap_or_else(|error| cannot_adopt(error));
        }
        self.review();
    }

    pub fn change(&mut self, range: Range<usize>, change: impl Fn(&mut Kind)) {
        self.state.mappings.change(&range, change);
        self.review();
    }

    /// Changes rights part by part, up to the first failure, as the kernel does.
    pub fn protect(
        &mut self,
        range: Range<usize>,
        rights: i32,
        call: impl Fn(&Range<usize>) -> Answer,
    ) -> Answer {
        let exclusion = self.spare_held(&range);
        let (mut start, parts) = (range.start, self.state.mappings.parts(&range));
        let answer = parts.into_iter().try_for_each(|(part, kind)| {
            if start < part.start {
                call(&(start..part.start))?;
            }
            match self.pager().filter(|_| kind.is_adopted) {
                // SAFETY: the program has asked for it.
                Some(pager) => (pager.run(|space| unsafe { space.set_rights(part.clone(), rights) }))
                    .map_err(|cause| error(cause.raw_os_error().unwrap_or(libc::ENOMEM)))?,
                None => drop(call(&part)?),
            }
            start = part.end;
            self.state.mappings.set(part, Some(kind.with_rights(rights)));
            Ok(())
        });
        drop(exclusion);
        self.review();
        answer.and_then(|()| if start < range.end { call(&(start..range.end)) } else { Ok(0) })
    }

    /// Gives the pages of `range` that system calls are using back to the kernel, and keeps new calls away until
    /// the result is dropped.
    ///
    /// A change to an adopted range may leave its pages absent, even one that fails. A call that is under way
    /// would not fault for them, but end with `EFAULT`.
    fn spare_held(&mut self, range: &Range<usize>) -> Option<Exclusion<'static>> {
        let holds = &self.memory.shared.holds;
        let exclusion = self.has_adopted(range).then(|| holds.exclude(range.clone()))?;
        if holds.is_held(range) {
            for held in holds.all() {
                self.give_back(within(&(held.start / PAGE * PAGE..held.end.next_multiple_of(PAGE)), range));
            }
        }
        Some(exclusion)
    }

    fn seize(&self, range: &Range<usize>) -> Vec<(Range<usize>, Seizure)> {
        let parts = self.state.mappings.adopted(range);
        let pager = self.pager().filter(|_| !parts.is_empty());
        let seize = |space: &Space| parts.into_iter().map(|part| (part.clone(), space.seize(part))).collect();
        pager.map_or_else(Vec::new, |pager| pager.run(seize))
    }

    /// Ends the seizures. `has_freed` says whether the kernel has freed a part.
    fn finish(
        &self,
        seized: Vec<(Range<usize>, Seizure)>,
        still_mapped: bool,
        has_freed: impl Fn(&Range<usize>) -> bool + Send,
    ) {
        let Some(pager) = self.pager().filter(|_| !seized.is_empty()) else { return };
        pager.run(move |space| {
            for (part, seizure) in seized {
                if has_freed(&part) { space.forget(seizure, still_mapped) } else { space.undo(seizure) }
            }
        });
    }

    /// For a call that unmaps `range`.
    pub fn unmap(&mut self, range: Range<usize>, call: impl FnOnce() -> Answer) -> Answer {
        let _exclusion = self.spare_held(&range);
        let seized = self.seize(&range);
        let answer = call();
        self.finish_unmapping(range, seized, answer.is_ok());
        answer
    }

    fn finish_unmapping(
        &mut self,
        range: Range<usize>,
        seized: Vec<(Range<usize>, Seizure)>,
        has_worked: bool,
    ) {
        // A call that replaces a mapping can fail after it has removed the old.
        let is_gone = |part: &Range<usize>| {
            // SAFETY: the call changes nothing.
            unsafe { call!(SYS_msync, part.start, PAGE, libc::MS_ASYNC).make() }.is_err()
        };
        let has_freed =
            has_worked || self.state.mappings.parts(&range).first().is_some_and(|(part, _)| is_gone(part));
        self.finish(seized, false, move |_| has_freed);
        if has_freed {
            self.set(range, None);
        }
    }

    /// For a call that leaves zeros in `range`. As the kernel does, it goes on past a gap, and ends at a mapping
    /// that refuses, with all before that cleared.
    pub fn clear(&mut self, range: Range<usize>, call: impl Fn(&Range<usize>) -> Answer) -> Answer {
        const GAP: isize = error(libc::ENOMEM);
        let _exclusion = self.spare_held(&range);
        // Only what is not adopted can refuse, so a part ends where such memory begins.
        let ends = self.unadopted(&range).into_iter().map(|part| part.start).filter(|&end| end > range.start);
        let (mut start, mut answer) = (range.start, Ok(0));
        for end in ends.chain([range.end]) {
            let part = std::mem::replace(&mut start, end)..end;
            let seized = self.seize(&part);
            let cleared = call(&part);
            self.finish(seized, true, move |_| matches!(cleared, Ok(_) | Err(GAP)));
            match cleared {
                Ok(_) => {}
                Err(GAP) => answer = cleared,
                Err(_) => return cleared,
            }
        }
        answer
    }

    /// For a call that moves `old` to a mapping of `new_len` bytes, which replaces what is at `replaced`.
    pub fn relocate(
        &mut self,
        old: Range<usize>,
        new_len: usize,
        replaced: Range<usize>,
        leaves_zeros: bool,
        call: impl FnOnce() -> Answer,
    ) -> Answer {
        let exclusions = [self.spare_held(&old), self.spare_held(&replaced)];
        let (moved, cut_off) = (old.start..old.end.min(old.start + new_len), old.start + new_len..old.end);
        let (parts, dropped, overwritten) =
            (self.state.mappings.parts(&moved), self.seize(&cut_off), self.seize(&replaced));
        let (withdrawn, mut carried) = (self.state.mappings.adopted(&moved), Carried::new());
        let pager = self.pager().filter(|_| !withdrawn.is_empty());
        pager.inspect(|pager| {
            pager.run(|space| carried.extend(withdrawn.iter().flat_map(|part| space.withdraw(part.clone()))))
        });
        let answer = call();
        self.finish_unmapping(cut_off, dropped, answer.is_ok());
        self.finish_unmapping(replaced, overwritten, answer.is_ok());
        if let Some(pager) = pager.filter(|_| !leaves_zeros && answer.is_ok_and(|new| new != old.start)) {
            pager.run(|space| withdrawn.into_iter().for_each(|part| space.note_moved(part)));
        }
        let shift = |address: usize| address - old.start + answer.unwrap_or(old.start);
        carried.iter_mut().for_each(|(address, _)| *address = shift(*address));
        if !leaves_zeros {
            self.set(moved.clone(), None);
        }
        let mut adopted = Vec::new();
        for (part, kind) in parts {
            let end = if answer.is_ok() && part.end == moved.end { old.start + new_len } else { part.end };
            let stays = (leaves_zeros && answer.is_ok()).then(|| part.clone());
            for place in std::iter::once(shift(part.start)..shift(end)).chain(stays) {
                self.set(place.clone(), Some(Kind { is_adopted: false, ..kind }));
                adopted.extend(kind.is_adopted.then_some(place));
            }
        }
        self.adopt(adopted, Some(&carried)).unwrap_or_else(|error| cannot_adopt(error));
        drop(exclusions);
        self.review();
        answer
    }

    /// Brings what is stored of `range` back into RAM, and leaves it to the kernel until the next review.
    pub fn give_back(&mut self, range: Range<usize>) {
        if range.is_empty() {
            return;
        }
        for part in self.state.mappings.adopted(&range) {
            let pager = self.pager().expect("something is adopted");
            pager.run(|space| space.give_back(part.clone())).unwrap_or_else(|error| die(error));
            self.memory.shared.set_adopted(part.clone(), false);
            self.state.mappings.change(&part, |kind| kind.is_adopted = false);
        }
    }

    /// Gives back a range that is being visited. It stays the kernel's until the visit has ended.
    pub fn admit_visitor(&mut self, range: Range<usize>) {
        self.give_back(range);
        self.review();
    }

    /// Gives all of the memory back to the kernel for good, and ends the layer's own threads. Only a thread of the
    /// program may call this, in the process whose memory it is.
    ///
    /// One of those threads may have been woken for a lock in the place of one of the program's, which then sleeps
    /// on. So any other thread of the program must be nudged afterwards, or be about to end.
    pub fn stop_paging(&mut self, reason: impl Display) {
        messages::say_not_paged(reason);
        self.give_back(EVERYTHING);
        self.memory.shared.end_paging();
        self.state.stage = Stage::Refused;
        self.state.watcher = None;
        // SAFETY: nothing is paged any more. Of the locks that the program's threads still use, we have the
        // mappings' and the holds', and our own threads take the others only for one who has the first.
        self.memory.shared.holds.outlive(|| unsafe { threads::end_all() });
    }

    /// For a call after which `range` cannot be paged.
    pub fn keep(&mut self, range: Range<usize>, call: impl FnOnce() -> Answer) -> Answer {
        self.give_back(range.clone());
        let answer = call();
        self.change(range, |kind| kind.is_kept |= answer != Err(error(libc::EINVAL)));
        answer
    }

    /// Gives the pager `ranges`, up to one that cannot be registered. Unless they are young, it has had them
    /// before, and their stored pages are `carried`.
    fn adopt(
        &mut self,
        ranges: Vec<Range<usize>>,
        carried: Option<&[(usize, Handle)]>,
    ) -> std::io::Result<()> {
        let Some(pager) = self.pager().filter(|_| !ranges.is_empty()) else { return Ok(()) };
        let (shared, mappings) = (&self.memory.shared, &mut self.state.mappings);
        let past = |range: &Range<usize>| match carried {
            Some(_) => Past::Paged,
            None if self.new.as_ref() == Some(range) => Past::None,
            None => Past::Used,
        };
        pager.run(|space| {
            // Registering all of them first stops the program from growing while they are looked at.
            let mut registered = Vec::new();
            let result =
                ranges.iter().flat_map(|range| mappings.parts(range)).try_for_each(|(range, kind)| {
                    space.register(range.clone(), kind.rights, past(&range), || {
                        shared.set_adopted(range.clone(), true)
                    })?;
                    registered.push(range);
                    Ok(())
                });
            let carried = carried.unwrap_or_default();
            for range in registered {
                let [first, last] =
                    [range.start, range.end].map(|bound| carried.partition_point(|&(at, _)| at < bound));
                space.adopt(range.clone(), &carried[first..last]).unwrap_or_else(|error| cannot_adopt(error));
                if past(&range) == Past::None {
                    space.settle_new(range.clone());
                }
                mappings.change(&range, |kind| kind.is_adopted = true);
            }
            result
        })
    }

    /// The young mappings, less what is being visited.
    fn adoptable(&self) -> Vec<Range<usize>> {
        let visited: RangeSet<_> = visit::visited(self.memory.process).collect();
        self.state.mappings.young().iter().flat_map(|young| visited.gaps(young)).collect()
    }

    fn adopt_young(&mut self) {
        while let Err(error) = self.adopt(self.adoptable(), None) {
            let Some(refused) = self.adoptable().into_iter().next() else { return };
            self.state.mappings.change(&refused, |kind| kind.is_kept = true);
            messages::say_once(format_args!(
                "has some memory that cannot be paged: {error}; raise vm.max_map_count"
            ));
        }
    }

    /// Does what the young mappings call for.
    pub fn review(&mut self) {
        let young = self.state.mappings.young_bytes();
        let is_tight = || Job::get().is_tight(young);
        match self.state.stage {
            _ if self.state.pauses > 0 => {}
            Stage::Paging(pager) if young > pager.most_unadopted() => {
                self.adopt_young();
                pager.run(Space::wait_for_room);
            }
            Stage::Paging(_) | Stage::Refused => {}
            _ if young < LEAST_PAGED
                || self.state.watcher.is_some() && !is_tight()
                || !self.memory.is_this_process() => {}
            Stage::Unpaged if is_tight() => self.start_if_unpaged(),
            Stage::Unpaged if Job::get().estrangement.is_none() => self.watch(),
            Stage::Unpaged => {}
        }
    }

    fn watch(&mut self) {
        let memory = self.memory;
        self.state.watcher = Watcher::start(|| memory.lock().start_if_unpaged()).ok();
    }

    fn start_if_unpaged(&mut self) {
        if matches!(self.state.stage, Stage::Unpaged) && self.state.pauses == 0 {
            self.start(None).unwrap_or_else(|error| self.stay_unpaged(error));
        }
    }

    fn stay_unpaged(&mut self, cause: impl Display) {
        let advice = pagetide::internals::address_limit()
            .map_or("", |_| "; its address space is limited, so raise `ulimit -v`");
        messages::say_not_paged(format_args!("{cause}{advice}"));
        self.state.stage = Stage::Refused;
    }

    /// Starts the pager, which in a forked child may have to take over its parent's stored pages.
    pub(super) fn start(&mut self, heritage: Option<Heritage>) -> io::Result<()> {
        let files = heritage.as_ref().and_then(|heritage| heritage.files.as_ref());
        let descriptors = files.map(Inheritance::descriptors).unwrap_or_default();
        let memory = self.memory;
        let (pager, slot) =
            Pager::start(&memory.shared, &descriptors, |range| memory.lock().admit_visitor(range))?;
        if heritage.is_none() && pager.run(Space::is_blind) {
            pager.run(|_| drop(slot));
            return Err(io::Error::other(
                "swap is on, and it cannot read its page map; mount /proc, and run pagetide as the user that the \
                 program becomes",
            ));
        }
        self.state.stage = Stage::Paging(pager);
        if let Some(Heritage { fork, files, ranges }) = heritage {
            let carried = pager.run(|space| {
                let files = files.map_or_else(|| fork.open(), Ok)?;
                space.inherit(fork, files)
            })?;
            // SAFETY: the pager has its own copies.
            descriptors.into_iter().for_each(|fd| _ = unsafe { call!(SYS_close, fd).make() });
            self.adopt(ranges, Some(&carried))?;
        }
        self.adopt_young();
        pager.settle_in(slot).unwrap_or_else(|error| die(error));
        Ok(())
    }
}
