//! `sched.rs` for unit tests. Threads are coroutines and time is a counter, so a seed fixes a whole run.
//!
//! A thread may be switched out at each lock, sleep and call of [`slow`], and nowhere else.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};
use std::time::Duration;

use corosensei::{Coroutine, CoroutineResult, Yielder};

use super::lock_order::{Ranks, replace_held};

/// What passes at each point where threads may switch, in nanoseconds.
const STEP: u64 = 2_000;

/// Why a thread has stopped.
enum Stop {
    /// It can go on once the condition holds, or at the time. The condition is on its stack.
    Until(*const dyn Fn() -> bool, u64),
    Failed(String),
}

struct Task {
    name: &'static str,
    coroutine: Coroutine<(), Stop, ()>,
    waits: Option<(*const dyn Fn() -> bool, u64)>,
    /// Its part of the running thread's state.
    yielder: *const Yielder<(), Stop>,
    brief: usize,
    trips: Option<usize>,
    held: Ranks,
    /// Threads run at very different speeds, so that one can sit out much of another's work.
    weight: u32,
}

#[derive(Default)]
struct Simulation {
    random: RefCell<fastrand::Rng>,
    time: Cell<u64>,
    lowers_thresholds: bool,
    started: RefCell<Vec<Task>>,
    yielder: Cell<*const Yielder<(), Stop>>,
    brief: Cell<usize>,
    /// While the running thread lacks the pager's descriptors: how many trips it has made to one that has them.
    trips: Cell<Option<usize>>,
    said: RefCell<Vec<String>>,
}

thread_local! {
    static CURRENT: RefCell<Rc<Simulation>> = RefCell::default();
}

fn current() -> Rc<Simulation> {
    CURRENT.with_borrow(Rc::clone)
}

/// Runs `main` and the threads that it starts to their ends. Returns the time taken, or the first failure.
pub fn simulate(seed: u64, limit: Duration, main: impl FnOnce() + 'static) -> Result<u64, String> {
    // Much of the engine takes time zero for never.
    const START: u64 = 1 << 40;
    let random = RefCell::new(fastrand::Rng::with_seed(seed));
    CURRENT.set(Rc::new(Simulation {
        random,
        time: START.into(),
        lowers_thresholds: seed.is_multiple_of(2),
        ..Default::default()
    }));
    let simulation = current();
    let mut tasks = vec![Task::new("main", main)];
    let failure = loop {
        tasks.append(&mut simulation.started.borrow_mut());
        if tasks.is_empty() {
            return Ok(now() - START);
        }
        let names = || tasks.iter().map(|task| task.name).collect::<Vec<_>>().join(", ");
        let Some(index) = choose(&tasks) else {
            match tasks.iter().filter_map(|task| Some(task.waits?.1)).min() {
                Some(deadline) if deadline < u64::MAX => simulation.time.set(deadline),
                _ => break format!("hang: nothing will wake {}", names()),
            }
            continue;
        };
        if u128::from(now() - START) > limit.as_nanos() {
            break format!("hang: {} have not finished in {limit:?}", names());
        }
        let Ok(outcome) = catch_unwind(AssertUnwindSafe(|| tasks[index].resume(&simulation))) else {
            break format!("{} has panicked", tasks[index].name);
        };
        match outcome {
            CoroutineResult::Yield(Stop::Until(ready, time)) => tasks[index].waits = Some((ready, time)),
            CoroutineResult::Yield(Stop::Failed(why)) => break format!("{}: {why}", tasks[index].name),
            CoroutineResult::Return(()) => drop(tasks.remove(index)),
        }
    };
    // Unwinding them would run the engine's destructors, which wait for one another.
    std::mem::forget((tasks, simulation.started.take()));
    Err(failure)
}

/// The index of a task that can run.
fn choose(tasks: &[Task]) -> Option<usize> {
    let mut chosen = None;
    let mut total = 0;
    for (index, task) in tasks.iter().enumerate() {
        // SAFETY: the condition lives on the stack of the task, which is suspended in `wait`.
        if task.waits.is_none_or(|(ready, deadline)| now() >= deadline || unsafe { (*ready)() }) {
            total += task.weight;
            if random(|random| random.u32(..total)) < task.weight {
                chosen = Some(index);
            }
        }
    }
    chosen
}

impl Task {
    fn new(name: &'static str, work: impl FnOnce() + 'static) -> Self {
        let coroutine = Coroutine::new(|yielder: &Yielder<(), Stop>, ()| {
            current().yielder.set(yielder);
            work();
        });
        Self {
            name,
            coroutine,
            waits: None,
            yielder: std::ptr::null(),
            brief: 0,
            trips: None,
            held: Ranks::default(),
            weight: 8,
        }
    }

    fn resume(&mut self, simulation: &Simulation) -> CoroutineResult<Stop, ()> {
        if chance(32) {
            self.weight = 1 << random(|random| random.u32(..7));
        }
        simulation.time.set(now() + STEP);
        simulation.yielder.set(self.yielder);
        simulation.brief.set(self.brief);
        simulation.trips.set(self.trips);
        let schedulers = replace_held(self.held);
        let result = self.coroutine.resume(());
        self.held = replace_held(schedulers);
        self.trips = simulation.trips.take();
        (self.yielder, self.brief) = (simulation.yielder.replace(std::ptr::null()), simulation.brief.take());
        result
    }
}

