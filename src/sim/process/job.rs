//! The job around a simulated process: a supervisor, and the parts that its pager is made of.

use std::fmt::Arguments;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, Weak};
use std::time::Duration;

use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::budget::{Grant, Throttle};
use crate::engine::{Engine, Platform, Regions};
use crate::heap::InPlace;
use crate::process::{Job, PagerParts, PagerRequest, ProcessClient, ProcessPager};
use crate::sim::kernel::{PAGE, Quirks, SimKernel};
use crate::sim::mm::SimMm;
use crate::sim::store::{Failures, SimStore};
use crate::store::fingerprint::Fingerprinter;
use crate::sys::flaws::Flaws;
use crate::sys::sched::{self, now, random, sleep, wait};
use crate::vm::Backend;
use crate::vm::protection::Protection;
use crate::vm::userfault::Userfault;

/// How a process is paged.
#[derive(Clone, Copy)]
pub struct Setting {
    pub budget: usize,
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
            budget: 96 * PAGE,
            mechanisms,
            has_tier: false,
            quirks: Quirks::default(),
            failures: Failures::default(),
        }
    }
}

/// Shrinks to the budget once the pager has settled in, and leaves room for pins, as a slot's grant does.
struct Share {
    bytes: Arc<AtomicUsize>,
    client: ProcessClient,
    throttle: Arc<Throttle>,
}

impl Grant for Share {
    fn request(&self, bytes: usize) {
        self.bytes.store(bytes, Relaxed);
    }

    fn renew(&self) -> usize {
        let pinned = self.client.pinned_bytes();
        self.bytes.load(Relaxed) + pinned + pinned / 2
    }

    fn throttle(&self) -> Option<&Throttle> {
        Some(&self.throttle)
    }
}

pub struct SimJob {
    setting: Setting,
    kernel: SimKernel,
    pub store: SimStore,
    /// The whole tree has one.
    pub throttle: Arc<Throttle>,
    pub is_tight: Arc<AtomicBool>,
    pub has_exited: Arc<AtomicBool>,
    is_watching: AtomicBool,
    share: Arc<AtomicUsize>,
    engine: OnceLock<Weak<Engine>>,
    visits: Mutex<Vec<Range<usize>>>,
}

impl SimJob {
    pub fn new(setting: Setting, kernel: SimKernel, throttle: Arc<Throttle>) -> Self {
        Self {
            setting,
            store: SimStore::new(kernel.clone(), setting.failures),
            kernel,
            throttle,
            is_tight: Arc::default(),
            has_exited: Arc::default(),
            is_watching: AtomicBool::new(false),
            share: Arc::default(),
            engine: OnceLock::new(),
            visits: Mutex::default(),
        }
    }

    pub fn visits(&self) -> MutexGuard<'_, Vec<Range<usize>>> {
        self.visits.try_lock().expect("it is not held across a switch")
    }

    /// What its pager has loaded in all.
    pub fn loaded_bytes(&self) -> usize {
        let engine = self.engine.get().and_then(Weak::upgrade);
        engine.map_or(0, |engine| engine.stats(None).loaded_bytes as usize)
    }

    /// One look of the supervisor's, and the wait for its next.
    pub fn supervise(&self) {
        if self.throttle.is_engaged(now()) && self.throttle.is_exhausted() {
            self.kernel.tables().note("throttled");
        }
        let allowance = random(|random| random.usize(..self.setting.budget / 4));
        self.throttle.allow(self.throttle.taken() + allowance);
        if let Some(engine) = self.engine.get().and_then(Weak::upgrade) {
            engine.parts().budget.renew();
            engine.parts().frames.fit_budget();
            engine.parts().evictor.ring();
        }
        sleep(Duration::from_millis(2));
    }

    fn backend(&self, client: &ProcessClient, mechanisms: Mechanisms) -> io::Result<Arc<dyn Backend>> {
        Ok(if mechanisms.contains(Mechanism::SignalFaults) {
            let mm = Arc::new(SimMm::for_pager(self.kernel.clone()));
            Arc::new(Protection::new(
                client.domain(mm.clone()),
                mm,
                mechanisms.contains(Mechanism::HugePages),
            ))
        } else {
            let kernel = Box::new(self.kernel.clone());
            Arc::new(Userfault::start(kernel, mechanisms, Mechanisms::default(), Flaws::default())?)
        })
    }
}

impl Job for SimJob {
    fn least_paged(&self) -> usize {
        16 * PAGE
    }

    fn is_tight(&self, _: usize) -> bool {
        self.is_tight.load(Relaxed)
    }

    fn is_watching(&self) -> bool {
        self.is_watching.load(Relaxed)
    }

    fn watch(&self, on_tight: Box<dyn FnOnce() + Send>) {
        self.is_watching.store(true, Relaxed);
        let is_tight = self.is_tight.clone();
        let has_exited = self.has_exited.clone();
        let watch = move || {
            wait(Duration::MAX, || is_tight.load(Relaxed) || has_exited.load(Relaxed));
            if !has_exited.load(Relaxed) {
                on_tight();
            }
        };
        sched::start("watcher", watch).unwrap();
    }

    fn start_pager(&self, request: PagerRequest<'_>) -> io::Result<ProcessPager> {
        let mut mechanisms = Mechanisms::default();
        for &mechanism in self.setting.mechanisms {
            mechanisms.set(mechanism, true);
        }
        let share = Share {
            bytes: self.share.clone(),
            client: request.client.clone(),
            throttle: self.throttle.clone(),
        };
        let platform = Platform {
            backend: self.backend(request.client, mechanisms)?,
            store: Arc::new(self.store.clone()),
            tier: self.setting.has_tier.then(|| self.store.start_tier()),
            grant: Box::new(share),
            client: Arc::new(Regions),
            soft_dirty: None,
            mechanisms,
            block_size: PAGE,
            fingerprinter: Fingerprinter::new([7; 16]),
        };
        let parts = PagerParts {
            platform,
            mm: Arc::new(SimMm::for_pager(self.kernel.clone())),
            budget: 2 * self.setting.budget,
            // Two handlers, on CPUs that do not exist.
            cpus: vec![usize::MAX; 2],
            runner: &InPlace,
        };
        Ok(ProcessPager::start(request.client, parts)?)
    }

    fn settle_in(&self, pager: &ProcessPager) {
        self.share.store(self.setting.budget, Relaxed);
        pager.trap_writes_if_throttled();
        self.engine.get_or_init(|| Arc::downgrade(pager.engine()));
    }

    fn visited(&self) -> Vec<Range<usize>> {
        self.visits().clone()
    }

    fn note_sharing(&self) {
        self.throttle.engage(now());
    }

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
