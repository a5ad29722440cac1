//! Starts an engine's threads, and stops them when the pager and all its regions have gone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;

use swapfile::{Doorbell, Queue, SwapFile};

use super::fingerprint::Fingerprinter;
use super::frames::{Frames, Watermarks};
use super::limits::{Commitments, size};
use super::mover::Mover;
use super::trouble::Trouble;
use super::watchdog::WatchdogThreads;
use super::{Engine, evictor, handler, reader};
use crate::control::Replacement;
use crate::error::{Error, ErrorKind, Result};
use crate::mechanism::Mechanism;
use crate::platform::Platform;
use crate::settings::OnWriteError;
use crate::sys::memory;
use crate::sys::process::random_key;
use crate::sys::thread::{self, Inside};

/// Every fault wakes every handler, so beyond this many they share CPUs.
const MOST_HANDLERS: usize = 8;

/// What a program chooses for a whole pager.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub budget: usize,
    pub watermarks: Option<(usize, usize)>,
    pub replacement: Replacement,
    pub on_write_error: OnWriteError,
    pub reserve_disk: bool,
}

impl Settings {
    pub fn check(&self, block_size: usize) -> Result<()> {
        Commitments::default().check(self.budget, block_size)?;
        match self.watermarks {
            Some((low, high)) if low > high || high > self.budget / 2 => {
                let (low, high) = (size(low), size(high));
                let remedy = "give a low mark up to the high one, and a high one up to half the budget";
                Err(Error::new(
                    ErrorKind::InvalidInput,
                    format!("watermarks of {low} and {high} will not do; {remedy}"),
                ))
            }
            _ => Ok(()),
        }
    }
}

pub struct Runtime {
    pub engine: Arc<Engine>,
    threads: Vec<Thread>,
    watchdog: Option<WatchdogThreads>,
}

struct Thread {
    handle: JoinHandle<()>,
    stop: Arc<AtomicBool>,
    doorbell: Arc<Doorbell>,
}

impl Runtime {
    pub fn start(settings: Settings, platform: Platform) -> Result<Self> {
        let failed =
            |cause| Error::io("cannot start a pager", &cause, "raise the limits on threads and open files");
        let Platform {
            uffd,
            flaws,
            swap,
            swap_dir,
            soft_dirty,
            mechanisms,
            required,
            disabled,
            block_size,
            injector,
        } = platform;
        let io_uring = mechanisms.contains(Mechanism::IoUring);
        let (loads, writes) = (new_queue(io_uring).map_err(failed)?, new_queue(io_uring).map_err(failed)?);
        let (uffd, budget) = (Arc::new(uffd), settings.budget.min(isize::MAX as usize / 4));
        let marks = settings.watermarks.map(|(low, high)| Watermarks { low, high });
        let engine = Arc::new(Engine {
            mechanisms,
            disabled,
            block_size,
            swap_dir,
            injector,
            process: std::process::id(),
            frames: Frames::new(budget, marks, block_size, uffd.clone(), mechanisms, writes.doorbell()),
            mover: mechanisms
                .contains(Mechanism::PageMove)
                .then(|| Mover::new(uffd.clone(), flaws, required.contains(Mechanism::PageMove))),
            remapping: Default::default(),
            began_merging: memory::merges_everything(),
            has_met_merging: Default::default(),
            uffd,
            swap: SwapFile::new(swap, block_size),
            reserve_disk: settings.reserve_disk,
            replacement: settings.replacement,
            fingerprinter: Fingerprinter::new(random_key().map_err(failed)?),
            soft_dirty,
            commitments: Default::default(),
            areas: Default::default(),
            counters: Default::default(),
            stalls: Default::default(),
            trouble: Trouble::new(settings.on_write_error),
            fault_tap: Default::default(),
            regulation: Default::default(),
            active_streams: Default::default(),
            loads_in_flight: Default::default(),
            polling: Default::default(),
            reader: loads.doorbell(),
            loads: Default::default(),
            wishes: Default::default(),
            reader_blocked: Default::default(),
            evictor: writes.doorbell(),
            errands: Default::default(),
            crowded: Default::default(),
            lulls: Default::default(),
        });
        engine.track_dirty_bits();

        let mut runtime = Self { engine, threads: Vec::new(), watchdog: None };
        if let Some(mover) = &runtime.engine.mover {
            runtime.watchdog = Some(mover.start_watchdog().map_err(failed)?);
        }
        let cpus = thread::allowed_cpus();
        runtime.spawn("pagetide-evict", cpus.clone(), writes, evictor::run).map_err(failed)?;
        runtime.spawn("pagetide-read", cpus.clone(), loads, reader::run).map_err(failed)?;
        let handlers = cpus.len().clamp(1, MOST_HANDLERS);
        let queues =
            (0..handlers).map(|_| new_queue(io_uring)).collect::<Result<Vec<_>, _>>().map_err(failed)?;
        let doorbells: Vec<_> = queues.iter().map(Queue::doorbell).collect();
        for (index, queue) in queues.into_iter().enumerate() {
            let own = cpus[index * cpus.len() / handlers..(index + 1) * cpus.len() / handlers].to_vec();
            let partner = doorbells.get(index ^ 1).cloned();
            let run =
                move |engine: &_, queue, stop: &_| handler::run(engine, queue, partner.as_deref(), stop);
            runtime.spawn("pagetide-fault", own, queue, run).map_err(failed)?;
        }
        Ok(runtime)
    }

    fn spawn<T: Send + 'static>(
        &mut self,
        name: &'static str,
        cpus: Vec<usize>,
        queue: Queue<T>,
        run: impl FnOnce(&Engine, Queue<T>, &AtomicBool) + Send + 'static,
    ) -> std::io::Result<()> {
        let (engine, stop, doorbell) =
            (self.engine.clone(), Arc::new(AtomicBool::new(false)), queue.doorbell());
        let stopped = stop.clone();
        let handle = thread::spawn(name, move || {
            thread::run_on(&cpus);
            run(&engine, queue, &stopped);
        })?;
        self.threads.push(Thread { handle, stop, doorbell });
        Ok(())
    }
}

/// Before Linux 5.12 rings count as locked memory, so the first may work and a later one not.
fn new_queue<T>(io_uring: bool) -> std::io::Result<Queue<T>> {
    Queue::new(io_uring).or_else(|_| Queue::new(false))
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let Ok::<Inside, _>(_inside) = self.engine.enter() else {
            // A forked child has none of the threads.
            let threads = (std::mem::take(&mut self.threads), self.watchdog.take());
            return std::mem::forget((self.engine.clone(), threads));
        };
        for thread in self.threads.drain(..) {
            thread.stop.store(true, SeqCst);
            thread.doorbell.ring();
            let _ = thread.handle.join();
        }
        self.watchdog = None;
    }
}
