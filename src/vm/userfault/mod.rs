//! The three contracts, on userfaultfd. docs/architecture.md lists the ways in which its calls mislead.

mod calls;
mod mover;
mod watchdog;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;

use self::calls::{Calls, fail};
use self::mover::Mover;
use super::{Adoption, Cause, Hearing, Mapping, Registration, Role, Stopped, Trap, Vm, Wait, WaitQueues};
use crate::base::EXTENT;
use crate::base::mechanism::{Mechanism, Mechanisms};
use crate::sys::flaws::Flaws;
use crate::sys::kernel::Kernel;
use crate::sys::memory::page_size;
use crate::sys::process::die;

pub struct Userfault {
    calls: Arc<Calls>,
    mover: Option<Mover>,
    /// The kernel answers a fault with `SIGBUS`, and keeps no thread waiting.
    wait_queues: Option<WaitQueues>,
    /// Releasing pages frees their page tables too.
    reclaims_page_tables: bool,
    /// Whether KSM was on for the process before anything was mapped.
    began_merging: bool,
    has_met_merging: AtomicBool,
}

fn addresses(bytes: &[u8]) -> Range<usize> {
    bytes.as_ptr() as usize..bytes.as_ptr() as usize + bytes.len()
}

impl Userfault {
    /// Uses `mechanisms`, of which the program has asked for `required`.
    pub fn start(
        kernel: Box<dyn Kernel>,
        mechanisms: Mechanisms,
        required: Mechanisms,
        flaws: Flaws,
    ) -> io::Result<Self> {
        let reclaims_page_tables = mechanisms.contains(Mechanism::PageTableReclaim);
        let began_merging = kernel.merges_everything();
        let calls = Arc::new(Calls::new(kernel));
        let mover = || Mover::start(calls.clone(), flaws, required.contains(Mechanism::PageMove));
        let mover = mechanisms.contains(Mechanism::PageMove).then(mover).transpose()?;
        let wait_queues = mechanisms.contains(Mechanism::InThreadFaults).then(WaitQueues::new);
        Ok(Self {
            calls,
            mover,
            wait_queues,
            reclaims_page_tables,
            began_merging,
            has_met_merging: false.into(),
        })
    }

    fn kernel(&self) -> &dyn Kernel {
        self.calls.kernel()
    }

    fn remap<T>(&self, yields: bool, call: impl FnOnce() -> T) -> T {
        match &self.mover {
            Some(mover) => mover.watchdog().remap(yields, call),
            None => call(),
        }
    }
}

impl Hearing for Userfault {
    fn wait_for_traps(&self, _: bool, wait: Wait<'_>) {
        wait(Some(self.kernel().descriptor()), None);
    }

    fn hear(&self, traps: &mut Vec<Trap>) {
        if let Err(error) = self.kernel().read_traps(traps) {
            die(format_args!(
                "cannot read faults: {error}; the program must not close the pager's descriptors"
            ));
        }
    }

    fn wait_queues(&self) -> Option<&WaitQueues> {
        self.wait_queues.as_ref()
    }

    fn wake(&self, range: Range<usize>) {
        if let Some(wait_queues) = &self.wait_queues {
            return wait_queues.wake(range);
        }
        let woke = self.kernel().wake(range);
        woke.unwrap_or_else(|error| die(format_args!("cannot wake a faulting thread: {error}")));
    }
}

impl Vm for Userfault {
    fn reserve(&self, len: usize) -> io::Result<Mapping> {
        self.remap(false, || Mapping::reserve(len, EXTENT))
    }

    unsafe fn open(&self, range: Range<usize>, role: Role, huge: bool) -> io::Result<()> {
        // SAFETY: the caller gives the range up.
        self.remap(role == Role::Region, || unsafe { self.kernel().open(range, role, huge) })
    }

    unsafe fn copy_in(&self, to: usize, bytes: &[u8], protect: bool) {
        // SAFETY: the caller vouches for the contents.
        let copy = |to, bytes| unsafe { self.calls.copy(to, addresses(bytes), protect) };
        // One call cannot span mappings, and the program may have split ours with `mprotect`.
        if let Err(Stopped { done, .. }) = copy(to, bytes) {
            for (page, bytes) in (to + done..).step_by(page_size()).zip(bytes[done..].chunks(page_size())) {
                copy(page, bytes).unwrap_or_else(|stopped| fail("fill", page, stopped.cause));
            }
        }
    }

