//! Threads that use regions at random, and check every byte against a model.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::kernel::{PAGE, SimKernel, bytes};
use super::store::{SimFile, SimStore};
use crate::base::error::{ErrorKind, Result};
use crate::base::settings::{Advice, Changes};
use crate::engine::OwnedArea;
use crate::sys::sched::{chance, fail, random, said, sleep, wait};
use crate::sys::thread::Inside;

/// What a page should hold.
#[derive(Clone, Copy, Default)]
struct Expected {
    value: u64,
    /// How often it has been stored to.
    version: u32,
    users: u32,
    is_being_discarded: bool,
}

/// The first bytes are mostly left alone, so that it takes a fingerprint to see a change.
pub fn encode(page: &mut [u8], value: u64) {
    page[0] = (value >> 62) as u8;
    page[8..16].copy_from_slice(&value.to_le_bytes());
    page[PAGE - 8..].copy_from_slice(&value.to_be_bytes());
}

fn holds(page: &[u8], value: u64) -> bool {
    let mut expected = [0; PAGE];
    encode(&mut expected, value);
    *page == expected
}

/// A region and its model. Ranges are in pages.
pub struct Subject {
    pub owned: OwnedArea,
    pub file: Option<SimFile>,
    model: Mutex<Vec<Expected>>,
}

impl Subject {
    pub fn new(owned: OwnedArea, file: Option<SimFile>, values: impl Iterator<Item = u64>) -> Self {
        Self {
            owned,
            file,
            model: Mutex::new(values.map(|value| Expected { value, ..Expected::default() }).collect()),
        }
    }

    fn model(&self) -> MutexGuard<'_, Vec<Expected>> {
        self.model.try_lock().expect("it is not held across a switch")
    }

    pub fn pages(&self) -> usize {
        self.model().len()
    }

    pub fn grow(&mut self, pages: usize) -> Result<()> {
        self.owned.resize(pages * PAGE).map(|()| self.model().resize(pages, Expected::default()))
    }

    fn changes(&self) -> Changes {
        self.owned.area().backing().changes()
    }

    fn address(&self, page: usize) -> usize {
        self.owned.address() + page * PAGE
    }

    /// Checks a page that is usable at this instant, and may store to it.
    fn use_page(&self, page: usize, write: bool) {
        let memory = bytes(self.address(page)..self.address(page + 1));
        let expected = self.model()[page];
        if !holds(memory, expected.value) {
            fail(format_args!("wrong byte in page {page} of a region whose changes go {:?}", self.changes()));
        }
        if write {
            // Zeros are stored specially, and a store may change nothing.
            let value = [0, expected.value, random(|random| random.u64(..))]
                [random(|random| random.usize(..8)).min(2)];
            encode(memory, value);
            self.model()[page] = Expected { value, version: expected.version + 1, ..expected };
        }
    }

    /// Runs `work` unless one of `pages` is being discarded, and keeps discards away meanwhile.
    fn using(&self, pages: &[usize], work: impl FnOnce()) {
        if !pages.iter().any(|&page| self.model()[page].is_being_discarded) {
            pages.iter().for_each(|&page| self.model()[page].users += 1);
            work();
            pages.iter().for_each(|&page| self.model()[page].users -= 1);
        }
    }
}

pub struct Thread {
    pub number: u32,
    pub kernel: SimKernel,
    pub store: SimStore,
    pub subjects: Arc<Vec<Subject>>,
    /// The kernel will not move a page that is pinned for I/O, and the engine relies on that.
    pub does_direct_io: bool,
}

impl Thread {
    pub fn step(&self) {
        let subject = &self.subjects[random(|random| random.usize(..self.subjects.len()))];
        let engine = subject.owned.engine();
        let area = subject.owned.area();
        let count = subject.pages();
        let longest = if chance(4) { count } else { 12 };
        let start = if chance(16) { 0 } else { random(|random| random.usize(..count)) };
        let pages = start..(start + random(|random| random.usize(1..=longest))).min(count);
        let range = pages.start * PAGE..pages.end * PAGE;
        let write = subject.changes() != Changes::Forbidden && chance(2);
        match random(|random| random.u32(..20)) {
            0..3 => pages.for_each(|page| self.touch(subject, &[page], write)),
            3 => pages.rev().for_each(|page| self.touch(subject, &[page], write)),
            4 => engine.prefetch(area, range),
            5 => self.tolerate(engine.page_out(area, range, &Inside::enter())),
            6 => {
                let all =
                    [Advice::Normal, Advice::Normal, Advice::Sequential, Advice::Random, Advice::DoneWith];
                engine.advise(area, range, all[random(|random| random.usize(..all.len()))]);
            }
            7 if subject.file.is_none() => self.discard(subject, pages),
            7 if matches!(subject.changes(), Changes::ToFile | Changes::ToSwapUntilFlush) => {
                self.flush(subject, pages)
            }
            8 => self.pinned_call(subject, pages.start..pages.end.min(pages.start + 6), write),
            9 | 10 if self.does_direct_io && write => self.direct_read(subject, start),
            11..15 => self.touch(subject, &[0; 4].map(|_| random(|random| random.usize(..count))), write),
            _ => (0..6).for_each(|_| self.touch(subject, &[random(|random| random.usize(..count))], write)),
        }
    }

