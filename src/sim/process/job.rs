//! The job around a simulated process: its account, and the parts that its pager is made of.

use std::fmt::Arguments;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::tree::{Limit, SimTree, Vitals};
use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::budget::Fixed;
use crate::credit::{Account, Credit, Peers};
use crate::engine::{Platform, Regions};
use crate::heap::Runner;
use crate::process::{Job, Keeper, PagerParts, PagerRequest, ProcessClient, ProcessPager};
use crate::sim::kernel::{PAGE, Quirks, SimKernel};
use crate::sim::mm::SimMm;
use crate::sim::store::{Failures, SimStore};
use crate::store::fingerprint::Fingerprinter;
use crate::sys::flaws::Flaws;
use crate::sys::sched;
use crate::vm::Backend;
use crate::vm::protection::Protection;
use crate::vm::userfault::Userfault;

/// How a process is paged.
#[derive(Clone, Copy)]
pub struct Setting {
    pub limit: Limit,
    /// With `SignalFaults` it is paged by protection, and otherwise by userfaultfd.
    pub mechanisms: &'static [Mechanism],
    pub has_tier: bool,
    pub quirks: Quirks,
    pub failures: Failures,
}

impl Setting {
    /// A small budget, on a kernel and a store that behave.
    pub fn new(mechanisms: &'static [Mechanism]) -> Self {
        Self {
            limit: Limit::ForEach(96 * PAGE),
            mechanisms,
            has_tier: false,
            quirks: Quirks::default(),
            failures: Failures::default(),
        }
    }
}

/// Stands for the thread that has the pager's descriptors.
struct Trips;

impl Runner for Trips {
    fn run(&self, job: &mut (dyn FnMut() + Send)) {
        sched::take_trip(job);
    }
}

pub struct SimJob {
    setting: Setting,
    kernel: SimKernel,
    pub store: SimStore,
    pub tree: Arc<SimTree>,
    credit: Credit,
    pub vitals: Arc<Vitals>,
    visits: Mutex<Vec<Range<usize>>>,
}

impl SimJob {
    /// `enrolled` is what `tree` has given for it.
    pub fn new(
        setting: Setting,
        kernel: SimKernel,
        tree: Arc<SimTree>,
        enrolled: (Credit, Arc<Vitals>),
    ) -> Self {
        let (credit, vitals) = enrolled;
        let store = SimStore::new(kernel.clone(), setting.failures);
        Self { setting, store, kernel, tree, credit, vitals, visits: Mutex::default() }
    }

    pub fn visits(&self) -> MutexGuard<'_, Vec<Range<usize>>> {
        self.visits.try_lock().expect("it is not held across a switch")
    }

    fn backend(&self, client: &ProcessClient, mechanisms: Mechanisms) -> io::Result<Arc<dyn Backend>> {
        Ok(if mechanisms.contains(Mechanism::SignalFaults) {
            let mm = Arc::new(SimMm::for_pager(self.kernel.clone()));
            Arc::new(Protection::new(
                client.domain(mm.clone(), mechanisms),
                mm,
                mechanisms.contains(Mechanism::HugePages),
            ))
        } else {
            let kernel = Box::new(self.kernel.clone());
            Arc::new(Userfault::start(kernel, mechanisms, Mechanisms::default(), Flaws::default())?)
        })
    }
}

impl Peers for SimJob {
    fn close_dead_accounts(&self) -> bool {
        self.tree.close_dead_accounts()
    }

    fn nudge(&self, account: &Account) -> bool {
        self.tree.nudge(account)
    }

    fn is_stopped(&self, account: &Account) -> bool {
        self.tree.is_stopped(account)
    }
}

impl Job for SimJob {
    fn credit(&self) -> Credit {
        self.credit
    }

    fn start_pager(&self, request: PagerRequest<'_>) -> io::Result<ProcessPager> {
        let mut mechanisms = Mechanisms::default();
        for &mechanism in self.setting.mechanisms {
            mechanisms.set(mechanism, true);
        }
        let platform = Platform {
            backend: self.backend(request.client, mechanisms)?,
            store: Arc::new(self.store.clone()),
            tier: self.setting.has_tier.then(|| self.store.start_tier()),
            grant: Box::new(Fixed::default()),
            client: Arc::new(Regions),
            soft_dirty: None,
            mechanisms,
            block_size: PAGE,
            fingerprinter: Fingerprinter::new([7; 16]),
        };
        let parts = PagerParts {
            platform,
            mm: Arc::new(SimMm::for_pager(self.kernel.clone())),
            budget: request.budget,
            limit: self.tree.bank.room(),
            // Two handlers, on CPUs that do not exist.
            cpus: vec![usize::MAX; 2],
            runner: &Trips,
        };
        Ok(sched::take_trip(|| ProcessPager::start(request.client, parts))?)
    }

    fn settle_in(&self, _: &ProcessPager, mut keeper: Keeper) {
        let vitals = self.vitals.clone();
        let keep = move || {
            let bell = &keeper.account().bell;
            while !vitals.has_exited.load(Relaxed) {
                let sequence = bell.sequence();
                keeper.step(None);
                bell.wait(sequence, Duration::from_millis(2));
            }
        };
        sched::start("keeper", keep).unwrap();
    }

    fn visited(&self) -> Vec<Range<usize>> {
        self.visits().clone()
    }

    // A simulated visitor has the range given back itself.
    fn grant_visits(&self, _: &dyn Fn(Range<usize>)) {}

    // Coroutines cannot be ended from outside. These have nothing left to do.
    unsafe fn end_threads(&self) {}

    fn process_name(&self) -> String {
        "the simulated process".into()
    }

    fn say_once(&self, predicate: Arguments<'_>) {
        sched::say(&predicate.to_string());
    }

    fn say_not_paged(&self, reason: Arguments<'_>) {
        sched::say(&reason.to_string());
    }
}
