//! A [`Link`] from the pager's own process, which is then a job by itself.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Once, Weak};

use super::job::{Holding, Job, Keeper};
use crate::store::remote::link::{Link, Session};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::REDIS_JOBS;
use crate::sys::thread::Inside;

/// Each with the id of its process. A forked child's copies are not its own.
static JOBS: Mutex<Vec<(u32, Weak<Job>)>, REDIS_JOBS> = Mutex::new(Vec::new());

struct Direct {
    keeper: Keeper,
    holder: u64,
}

pub fn connect(url: &str) -> io::Result<Box<dyn Link>> {
    static HOOK: Once = Once::new();
    // SAFETY: the hook is a plain function, which the C library runs before it unloads this code.
    HOOK.call_once(|| _ = unsafe { libc::atexit(at_exit) });
    let (keeper, mut jobs) = (Keeper::start(url)?, JOBS.lock());
    jobs.retain(|(_, job)| job.strong_count() > 0);
    jobs.push((std::process::id(), Arc::downgrade(&keeper.job)));
    Ok(Box::new(Direct { holder: keeper.job.add_holder(&[]), keeper }))
}

extern "C" fn at_exit() {
    // In a forked child the lock may be held by a thread that is not there.
    let (_inside, Some(jobs)) = (Inside::enter(), JOBS.try_lock()) else { return };
    let ours = jobs.iter().filter(|(process, _)| *process == std::process::id());
    ours.filter_map(|(_, job)| job.upgrade()).for_each(|job| job.expire_soon());
}

impl Link for Direct {
    fn name(&self) -> &str {
        &self.keeper.job.cluster.name
    }

    fn numbers(&self) -> io::Result<Range<u64>> {
        Ok(self.keeper.job.numbers())
    }

    fn open(&self, haste: bool) -> io::Result<Box<dyn Session>> {
        Ok(Box::new(Holding::new(&self.keeper.job, self.holder, haste)))
    }

    fn forget(&self, values: &[u64]) {
        self.keeper.job.forget(self.holder, values);
    }
}

impl Drop for Direct {
    fn drop(&mut self) {
        self.keeper.job.remove_holder(self.holder);
    }
}