/// Does nothing outside a simulation.
fn stop(why: Stop) {
    // SAFETY: the pointer is set only while its coroutine runs, and this is that coroutine.
    if let Some(yielder) = unsafe { current().yielder.get().as_ref() } {
        yielder.suspend(why);
    }
}

/// Lets other threads run, and returns once `ready` holds or after `patience`. `ready` takes no lock of
/// this module.
pub fn wait(patience: Duration, ready: impl Fn() -> bool) {
    let deadline = now().saturating_add(patience.as_nanos().try_into().unwrap_or(u64::MAX));
    // SAFETY: this only forgets the lifetime, and the pointer is not used once we are resumed.
    let ready = unsafe { std::mem::transmute::<&dyn Fn() -> bool, *const dyn Fn() -> bool>(&ready) };
    stop(Stop::Until(ready, deadline));
}

/// Ends the simulation.
pub fn fail(why: impl Display) -> ! {
    stop(Stop::Failed(why.to_string()));
    panic!("{why}")
}

pub fn random<T>(draw: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
    draw(&mut current().random.borrow_mut())
}

/// True once in `times`, and never if that is zero.
pub fn chance(times: u32) -> bool {
    times > 0 && random(|random| random.u32(..times)) == 0
}

/// Takes the place of standard error.
pub fn say(line: &str) {
    current().said.borrow_mut().push(line.to_owned());
}

pub fn said() -> Vec<String> {
    current().said.borrow().clone()
}

pub struct Thread(Arc<AtomicBool>);

impl Thread {
    pub fn join(self) -> std::thread::Result<()> {
        wait(Duration::MAX, || self.0.load(Relaxed));
        Ok(())
    }
}

pub fn start(name: &'static str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
    let has_ended = Arc::new(AtomicBool::new(false));
    let thread = Thread(has_ended.clone());
    let task = Task::new(name, move || {
        work();
        has_ended.store(true, Relaxed);
    });
    current().started.borrow_mut().push(task);
    Ok(thread)
}

pub fn abort() -> ! {
    fail(said().pop().unwrap_or_default())
}

/// Simulated nanoseconds.
pub fn now() -> u64 {
    CURRENT.with_borrow(|simulation| simulation.time.get())
}

pub fn sleep(time: Duration) {
    wait(time, || false);
}

/// A thread that polls would otherwise take most of a run's steps.
pub fn yield_now() {
    sleep(Duration::from_micros(30));
}

/// Lets other threads run until the mutex is free.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    wait(Duration::MAX, || !matches!(mutex.try_lock(), Err(TryLockError::WouldBlock)));
    mutex.try_lock().expect("no other thread has run since it was free")
}

#[derive(Default)]
pub struct BareMonitor<T> {
    mutex: Mutex<T>,
    notices: AtomicU64,
}

impl<T> BareMonitor<T> {
    pub fn new(value: T) -> Self {
        Self { mutex: Mutex::new(value), notices: 0.into() }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        lock(&self.mutex)
    }

    pub fn lock_when(&self, patience: Duration, ready: impl Fn(&T) -> bool) -> MutexGuard<'_, T> {
        let start = now();
        loop {
            let guard = self.lock();
            let notices = self.notices.load(Relaxed);
            let left = patience.saturating_sub(Duration::from_nanos(now() - start));
            if ready(&guard) || left.is_zero() {
                return guard;
            }
            drop(guard);
            wait(left, || self.notices.load(Relaxed) != notices);
        }
    }

    pub fn notify(&self) {
        self.notices.fetch_add(1, Relaxed);
    }
}

pub struct Brief(());

impl Brief {
    pub fn begin() -> Self {
        current().brief.update(|depth| depth + 1);
        Self(())
    }
}

impl Drop for Brief {
    fn drop(&mut self) {
        current().brief.update(|depth| depth - 1);
    }
}

pub fn slow(what: &str) {
    if current().brief.get() > 0 {
        fail(format_args!("{what} under a region's lock"));
    }
    wait(Duration::ZERO, || true);
}

/// Runs `work` as a thread that has the program's table of descriptors. Says too how many trips it has made.
pub fn without_descriptors<T>(work: impl FnOnce() -> T) -> (T, usize) {
    let outer = current().trips.replace(Some(0));
    let result = work();
    let trips = current().trips.replace(outer);
    (result, trips.expect("each trip has returned"))
}

/// Runs `work` as the thread that has the pager's descriptors would.
pub fn take_trip<T>(work: impl FnOnce() -> T) -> T {
    let trips = current().trips.take();
    let result = work();
    current().trips.set(trips.map(|trips| trips + 1));
    result
}

/// As `slow`, for a call that needs one of the pager's descriptors.
pub fn use_descriptor(what: &str) {
    if current().trips.get().is_some() {
        fail(format_args!("{what} with the program's descriptors"));
    }
    slow(what);
}

pub fn threshold(value: usize) -> usize {
    if current().lowers_thresholds { value / 32 } else { value }
}
