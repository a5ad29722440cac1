//! The thread that starts a process's pager when the limit comes near, whatever the program is doing then.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use pagetide::internals::{leave_descriptors, spawn};

use crate::job::Job;

/// A supervisor that has not stirred for this long has been killed, unless it was stopped as we were.
const PATIENCE: Duration = Duration::from_secs(2);
const SILENCES: usize = 2;

pub struct Watcher {
    thread: JoinHandle<()>,
    is_dismissed: Arc<AtomicBool>,
}

impl Watcher {
    /// Calls `on_tight` once. Without a supervisor nobody would say that the limit is near, so it is taken to be.
    pub fn start(on_tight: impl FnOnce() + Send + 'static) -> std::io::Result<Self> {
        let (control_block, is_dismissed) = (Job::get().control_block, Arc::new(AtomicBool::new(false)));
        let dismissed = is_dismissed.clone();
        let watch = move || {
            // It must not keep the program's descriptors open, should the program's threads get a new table. If
            // this fails, so does the pager, which says why.
            let _ = leave_descriptors(&[]);
            let mut silences = 0;
            loop {
                let (sequence, pulse) = (control_block.futex.sequence(), control_block.pulse.load(SeqCst));
                if dismissed.load(SeqCst) {
                    return;
                }
                if control_block.is_tight.fetch_or(silences == SILENCES, SeqCst) || silences == SILENCES {
                    return on_tight();
                }
                control_block.futex.wait(sequence, PATIENCE);
                let is_silent =
                    (sequence, pulse) == (control_block.futex.sequence(), control_block.pulse.load(SeqCst));
                silences = if is_silent { silences + 1 } else { 0 };
            }
        };
        Ok(Self { thread: spawn("pagetide-limit", watch)?, is_dismissed })
    }

    /// Returns once the kernel no longer counts the thread. The caller must not hold what `on_tight` needs.
    pub fn dismiss(self) {
        self.is_dismissed.store(true, SeqCst);
        Job::get().control_block.futex.wake_all();
        let _ = self.thread.join();
    }
}