    // The kernel does the reading, as the program may make the pages unreadable at any moment.
    fn copy_out(&self, frame: &mut [u8], from: usize) -> Result<(), Cause> {
        match self.kernel().read_checked(from, frame) {
            // A sandbox has refused the call. This way takes fresh pages, and so is slower.
            // SAFETY: the frame is whole pages that we have to ourselves, and are overwriting.
            Err(Errno::EPERM | Errno::ENOSYS) => unsafe {
                let to = frame.as_mut_ptr() as usize;
                self.calls.release(Vec::from_iter(Some(to..to + frame.len())));
                self.calls.copy(to, from..from + frame.len(), false).map_err(|stopped| stopped.cause)
            },
            result => result.map_err(Cause::Other),
        }
    }

    fn force_copy_out(&self, frame: &mut [u8], from: usize) -> bool {
        self.kernel().force_read(from, frame)
    }

    fn can_move(&self, _: usize) -> bool {
        self.mover.as_ref().is_some_and(Mover::is_usable)
    }

    unsafe fn move_in(&self, to: usize, frame: Range<usize>) -> usize {
        // SAFETY: the caller vouches for the contents.
        self.mover
            .as_ref()
            .filter(|mover| mover.is_usable())
            .map_or(0, |mover| unsafe { mover.move_in(to, frame) })
    }

    unsafe fn move_out(&self, frame: usize, from: Range<usize>) -> Result<(), Stopped> {
        let mover = self.mover.as_ref().expect("the caller has asked `can_move`");
        let len = from.len();
        // SAFETY: the caller vouches for the pages.
        let result = unsafe { mover.move_out(frame, from) };
        // A swapped page has brought its protection along, and nobody serves faults in a frame.
        self.calls.protect(frame..frame + result.map_or_else(|stopped| stopped.done, |()| len), false);
        result
    }

    fn protect(&self, range: Range<usize>, protect: bool) {
        self.calls.protect(range, protect);
    }

    // On many kernels, a page that KSM merges loses its protection.
    fn may_lose_protection(&self) -> bool {
        if !self.began_merging && self.kernel().merges_everything() {
            self.has_met_merging.store(true, Relaxed);
        }
        self.has_met_merging.load(Relaxed)
    }

    fn secure_protection(&self, region: Range<usize>) {
        if self.may_lose_protection() {
            let start = region.start;
            self.kernel().forbid_merging(region).unwrap_or_else(|error| fail("protect", start, error));
        }
    }

    fn suspected_holes(&self, range: Range<usize>) -> Vec<usize> {
        let start = range.start;
        self.kernel().pages_out_of_ram(range).unwrap_or_else(|error| fail("inspect", start, error))
    }

    unsafe fn fill_hole(&self, page: usize, bytes: &[u8], protect: bool) -> bool {
        // SAFETY: the kernel refuses unless the place is empty, so a swapped page is left alone.
        match unsafe { self.calls.copy(page, addresses(bytes), protect) } {
            Ok(()) => true,
            Err(Stopped { cause: Cause::Present, .. }) => false,
            Err(Stopped { cause, .. }) => fail("fill", page, cause),
        }
    }

    fn fault_in_writable(&self, range: Range<usize>) -> bool {
        self.kernel().fault_in_writable(range).is_ok()
    }

    unsafe fn release(&self, ranges: Vec<Range<usize>>) {
        // SAFETY: the caller gives the contents up.
        unsafe { self.calls.release(ranges) };
    }

    unsafe fn drop_page_tables(&self, ranges: Vec<Range<usize>>) {
        if self.reclaims_page_tables {
            // SAFETY: the ranges are empty.
            return unsafe { self.calls.release(ranges) };
        }
        for range in ranges {
            // SAFETY: the range is empty, and stays so. Failure costs only the tables' memory.
            let _ = self.remap(false, || unsafe { self.kernel().move_page_tables_away(range) });
        }
    }

    unsafe fn poison(&self, range: Range<usize>) {
        let start = range.start;
        // SAFETY: the caller owns the range.
        self.remap(false, || unsafe { self.kernel().poison(range) })
            .unwrap_or_else(|error| fail("withdraw", start, error));
    }
}

impl Adoption for Userfault {
    fn register(&self, range: Range<usize>, how: Registration, record: &dyn Fn()) -> io::Result<()> {
        self.remap(true, || self.kernel().register(range, how.huge))?;
        record();
        Ok(())
    }

    unsafe fn mprotect(&self, range: Range<usize>, prot: i32, record: &dyn Fn()) -> nix::Result<()> {
        // SAFETY: the program has asked for it.
        unsafe { self.kernel().mprotect(range, prot) }?;
        record();
        Ok(())
    }

    unsafe fn unregister(&self, range: Range<usize>, _: i32) -> io::Result<()> {
        // SAFETY: the caller vouches for the absent pages.
        self.remap(true, || unsafe { self.kernel().unregister(range) })
    }
}
