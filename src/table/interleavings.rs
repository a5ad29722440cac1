//! Checks the state machine with loom: the real [`Table`] behind loom's mutex, beside a model of one
//! page in the kernel and on disk. The roles take the engine's steps in the engine's order, and each
//! system call is one atomic step. Loom reports a lost wake-up as a deadlock.

use std::ops::Range;
use std::sync::Arc;

use loom::sync::{Condvar, Mutex, MutexGuard};
use swapfile::Record;

use super::{Change, Found, Place, Stored, Table, Waiter};

const PAGE: Range<usize> = 0..4096;
const AT_START: u8 = 10;

/// A page's contents are one number, and so a frame is that number.
type Claim = super::Claim<u8>;
type Role = fn(&World);

/// A step of the protocol left out, to show that the check notices.
#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    CopyWithoutProtecting,
    TrustAMove,
    DropWakeUps,
    WaitAfterUnlocking,
    ForgetRecordsLate,
}

#[derive(Default)]
struct Kernel {
    page: Option<u8>,
    protected: bool,
    wake_ups: usize,
    disk: u8,
}

struct World {
    table: Mutex<Table<u8>>,
    kernel: Mutex<Kernel>,
    woken: Condvar,
    moves: bool,
    flaw: Option<Flaw>,
}

fn fingerprint(value: u8) -> Stored {
    Stored::Fingerprint { tag: [value; 16], head: [value; 4] }
}

impl World {
    fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    fn kernel(&self) -> MutexGuard<'_, Kernel> {
        self.kernel.lock().unwrap()
    }

    /// As `Area::lock`: whoever unlocks wakes the faults that have become due.
    fn locked<T>(&self, work: impl FnOnce(&mut Table<u8>) -> T) -> T {
        let mut table = self.table.lock().unwrap();
        let (result, woken) = (work(&mut table), table.take_woken());
        drop(table);
        if !woken.is_empty() {
            self.kernel().wake_ups += 1;
            self.woken.notify_all();
        }
        result
    }

    /// Serves a fault, and sleeps until a wake-up that came after the fault did.
    fn fault(&self, kernel: MutexGuard<'_, Kernel>, change: Change) {
        let seen = kernel.wake_ups;
        drop(kernel);
        self.serve(change);
        let mut kernel = self.kernel();
        while kernel.wake_ups == seen {
            kernel = self.woken.wait(kernel).unwrap();
        }
    }

    /// One instruction of the program, which adds `amount` or only reads. Returns what it found.
    fn access(&self, amount: u8) -> u8 {
        loop {
            let mut kernel = self.kernel();
            if let Some(value) = kernel.page.filter(|_| amount == 0 || !kernel.protected) {
                kernel.page = Some(value + amount);
                return value;
            }
            self.fault(kernel, if amount == 0 { Change::Unchanged } else { Change::Written });
        }
    }

    fn serve(&self, change: Change) {
        let waiter = Waiter { offset: 0, since: 0 };
        let late = self.has(Flaw::WaitAfterUnlocking);
        if late && self.locked(|table| table.unit_at(0).is_some_and(|(_, unit)| unit.is_claimed())) {
            return self.locked(|table| table.wait(waiter));
        }
        let work = self.locked(|table| match table.fault(waiter) {
            Found::Waiting => None,
            Found::Claimed(claim) => Some((claim, None)),
            Found::Absent => {
                table.wait(waiter);
                Some((table.admit(PAGE), Some(table.records(PAGE)[0])))
            }
        });
        let Some((mut claim, record)) = work else { return };
        if let Some(record) = record {
            self.read(&mut claim, record);
        }
        if change.is_dirty() {
            if claim.frame.is_none() {
                self.kernel().protected = false;
            }
            claim.change = if claim.change == Change::Written { claim.change } else { change };
        }
        self.attach(&mut claim);
        self.locked(|table| table.settle(claim));
    }

    fn read(&self, claim: &mut Claim, record: Option<Record>) {
        let value = record.map_or(0, |_| self.kernel().disk);
        (claim.frame, claim.stored) = (Some(value), fingerprint(value));
    }

    fn attach(&self, claim: &mut Claim) {
        let Some(value) = claim.frame.take() else { return };
        let protect = !claim.change.is_dirty();
        let mut kernel = self.kernel();
        assert_eq!(kernel.page.replace(value), None, "the page was mapped twice");
        kernel.protected = protect && !self.moves;
        drop(kernel);
        if protect && self.moves {
            self.kernel().protected = true;
            if !self.has(Flaw::TrustAMove) {
                claim.change = Change::Unseen;
            }
        }
    }

    fn detach(&self, claim: &mut Claim) {
        if claim.frame.is_some() {
        } else if self.moves {
            claim.frame = self.kernel().page.take();
        } else {
            if !self.has(Flaw::CopyWithoutProtecting) {
                self.kernel().protected = true;
            }
            claim.frame = self.kernel().page;
            self.kernel().page = None;
        }
    }

    /// Makes the disk hold what the unit does.
    fn write_back(&self, claim: &mut Claim) {
        if claim.change == Change::Unchanged {
            return;
        }
        self.detach(claim);
        let value = claim.frame.expect("a detached unit has a frame");
        if claim.change == Change::Written || claim.stored != fingerprint(value) {
            self.kernel().disk = value;
            self.locked(|table| table.set_records(PAGE, [Some(Record::ZERO)].into_iter()));
        }
        (claim.change, claim.stored) = (Change::Unchanged, fingerprint(value));
    }
}

