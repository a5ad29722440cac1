//! The real [`Job`]: starts a process's pager on this machine, and gives it a share of the limit.

use std::fmt::Arguments;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::membership::Membership;
use super::slot::{self, Granted};
use super::visit;
use crate::base::mechanism::Mechanism;
use crate::control_block::Slot;
use crate::credit::{Account, Credit, Peers};
use crate::engine::Platform;
use crate::heap::Runner;
use crate::heap::worker::{Worker, leave_descriptors};
use crate::process::{Job, Keeper, PagerParts, PagerRequest, ProcessClient, ProcessPager};
use crate::runtime::machine::{Wanted, cannot_start};
use crate::sys::lock::Mutex;
use crate::sys::lock_order::LEAF;
use crate::sys::mm::Linux;
use crate::sys::process::die;
use crate::sys::thread::allowed_cpus;
use crate::vm::protection::Protection;

/// What only the system-call layer can do for a member. Methods that [`Job`] has too are as described there.
#[allow(missing_docs, clippy::missing_safety_doc)]
pub trait Layer: Send + Sync {
    /// The calling thread takes the pager's requests from now on, and ends only with the pager.
    fn note_pager_thread(&self);

    unsafe fn end_threads(&self);

    fn process_name(&self) -> String;

    fn say_once(&self, predicate: Arguments<'_>);

    fn say_not_paged(&self, reason: Arguments<'_>);
}

/// One process of a job.
pub struct Member {
    membership: Membership,
    layer: Arc<dyn Layer>,
    process: u32,
    /// From the pager's start until it settles in.
    place: Mutex<Option<Place>, LEAF>,
}

/// Where a pager tells the supervisor of itself.
struct Place {
    slot: &'static Slot,
    /// It keeps the slot, and is in the pager's table of descriptors. Without it the slot is not in the control block,
    /// and the pager gets an equal part.
    file: io::Result<File>,
}

impl Member {
    /// For the calling process.
    pub fn new(membership: Membership, layer: Arc<dyn Layer>) -> Self {
        Self { membership, layer, process: std::process::id(), place: Mutex::default() }
    }

    /// Its place in the job.
    pub fn membership(&self) -> &Membership {
        &self.membership
    }

    fn take_place(&self) -> Place {
        match self.membership.take_slot() {
            Ok((slot, file)) => Place { slot, file: Ok(file) },
            Err(cause) => {
                // SAFETY: all zeros is a free slot.
                let slot = Box::new(unsafe { std::mem::zeroed() });
                Place { slot: Box::leak(slot), file: Err(cause) }
            }
        }
    }

    fn open_platform(&self, client: &ProcessClient, slot: &'static Slot) -> io::Result<Platform> {
        let mut wanted = Wanted::default();
        // The faulting thread has neither the userfaultfd nor the swap file.
        wanted.disabled.set(Mechanism::InThreadFaults, true);
        // The layer has the process's signals, and passes faults to the address space.
        let (platform, _) = wanted.open_with(|mechanisms| {
            let domain = client.domain(Arc::new(Linux::default()), mechanisms);
            let has_huge_pages = mechanisms.contains(Mechanism::HugePages);
            Ok(Protection::new(domain, Arc::new(Linux::for_filling()), has_huge_pages))
        })?;
        Ok(Platform { grant: Box::new(Granted::new(slot)), ..platform })
    }

    /// Only `worker`'s thread may call this.
    fn start_on(
        &self,
        worker: &'static Worker,
        request: PagerRequest<'_>,
    ) -> io::Result<(ProcessPager, Place)> {
        let control_block = self.membership.control_block;
        leave_descriptors(request.inherited.unwrap_or_default())?;
        let mm = Linux::for_surveying();
        if mm.is_blind() && request.inherited.is_none() {
            return Err(io::Error::other(
                "swap is on, and it cannot read its page map; mount /proc, and run pagetide as the user that the \
                 program becomes",
            ));
        }
        let place = self.take_place();
        let slot = place.slot;
        let parts = PagerParts {
            platform: self.open_platform(request.client, slot)?,
            mm: Arc::new(mm),
            budget: request.budget,
            limit: control_block.limit.load(SeqCst),
            cpus: allowed_cpus(),
            runner: worker,
        };
        let pager = ProcessPager::start(request.client, parts)?;
        let account = self.credit().account();
        pager.engine().parts().regulation.listen(Box::new(|demand| {
            slot.post(demand);
            account.bell.wake_all();
        }));
        visit::start_attending(account, request.attend).map_err(cannot_start)?;
        self.layer.note_pager_thread();
        Ok((pager, place))
    }

    fn say_alone(&self, cause: &io::Error) {
        let path = &self.membership.directions.path;
        self.say_once(format_args!(
            "is paged by itself, so the job as a whole may exceed its limit: it cannot use the job's file in {}: \
             {cause}; leave that in its reach and with room to grow, and keep `pagetide run` running",
            path.parent().unwrap_or(path).display()
        ));
    }
}

impl Peers for Member {
    fn close_dead_accounts(&self) -> bool {
        self.membership.neighbours.close_dead_accounts()
    }

    fn nudge(&self, account: &Account) -> bool {
        self.membership.neighbours.nudge(account)
    }

    fn is_stopped(&self, account: &Account) -> bool {
        self.membership.neighbours.is_stopped(account)
    }
}

impl Job for Member {
    fn credit(&self) -> Credit {
        self.membership.credit
    }

    fn start_pager(&self, request: PagerRequest<'_>) -> io::Result<ProcessPager> {
        let inherited = request.inherited.unwrap_or_default();
        let worker = Worker::start("pagetide-serve").map_err(cannot_start)?;
        let (pager, place) = <dyn Runner>::call(worker, || self.start_on(worker, request))?;
        for &fd in inherited {
            // SAFETY: the pager has its own copy, and the owner of this number is dropped there.
            unsafe { libc::close(fd) };
        }
        // There may be no supervisor to print it, and this thread is the likelier to have standard error.
        if let Some(cause) = place.file.as_ref().err().filter(|_| !self.membership.shares_limit()) {
            self.say_alone(cause);
        }
        *self.place.lock() = Some(place);
        Ok(pager)
    }

    fn settle_in(&self, pager: &ProcessPager, keeper: Keeper) {
        let Place { slot, file } = self.place.lock().take().expect("the pager has just been started");
        let control_block = self.membership.control_block;
        let name = self.process_name();
        let kept = pager.run(|| slot::keep(keeper, control_block, slot, file.ok(), &name));
        kept.unwrap_or_else(|cause| die(cannot_start(cause)));
    }

    fn visited(&self) -> Vec<Range<usize>> {
        visit::visited(self.membership.control_block, self.process)
    }

    fn grant_visits(&self, admit: &dyn Fn(Range<usize>)) {
        visit::grant_all(self.membership.control_block, admit);
    }

    unsafe fn end_threads(&self) {
        // SAFETY: the caller makes the same promise.
        unsafe { self.layer.end_threads() };
    }

    fn process_name(&self) -> String {
        self.layer.process_name()
    }

    fn say_once(&self, predicate: Arguments<'_>) {
        self.layer.say_once(predicate);
    }

    fn say_not_paged(&self, reason: Arguments<'_>) {
        self.layer.say_not_paged(reason);
    }
}
