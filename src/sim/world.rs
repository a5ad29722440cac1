//! One run: starts an engine on the simulated parts, lets a program use it, and checks what is left.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::kernel::{PAGE, Quirks, SimKernel};
use super::program::{Subject, Thread, encode};
use super::seeds::{self, Events, Report};
use super::stir::Stir;
use super::store::{Failures, SimFile, SimStore};
use crate::base::EXTENT;
use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::base::settings::{Changes, OnWriteError};
use crate::budget::{Fixed, Grant};
use crate::control::{Pff, Replacement};
use crate::engine::{AreaSettings, Engine, OwnedArea, Platform, Regions, Settings};
use crate::runtime::Runtime;
use crate::store::fingerprint::Fingerprinter;
use crate::store::{Source, Store};
use crate::sys::flaws::Flaws;
use crate::sys::sched::{self, chance, fail, random, sleep};
use crate::vm::userfault::Userfault;

#[derive(Clone, Copy)]
pub struct Scenario {
    pub budget: usize,
    /// Of each of three regions.
    pub len: usize,
    pub threads: u32,
    /// For each thread, in each of two rounds.
    pub steps: usize,
    pub mechanisms: &'static [Mechanism],
    pub quirks: Quirks,
    /// The engine is told which crashes the kernel has.
    pub knows_flaws: bool,
    pub failures: Failures,
    pub on_write_error: OnWriteError,
    pub replacement: Replacement,
    pub grant_wanders: bool,
    pub has_tier: bool,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            budget: 384 << 10,
            len: 96 * PAGE,
            threads: 3,
            steps: 40,
            mechanisms: &[Mechanism::PageMove, Mechanism::HugePages, Mechanism::PageTableReclaim],
            quirks: Quirks::default(),
            knows_flaws: true,
            failures: Failures::default(),
            on_write_error: OnWriteError::Wait,
            replacement: Replacement::Local,
            grant_wanders: false,
            has_tier: false,
        }
    }
}

/// Gives up to what was asked for, and sometimes less than a pager can do with.
struct Wandering(AtomicUsize, SimKernel);

impl Grant for Wandering {
    fn request(&self, bytes: usize) {
        self.0.store(bytes, Relaxed);
    }

    fn renew(&self) -> usize {
        let most = self.0.load(Relaxed);
        self.1.tables().note("new grant");
        if chance(4) { random(|random| random.usize(..most)) } else { most }
    }
}

pub fn run(scenario: Scenario, seed: u64) -> Result<Report, String> {
    seeds::run(seed, move || World::new(scenario).play())
}

struct World {
    scenario: Scenario,
    kernel: SimKernel,
    store: SimStore,
    runtime: Runtime,
}

impl World {
    fn new(scenario: Scenario) -> Self {
        let Scenario { budget, quirks, knows_flaws, on_write_error, replacement, .. } = scenario;
        let kernel = SimKernel::new(quirks);
        let mut mechanisms = Mechanisms::default();
        let mut flaws = Flaws::default();
        let store = SimStore::new(kernel.clone(), scenario.failures);
        scenario.mechanisms.iter().for_each(|&mechanism| mechanisms.set(mechanism, true));
        flaws.swap_cache = knows_flaws && quirks.crashes_on_swap;
        flaws.huge_migration = knows_flaws && quirks.crashes_on_migration;
        let wandering = Box::new(Wandering(0.into(), kernel.clone()));
        let platform = Platform {
            backend: Arc::new(
                Userfault::start(Box::new(kernel.clone()), mechanisms, Mechanisms::default(), flaws).unwrap(),
            ),
            store: Arc::new(store.clone()),
            tier: scenario.has_tier.then(|| store.start_tier()),
            grant: if scenario.grant_wanders { wandering } else { Box::new(Fixed::default()) },
            client: Arc::new(Regions),
            soft_dirty: None,
            mechanisms,
            block_size: PAGE,
            fingerprinter: Fingerprinter::new([7; 16]),
        };
        let settings = Settings { budget, on_write_error, replacement, ..Settings::default() };
        // Two handlers, on CPUs that do not exist.
        let runtime = Runtime::start(&settings, platform, &[usize::MAX; 2]).unwrap();
        Self { scenario, kernel, store, runtime }
    }

    fn engine(&self) -> &Arc<Engine> {
        self.runtime.engine()
    }