fn add(world: &World) {
    world.access(1);
}

fn read(world: &World) {
    assert!(world.access(0) >= AT_START, "a store was lost");
}

fn evict(world: &World) {
    let Some(mut claim) = world.locked(|table| table.take_victims(1, 1, &[], true).pop()) else { return };
    world.write_back(&mut claim);
    if claim.frame.is_none() {
        world.kernel().page = None;
    }
    world.locked(|table| {
        if claim.frame.is_some() && table.is_awaited(&PAGE) {
            table.settle(claim);
        } else {
            table.remove(claim);
        }
        if world.has(Flaw::DropWakeUps) {
            table.take_woken();
        }
    });
}

/// Takes the page to standby, and cleans it there.
fn sample(world: &World) {
    world.locked(Table::earn_sampling);
    for mut claim in world.locked(|table| table.take_samples(&[], 1)) {
        world.detach(&mut claim);
        world.locked(|table| table.settle(claim));
    }
    for mut claim in world.locked(|table| table.take_old_dirty(1, 1)) {
        world.write_back(&mut claim);
        world.locked(|table| table.settle(claim));
    }
}

fn prefetch(world: &World) {
    let begin = |table: &mut Table<u8>| {
        table.unit_at(0).is_none().then(|| (table.admit(PAGE), table.records(PAGE)[0]))
    };
    if let Some((mut claim, record)) = world.locked(begin) {
        world.read(&mut claim, record);
        world.attach(&mut claim);
        world.locked(|table| table.settle(claim));
    }
}

/// Pins the page and has the kernel add to it, which cannot fault.
fn add_pinned(world: &World) {
    let try_pin = |table: &mut Table<u8>| {
        let ready = table.unit_at(0).is_some_and(|(_, unit)| unit.is_mapped() && unit.change.is_dirty());
        ready.then(|| table.pin(0)).is_some()
    };
    world.locked(|table| table.hold(0));
    while !world.locked(try_pin) {
        world.fault(world.kernel(), Change::Expected);
    }
    world.locked(|table| table.let_go(0));
    let mut kernel = world.kernel();
    assert!(!kernel.protected, "a pinned page is protected");
    *kernel.page.as_mut().expect("a pinned page is absent") += 1;
    drop(kernel);
    world.locked(|table| table.unpin(PAGE));
}

fn discard(world: &World) {
    let late = world.has(Flaw::ForgetRecordsLate);
    let begin = |table: &mut Table<u8>| {
        if table.unit_at(0).is_some_and(|(_, unit)| matches!(unit.place, Place::Claimed)) {
            // The engine sleeps on a condition variable here, which the same unlocking signals.
            table.wait(Waiter { offset: 0, since: 0 });
            return None;
        }
        if !late {
            table.take_records(PAGE, &mut Vec::new());
        }
        Some(table.claim(0))
    };
    let claim = loop {
        let seen = world.kernel().wake_ups;
        if let Some(claim) = world.locked(begin) {
            break claim;
        }
        let mut kernel = world.kernel();
        while kernel.wake_ups == seen {
            kernel = world.woken.wait(kernel).unwrap();
        }
    };
    if let Some(claim) = claim {
        world.kernel().page = None;
        world.locked(|table| table.remove(claim));
    }
    world.locked(|table| table.take_records(PAGE, &mut Vec::new()));
}

