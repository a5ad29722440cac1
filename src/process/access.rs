//! How a thread gets at the program's memory: by an instruction that faults, or for a system call.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use libc::PROT_WRITE;

use super::address_space::{AddressSpace, MmapGuard};
use super::growth;
use super::pager::ProcessPager;
use super::presence::Presence;
use crate::sys::memory::page_size;
use crate::sys::sched::yield_now;
use crate::vm::Trap;
use crate::vm::protection::effective;

/// Has the pages of `range` stay in RAM until [`AddressSpace::unpin`], and writable if the kernel `writes`. No lock may
/// be held.
///
/// The pin comes first. Either a gate is closed or the range adopted later, and whoever does that sees the pin, or it
/// has been done by now, and we see that.
#[inline]
pub fn pin(space: &Arc<AddressSpace>, range: &Range<usize>, writes: bool) {
    space.client.pins.pin(range);
    if writes && space.client.gates.has_closed(range) {
        let page = page_size();
        growth::open(
            &mut MmapGuard::lock(space),
            &(range.start / page * page..range.end.next_multiple_of(page)),
        );
    }
    if space.is_paging() {
        touch_paged(space, range, writes);
    }
}

fn touch_paged(space: &AddressSpace, range: &Range<usize>, writes: bool) {
    for part in space.vmas().paged_parts(range) {
        space.kernel.touch(part, writes);
    }
}

/// For a `SIGSEGV` at `address`, on an access that needs the `PROT_` bit `access`. Waits for the page or for the credit
/// if the fault is ours, and returns whether the access is to be tried again. False means that the signal is the
/// program's.
///
/// The tables may show nothing there although we have caused the fault, in two ways. The gate may have been opened, or
/// the range given back to the kernel, since the fault. Or `mremap` has moved hidden pages or closed gates over memory
/// that this thread is using, and has yet to record that. So a fault is the program's only if no such move is under
/// way, and neither thing has happened since the thread's last fault that was not ours. `seen_epoch` is the thread's
/// own record of that, and starts at zero in each process.
pub fn serve_fault(
    space: &Arc<AddressSpace>,
    address: usize,
    access: i32,
    thread: impl FnOnce() -> u32,
    presence: &Presence,
    seen_epoch: &Cell<u64>,
) -> bool {
    if let Some(vma) = space.vmas().at(address).filter(|vma| effective(vma.prot) & access != 0) {
        if let Some(pager) = space.pager_by_signals().filter(|_| vma.is_paged()) {
            return presence.rest(|| wait_for_page(space, pager, address, access, thread()));
        }
        // A gate is closed in the kernel before the table says so, but under the same hold of the lock.
        if access == PROT_WRITE && growth::open_for_fault(&mut MmapGuard::lock(space), address) {
            return true;
        }
        // It has been adopted while we waited for the lock.
        if !vma.is_paged() && space.is_paged(&(address..address + 1)) {
            return true;
        }
    }
    if space.replacements.load(SeqCst) % 2 == 1 {
        yield_now();
        return true;
    }
    let epoch = space.fault_epoch();
    seen_epoch.replace(epoch) != epoch
}

/// For a thread that rests. One that is alone serves a hit itself, and any other fault goes to a handler.
fn wait_for_page(
    space: &AddressSpace,
    pager: &ProcessPager,
    address: usize,
    access: i32,
    thread: u32,
) -> bool {
    let trap = Trap { address, thread, write: access == PROT_WRITE, protected: false };
    // Paging may have stopped since the fault, and the pager's threads have ended with its locks. The thread that stops
    // it runs meanwhile, so it cannot begin during a standstill.
    let serve = |standstill| space.is_paging() && pager.try_in_place(trap, &standstill);
    space.client.running.try_standstill().is_some_and(serve) || pager.raise(address, access, thread)
}
