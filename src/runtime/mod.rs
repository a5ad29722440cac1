//! An engine's threads, and the choice of what it stands on.

mod arrivals;
mod evictor;
mod handler;
mod in_thread;
mod lookout;
pub mod machine;
mod polling;
mod reader;
mod soft_dirty;
pub mod stores;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use self::arrivals::Arrivals;
use self::lookout::Lookout;
use self::polling::Polling;
use self::reader::MemoryWait;
use crate::base::tuning::MOST_HANDLERS;
use crate::engine::{Engine, Platform, Settings};
use crate::store::Doorbell;
use crate::store::queue::Jobs;
use crate::sys::sched::Thread;
use crate::sys::thread;

/// Runs an engine until it is dropped.
pub struct Runtime {
    engine: Arc<Engine>,
    /// The evictor and the reader.
    workers: Vec<Running>,
    handlers: Vec<Running>,
    lookout: Lookout,
}

struct Running {
    thread: Thread,
    stop: Arc<AtomicBool>,
    doorbell: Arc<Doorbell>,
}

impl Running {
    fn start<T: Send + 'static>(
        name: &'static str,
        engine: &Arc<Engine>,
        cpus: &[usize],
        jobs: Jobs<T>,
        run: impl FnOnce(&Engine, Jobs<T>, &AtomicBool) + Send + 'static,
    ) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let doorbell = jobs.doorbell();
        let engine = engine.clone();
        let cpus = cpus.to_vec();
        let is_stopped = stop.clone();
        let thread = thread::spawn(name, move || {
            thread::run_on(&cpus);
            run(&engine, jobs, &is_stopped);
        })?;
        Ok(Self { thread, stop, doorbell })
    }

    fn ask_to_stop(&self) {
        self.stop.store(true, SeqCst);
        self.doorbell.ring();
    }
}

impl Runtime {
    /// The threads run on `cpus`, which is empty if they are unknown.
    pub fn start(settings: &Settings, platform: Platform, cpus: &[usize]) -> io::Result<Self> {
        let store = platform.store.clone();
        let reads = Jobs::new(store.open_queue()?);
        let writes = Jobs::new(store.open_queue()?);
        let engine = Arc::new(Engine::new(settings, platform, reads.doorbell(), writes.doorbell()));
        soft_dirty::track(&engine);
        let lookout = Lookout::default();
        let mut runtime = Self { engine: engine.clone(), workers: Vec::new(), handlers: Vec::new(), lookout };
        let polling = Polling::default();
        let memory = Arc::new(MemoryWait::new(reads.doorbell()));

        let arrivals = Arc::new(Arrivals::default());

        let replacement = settings.replacement;
        let reader = memory.clone();
        let pulse = runtime.lookout.new_pulse();
        runtime.workers.push(Running::start(
            "pagetide-evict",
            &engine,
            cpus,
            writes,
            move |engine, jobs, stop| {
                thread::never_preempt();
                evictor::run(engine, jobs, replacement, &reader, pulse, stop);
            },
        )?);
        let shared = polling.clone();
        let small = arrivals.clone();
        let pulse = runtime.lookout.new_pulse();
        runtime.workers.push(Running::start(
            "pagetide-read",
            &engine,
            cpus,
            reads,
            move |engine, jobs, stop| {
                thread::never_preempt();
                reader::run(engine, jobs, shared, &memory, &small, pulse, stop);
            },
        )?);
        let handlers = cpus.len().clamp(1, MOST_HANDLERS);
        let queues =
            (0..handlers).map(|_| store.open_queue().map(Jobs::new)).collect::<io::Result<Vec<_>>>()?;
        let doorbells: Vec<_> = queues.iter().map(Jobs::doorbell).collect();
        for (index, jobs) in queues.into_iter().enumerate() {
            let own = &cpus[index * cpus.len() / handlers..(index + 1) * cpus.len() / handlers];
            let polling = polling.clone();
            let arrivals = arrivals.clone();
            let partner = doorbells.get(index ^ 1).cloned();
            let pulse = runtime.lookout.new_pulse();
            runtime.handlers.push(Running::start(
                "pagetide-fault",
                &engine,
                own,
                jobs,
                move |engine, jobs, stop| {
                    handler::run(engine, jobs, polling, partner.as_deref(), &arrivals, pulse, stop);
                },
            )?);
        }
        if runtime.engine.parts().hearing.wait_queues().is_some() {
            in_thread::enrol(&runtime.engine)?;
        }
        Ok(runtime)
    }

    /// Has a line printed if one of the threads gets stuck. It is for a pager that shares locks with the program.
    pub fn watch_threads(&mut self) -> io::Result<()> {
        self.lookout.start()
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let Ok(inside) = self.engine.enter() else {
            // A forked child has none of the threads.
            return std::mem::forget((
                self.engine.clone(),
                std::mem::take(&mut self.workers),
                std::mem::take(&mut self.handlers),
                std::mem::take(&mut self.lookout),
            ));
        };
        in_thread::withdraw(&self.engine, &inside);
        drop(std::mem::take(&mut self.lookout));
        // A worker may be waiting for a handler to read an event, so the handlers go last.
        for worker in self.workers.drain(..) {
            worker.ask_to_stop();
            let _ = worker.thread.join();
        }
        self.handlers.iter().for_each(Running::ask_to_stop);
        self.engine.parts().hearing.dismiss_listeners();
        for handler in self.handlers.drain(..) {
            let _ = handler.thread.join();
        }
    }
}
