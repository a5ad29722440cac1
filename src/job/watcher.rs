//! The thread that starts a process's pager when the limit comes near, whatever the program is doing then.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::control_block::ControlBlock;
use crate::heap::worker::leave_descriptors;
use crate::sys::sched::Thread;
use crate::sys::thread::spawn;

/// A supervisor that has not stirred for `SILENCES` times this long has been killed. Once would not do, as we may have
/// been stopped along with it.
const PATIENCE: Duration = Duration::from_secs(2);
const SILENCES: usize = 2;

pub struct Watcher {
    control_block: &'static ControlBlock,
    thread: Thread,
    is_dismissed: Arc<AtomicBool>,
}

/// False if it is dismissed first.
fn wait_until_tight(control_block: &ControlBlock, is_dismissed: &AtomicBool) -> bool {
    let signs_of_life = || (control_block.futex.sequence(), control_block.pulse.load(SeqCst));
    let mut silences = 0;
    loop {
        let before @ (sequence, _) = signs_of_life();
        if is_dismissed.load(SeqCst) {
            return false;
        }
        // Without a supervisor nobody would say that the limit is near, so it is taken to be.
        if silences == SILENCES {
            control_block.is_tight.store(true, SeqCst);
        }
        if silences == SILENCES || control_block.is_tight.load(SeqCst) {
            return true;
        }
        control_block.futex.wait(sequence, PATIENCE);
        silences = if signs_of_life() == before { silences + 1 } else { 0 };
    }
}

impl Watcher {
    /// Calls `on_tight` once at most.
    pub fn start(
        control_block: &'static ControlBlock,
        on_tight: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let is_dismissed = Arc::new(AtomicBool::new(false));
        let dismissed = is_dismissed.clone();
        let thread = spawn("pagetide-limit", move || {
            // It must not keep the program's descriptors open, should the program's threads get a new table. If this
            // fails, so does the pager, which says why.
            let _ = leave_descriptors(&[]);
            if wait_until_tight(control_block, &dismissed) {
                on_tight();
            }
        })?;
        Ok(Self { control_block, thread, is_dismissed })
    }

    /// Returns once the kernel no longer counts the thread. The caller must not hold a lock that `on_tight` takes.
    pub fn dismiss(self) {
        self.is_dismissed.store(true, SeqCst);
        self.control_block.futex.wake_all();
        let _ = self.thread.join();
    }
}