/// Runs `roles` side by side, from every state and with both ways of mapping. The page must then
/// hold `expected`, also after an eviction. `LOOM_MAX_PREEMPTIONS` deepens the search.
fn check(roles: &'static [Role], expected: u8, flaw: Option<Flaw>) {
    let starts: [&[Role]; 4] = [&[add, evict], &[add], &[add, evict, read], &[add, sample]];
    for (start, moves) in starts.into_iter().flat_map(|start| [(start, false), (start, true)]) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = model.preemption_bound.or(Some(if roles.len() == 2 { 4 } else { 2 }));
        model.check(move || {
            let mut table = Table::new(PAGE.end, PAGE.end, crate::policy::by_name("clock-dirty").unwrap());
            table.set_capacity(PAGE.end);
            table.set_records(PAGE, [Some(Record::ZERO)].into_iter());
            let kernel = Mutex::new(Kernel { disk: AT_START - 1, ..Kernel::default() });
            let world =
                Arc::new(World { table: Mutex::new(table), kernel, woken: Condvar::new(), moves, flaw });
            start.iter().for_each(|role| role(&world));
            let spawn = |&role: &Role| {
                let world = world.clone();
                loom::thread::spawn(move || role(&world))
            };
            let threads: Vec<_> = roles[1..].iter().map(spawn).collect();
            roles[0](&world);
            threads.into_iter().for_each(|thread| thread.join().unwrap());
            assert_eq!(world.access(0), expected, "a store was lost");
            evict(&world);
            let totals = world.locked(|table| table.totals());
            assert_eq!([totals.resident, totals.standby, totals.dirty, totals.pinned], [0; 4]);
            assert_eq!(world.access(0), expected, "a store was lost");
        });
    }
}

#[test]
fn pairs_in_depth() {
    check(&[add, evict], AT_START + 1, None);
    check(&[add, sample], AT_START + 1, None);
    check(&[prefetch, add], AT_START + 1, None);
    check(&[add_pinned, evict], AT_START + 1, None);
    check(&[discard, prefetch], 0, None);
}

#[test]
fn two_writers_and_the_evictor() {
    check(&[add, add, evict], AT_START + 2, None);
}

#[test]
fn a_reader_a_writer_and_the_evictor() {
    check(&[read, add, evict], AT_START + 1, None);
}

#[test]
fn a_writer_the_sampler_and_the_evictor() {
    check(&[add, sample, evict], AT_START + 1, None);
}

#[test]
fn a_pin_the_sampler_and_the_evictor() {
    check(&[add_pinned, sample, evict], AT_START + 1, None);
}

#[test]
fn a_discard_read_ahead_and_the_evictor() {
    check(&[discard, prefetch, evict], 0, None);
}

#[test]
#[should_panic = "a store was lost"]
fn copying_a_page_that_is_still_writable_is_caught() {
    check(&[add, evict], AT_START + 1, Some(Flaw::CopyWithoutProtecting));
}

#[test]
#[should_panic = "a store was lost"]
fn trusting_protection_that_follows_a_move_is_caught() {
    check(&[prefetch, add], AT_START + 1, Some(Flaw::TrustAMove));
}

#[test]
#[should_panic = "a store was lost"]
fn read_ahead_that_undoes_a_discard_is_caught() {
    check(&[discard, prefetch], 0, Some(Flaw::ForgetRecordsLate));
}

#[test]
#[should_panic = "deadlock"]
fn a_dropped_wake_up_is_caught() {
    check(&[add, evict], AT_START + 1, Some(Flaw::DropWakeUps));
}

#[test]
#[should_panic = "deadlock"]
fn joining_the_waiters_too_late_is_caught() {
    check(&[add, evict], AT_START + 1, Some(Flaw::WaitAfterUnlocking));
}
