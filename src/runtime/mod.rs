//! An engine's threads, and the choice of what it stands on.

mod evictor;
mod handler;
mod in_thread;
pub mod machine;
mod polling;
mod reader;
mod soft_dirty;
pub mod stores;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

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
    threads: Vec<Running>,
}

struct Running {
    thread: Thread,
    stop: Arc<AtomicBool>,
    doorbell: Arc<Doorbell>,
}

impl Runtime {
    /// The threads run on `cpus`, which is empty if they are unknown.
    pub fn start(settings: &Settings, platform: Platform, cpus: &[usize]) -> io::Result<Self> {
        let store = platform.store.clone();
        let (reads, writes) = (Jobs::new(store.open_queue()?), Jobs::new(store.open_queue()?));
        let engine = Arc::new(Engine::new(settings, platform, reads.doorbell(), writes.doorbell()));
        soft_dirty::track(&engine);
        let mut runtime = Self { engine, threads: Vec::new() };
        let (polling, memory) = (Polling::default(), Arc::new(MemoryWait::new(reads.doorbell())));

        let (replacement, reader) = (settings.replacement, memory.clone());
        runtime.spawn("pagetide-evict", cpus, writes, move |engine, jobs, stop| {
            thread::never_preempt();
            evictor::run(engine, jobs, replacement, &reader, stop);
        })?;
        let shared = polling.clone();
        runtime.spawn("pagetide-read", cpus, reads, move |engine, jobs, stop| {
            thread::never_preempt();
            reader::run(engine, jobs, shared, &memory, stop);
        })?;
        let handlers = cpus.len().clamp(1, MOST_HANDLERS);
        let queues =
            (0..handlers).map(|_| store.open_queue().map(Jobs::new)).collect::<io::Result<Vec<_>>>()?;
        let doorbells: Vec<_> = queues.iter().map(Jobs::doorbell).collect();
        for (index, jobs) in queues.into_iter().enumerate() {
            let own = &cpus[index * cpus.len() / handlers..(index + 1) * cpus.len() / handlers];
            let (polling, partner) = (polling.clone(), doorbells.get(index ^ 1).cloned());
            runtime.spawn("pagetide-fault", own, jobs, move |engine, jobs, stop| {
                handler::run(engine, jobs, polling, partner.as_deref(), stop);
            })?;
        }
        if runtime.engine.parts().vm.wait_queues().is_some() {
            in_thread::enrol(&runtime.engine)?;
        }
        Ok(runtime)
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    fn spawn<T: Send + 'static>(
        &mut self,
        name: &'static str,
        cpus: &[usize],
        jobs: Jobs<T>,
        run: impl FnOnce(&Engine, Jobs<T>, &AtomicBool) + Send + 'static,
    ) -> io::Result<()> {
        let (stop, doorbell) = (Arc::new(AtomicBool::new(false)), jobs.doorbell());
        let (engine, cpus, stopped) = (self.engine.clone(), cpus.to_vec(), stop.clone());
        let thread = thread::spawn(name, move || {
            thread::run_on(&cpus);
            run(&engine, jobs, &stopped);
        })?;
        self.threads.push(Running { thread, stop, doorbell });
        Ok(())
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        let Ok(inside) = self.engine.enter() else {
            // A forked child has none of the threads.
            return std::mem::forget((self.engine.clone(), std::mem::take(&mut self.threads)));
        };
        in_thread::withdraw(&self.engine, &inside);
        self.engine.parts().vm.dismiss_listeners();
        for Running { thread, stop, doorbell } in self.threads.drain(..) {
            stop.store(true, SeqCst);
            doorbell.ring();
            let _ = thread.join();
        }
    }
}