    /// The first region is anonymous and plain, and the others are any kind.
    fn subject(&self, id: u64) -> Subject {
        let len = self.scenario.len;
        let is_plain = id == 1;
        let modes = [Changes::Forbidden, Changes::ToSwap, Changes::ToFile, Changes::ToSwapUntilFlush];
        let changes = modes.get(random(|random| random.usize(..=modes.len()))).filter(|_| !is_plain);
        let values =
            Vec::from_iter((0..len / PAGE).map(|_| changes.map_or(0, |_| random(|random| random.u64(..)))));
        let file = changes.map(|_| {
            let mut bytes = vec![0; len];
            bytes.chunks_mut(PAGE).zip(&values).for_each(|(page, &value)| encode(page, value));
            SimFile::new(&self.store, bytes)
        });
        let policies = Vec::from_iter(crate::policy::names().filter(|&name| name != "random"));
        let mut settings = AreaSettings { priority: id as i32 % 2, ..AreaSettings::default() };
        if !is_plain {
            settings.policy =
                crate::policy::by_name(policies[random(|random| random.usize(..policies.len()))]).unwrap();
            settings.max_resident = if chance(4) { len / 2 } else { usize::MAX };
            settings.min_resident = if chance(4) { 8 * PAGE } else { 0 };
            settings.pff = Pff::new().interval(Duration::from_millis(10)).shrink_regardless(chance(4));
        }
        let source = file.clone().map(|file| Box::new(file) as Box<dyn Source>).zip(changes.copied());
        Subject::new(
            OwnedArea::new(self.engine(), id, len, settings, source).unwrap(),
            file,
            values.into_iter(),
        )
    }

    fn thread(&self, number: u32, subjects: &Arc<Vec<Subject>>) -> Thread {
        let Scenario { mechanisms, quirks, .. } = self.scenario;
        let does_direct_io = mechanisms.contains(&Mechanism::PageMove) && !quirks.crashes_on_swap;
        Thread {
            number,
            kernel: self.kernel.clone(),
            store: self.store.clone(),
            subjects: subjects.clone(),
            does_direct_io,
        }
    }

    /// Runs the program's threads to their ends, beside one that meddles and keeps an eye on the budget.
    fn round(&self, subjects: &Arc<Vec<Subject>>) {
        let Scenario { steps, budget, on_write_error, .. } = self.scenario;
        let is_over = Arc::new(AtomicBool::new(false));
        let stir = Stir::new(self.kernel.clone());
        let kernel = self.kernel.clone();
        let stop = is_over.clone();
        let stirred = subjects.clone();
        let meddle = move || {
            while !stop.load(Relaxed) {
                let subject = &stirred[random(|random| random.usize(..stirred.len()))];
                stir.once(subject.owned.address()..subject.owned.address() + subject.pages() * PAGE);
                let held = kernel.tables().pages.len() * PAGE;
                if held > budget && on_write_error == OnWriteError::Wait {
                    fail(format_args!("{held} bytes are in RAM, which is over the budget"));
                }
                sleep(Duration::from_micros(200));
            }
        };
        let meddler = sched::start("kernel", meddle).unwrap();
        let start = |number| {
            let thread = self.thread(number, subjects);
            sched::start("program", move || (0..steps).for_each(|_| thread.step())).unwrap()
        };
        Vec::from_iter((1..=self.scenario.threads).map(start))
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
        is_over.store(true, Relaxed);
        meddler.join().unwrap();
    }

    fn play(self) -> Events {
        let mut subjects = Arc::new(Vec::from_iter((1..=3).map(|id| self.subject(id))));
        let filler = self.thread(1, &subjects);
        let first = &subjects[0];
        (0..first.pages()).for_each(|page| filler.touch(first, &[page], true));
        if filler.does_direct_io {
            // Small pages can be joined only now, while all of them are there.
            Stir::new(self.kernel.clone()).once(first.owned.address()..first.owned.address() + PAGE);
            filler.direct_read(first, 0);
        }
        drop(filler);
        self.round(&subjects);

        let first = &mut Arc::get_mut(&mut subjects).expect("the threads have ended")[0];
        let address = first.owned.address();
        let len = first.owned.capacity();
        if chance(2) && first.grow(if len > EXTENT { len / PAGE + 1 } else { EXTENT / PAGE + 1 }).is_ok() {
            self.kernel.tables().note("moved to grow");
            self.kernel.tables().pages.retain(|page, _| !(address..address + len).contains(page));
        }
        self.round(&subjects);

        self.store.contents().failures = Failures::default();
        let checker = self.thread(1, &subjects);
        for subject in subjects.iter() {
            (0..subject.pages()).for_each(|page| checker.touch(subject, &[page], false));
            if matches!(subject.owned.area().backing().changes(), Changes::ToFile | Changes::ToSwapUntilFlush)
            {
                checker.flush(subject, 0..subject.pages());
            }
        }
        if self.engine().stats(None).stalls > 0 {
            self.kernel.tables().note("stall");
        }
        if self.engine().stats(None).decompressed_bytes > 0 {
            self.kernel.tables().note("hit in the tier");
        }
        drop((checker, subjects));
        // The evictor may be in the middle of preparing a frame.
        sleep(Duration::from_millis(100));
        let left = (self.engine().parts().budget.used(), self.store.stored_bytes());
        if left != (0, 0) {
            fail(format_args!("with no region, the budget and the store still hold {left:?}"));
        }
        std::mem::take(&mut self.kernel.tables().events)
    }
}