    /// One instruction.
    pub fn touch(&self, subject: &Subject, pages: &[usize], write: bool) {
        subject.using(pages, || {
            let addresses: Vec<_> = pages.iter().map(|&page| subject.address(page)).collect();
            if self.kernel.access(self.number, &addresses, write).is_ok() {
                pages.iter().for_each(|&page| subject.use_page(page, write));
            } else if said().iter().any(|line| line.contains("cannot load the page")) {
                self.kernel.tables().note("SIGBUS");
            } else {
                fail("SIGBUS with no message");
            }
        });
        // Others get to run between instructions that do not fault.
        if chance(16) {
            wait(Duration::ZERO, || true);
        }
    }

    /// Fails unless the error is one that the store's failures or the budget explain.
    fn tolerate(&self, result: Result<()>) {
        let failures = self.store.contents().failures;
        let was_lost = || self.kernel.tables().events.keys().any(|event| event.ends_with(" read"));
        match result {
            Err(error) if error.kind() == ErrorKind::StorageFull && failures.writes => {}
            Err(error) if error.kind() == ErrorKind::Io && was_lost() => {}
            Err(error) if error.kind() != ErrorKind::Budget => fail(error),
            _ => {}
        }
    }

    fn discard(&self, subject: &Subject, pages: Range<usize>) {
        let set =
            |to| subject.model()[pages.clone()].iter_mut().for_each(|page| page.is_being_discarded = to);
        if subject.model()[pages.clone()].iter().any(|page| page.is_being_discarded) {
            return;
        }
        set(true);
        wait(Duration::MAX, || subject.model()[pages.clone()].iter().all(|page| page.users == 0));
        subject.owned.engine().discard(subject.owned.area(), pages.start * PAGE..pages.end * PAGE);
        subject.model()[pages.clone()].iter_mut().for_each(|page| page.value = 0);
        set(false);
    }

    pub fn flush(&self, subject: &Subject, pages: Range<usize>) {
        let before = subject.model()[pages.clone()].to_vec();
        let owned = &subject.owned;
        let range = pages.start * PAGE..pages.end * PAGE;
        let result = owned.engine().flush(owned.area(), range, &Inside::enter());
        if result.is_err() {
            return self.tolerate(result);
        }
        self.kernel.tables().note("flush");
        for (page, before) in pages.zip(before) {
            let file = subject.file.as_ref().expect("it was flushed");
            let is_there = holds(&file.bytes()[page * PAGE..][..PAGE], before.value);
            if !is_there && subject.model()[page].version == before.version {
                fail(format_args!("wrong byte in page {page} of a flushed file"));
            }
        }
    }

    /// A system call on pinned pages, which takes no fault.
    fn pinned_call(&self, subject: &Subject, pages: Range<usize>, write: bool) {
        subject.using(&Vec::from_iter(pages.clone()), || {
            let owned = &subject.owned;
            let range = pages.start * PAGE..pages.end * PAGE;
            let result = owned.engine().pin(owned.area(), range.clone(), &Inside::enter());
            if result.is_err() {
                return self.tolerate(result);
            }
            self.kernel.tables().note("pin");
            for page in pages {
                sleep(Duration::from_micros(100));
                self.kernel.use_buffer(subject.address(page)..subject.address(page + 1), write);
                subject.use_page(page, write);
            }
            owned.engine().unpin(owned.area(), range);
        });
    }

    /// The kernel faults a page in and holds it, and a device fills it later. The next page leaves meanwhile.
    pub fn direct_read(&self, subject: &Subject, page: usize) {
        subject.using(&[page], || {
            let address = subject.address(page);
            if self.kernel.access(self.number, &[address], true).is_err() {
                return;
            }
            let add_pins = |pins| {
                let held = self.kernel.tables().pages.get_mut(&address).and_then(|page| {
                    page.pins = page.pins.checked_add_signed(pins)?;
                    Some(())
                });
                held.unwrap_or_else(|| fail("wrong byte: a page left while a device was filling it"));
            };
            add_pins(1);
            let owned = &subject.owned;
            let neighbour = (page ^ 1).min(subject.pages() - 1) * PAGE;
            self.tolerate(owned.engine().page_out(
                owned.area(),
                neighbour..neighbour + PAGE,
                &Inside::enter(),
            ));
            sleep(Duration::from_millis(if chance(8) { 30 } else { 1 }));
            add_pins(-1);
            subject.use_page(page, true);
            self.kernel.tables().note("direct I/O");
        });
    }
}
