//! A process's pager, as the program's threads use it.
//!
//! Its descriptors are in a table of its own, where the program can neither see nor close them. So each
//! request goes to a thread that has that table.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{OnceLock, PoisonError, RwLock};

use pagetide::internals::control_block::Slot;
use pagetide::internals::{Holds, Runner, Space, Worker, leave_descriptors, within};
use rangemap::RangeSet;

use super::visit;
use crate::job::Job;
use crate::messages;
use crate::runtime::stack::Stack;

/// What every system call looks at.
#[derive(Default)]
pub struct Shared {
    pub holds: Holds,
    is_paging: AtomicBool,
    adopted: RwLock<RangeSet<usize>>,
    /// That of the thread that takes the pager's requests. The kernel clears its id before it closes any file.
    service: OnceLock<&'static Stack>,
}

impl Shared {
    pub fn is_paging(&self) -> bool {
        self.is_paging.load(SeqCst)
    }

    /// Nothing is adopted, or ever will be.
    pub fn end_paging(&self) {
        self.is_paging.store(false, SeqCst);
    }

    pub fn has_lost_pager(&self) -> bool {
        self.service.get().is_some_and(|stack| stack.id.load(SeqCst) == 0)
    }

    pub fn adopted(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        if !self.is_paging() {
            return Vec::new();
        }
        let adopted = self.adopted.read().unwrap_or_else(PoisonError::into_inner);
        adopted.overlapping(range).map(|part| within(part, range)).collect()
    }

    pub fn set_adopted(&self, range: Range<usize>, is_adopted: bool) {
        self.is_paging.store(true, SeqCst);
        let mut adopted = self.adopted.write().unwrap_or_else(PoisonError::into_inner);
        if is_adopted { adopted.insert(range) } else { adopted.remove(range) }
    }
}

#[derive(Clone, Copy)]
pub struct Pager {
    service: &'static Worker,
    space: &'static Space,
}

fn say_alone(job: &Job, cause: &io::Error) {
    messages::say_once(format_args!(
        "is paged by itself, so the job as a whole may exceed its limit: it cannot use the job's file in {}: {cause}; \
         leave that in its reach and with room to grow, and keep `pagetide run` running",
        job.directions.path.parent().unwrap_or(&job.directions.path).display()
    ));
}

/// A slot in the job's control block, and the file that keeps it. Without one, the process has a budget that stays.
fn take_slot(job: &'static Job) -> io::Result<(&'static Slot, File)> {
    if let Some(cause) = &job.estrangement {
        return Err(io::Error::other(cause.to_string()));
    }
    let file = job.directions.open()?;
    Ok((job.control_block.take_slot(&file)?, file))
}

impl Pager {
    /// Starts one with copies of the descriptors `kept`. The file must be passed to `settle_in`. `admit` gives a
    /// range back to the kernel, for another process that is about to use it.
    pub fn start(
        shared: &'static Shared,
        kept: &[i32],
        admit: impl Fn(Range<usize>) + Send + 'static,
    ) -> io::Result<(Self, Option<File>)> {
        let job = Job::get();
        let service = Worker::start("pagetide-serve")?;
        let (space, slot) = <dyn Runner>::call(service, || -> io::Result<_> {
            leave_descriptors(kept)?;
            let taken = take_slot(job);
            let slot = taken.as_ref().ok().map(|&(slot, _)| slot);
            let space = Space::start(job.control_block, slot, &shared.holds)?;
            slot.map(|slot| visit::start_host(&slot.host, admit)).transpose()?;
            shared.service.get_or_init(Stack::current);
            Ok((space, taken))
        })?;
        // There may be no supervisor to print it, and this thread is the likelier to have standard error.
        let file = slot.inspect_err(|cause| say_alone(job, cause)).ok().map(|(_, file)| file);
        Ok((Self { service, space: Box::leak(Box::new(space)) }, file))
    }

    pub fn run<T: Send>(self, job: impl FnOnce(&Space) -> T + Send) -> T {
        <dyn Runner>::call(self.service, || job(self.space))
    }

    pub fn most_unadopted(self) -> usize {
        self.space.most_unadopted()
    }

    /// Joins in sharing the limit, once all that there was has been adopted.
    pub fn settle_in(self, slot: Option<File>) -> io::Result<()> {
        let name = messages::process_name();
        Ok(self.run(|space| space.settle_in(slot, &name))?)
    }
}
