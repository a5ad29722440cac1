//! Lets a process's memory grow, and no further than its credit.
//!
//! New VMAs are *young*: the kernel serves their faults, behind gates that open as they are written to. A process that
//! runs out of credit starts a pager, which adopts them. From then on its budget pays for the young VMAs too, and they
//! are adopted together before they are a noticeable part of it.

use std::fmt::Display;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::address_space::{AddressSpace, MmapGuard};
use super::adoption::{self, Sharing};
use super::gates::Gate;
use super::vma::Vma;
use super::{audit, chunk, gating, shortage, unpageable};
use crate::base::EVERYTHING;
use crate::base::tuning::{
    EAGER_SHARE, FIRST_TOUCHES, PROGRAM_START, SCATTERED_KERNEL_BYTES, THREAD_KERNEL_BYTES,
};
use crate::credit::{Priority, Role, Summons};

/// For a process whose program is about to run, and whose signals the layer has. `is_forked` says that its parent has
/// taken the credit for it.
pub fn begin(space: &Arc<AddressSpace>, is_forked: bool) {
    let attended = Arc::downgrade(space);
    space.set_attendant(Box::new(move || attended.upgrade().iter().for_each(attend)));
    // A pager that the child of a fork has started may have been summoned before that.
    space.job.credit().account().summons_bell.wake_all();
    let mut guard = MmapGuard::lock(space);
    guard.open_door();
    if !is_forked {
        // The layer has touched memory already, as has a loader that preloads it. The program waits until there is room for that.
        guard.measure_overhead(space.kernel.usage(), 0);
        drop(shortage::obtain(&mut guard, 0));
    }
    review_locked(&mut guard, None);
}

/// Does what other processes have asked of this one. Only the owner's threads may call this, and hold no lock.
pub fn attend(space: &Arc<AddressSpace>) {
    if space.job.credit().account().take_summons(Summons::Visit) {
        space.job.grant_visits(&|range| give_back(space, &range));
    }
    shortage::answer(&mut MmapGuard::lock(space));
}

/// Gives gates to the VMAs that have become young, or has the pager adopt them. `fresh` is a large VMA that the call
/// under way has made.
pub(super) fn review_locked(guard: &mut MmapGuard<'_>, fresh: Option<&Range<usize>>) {
    let newly_young = guard.vmas().take_newly_young();
    if guard.pauses > 0 || guard.is_refused {
        return;
    }
    let ungated = |guard: &MmapGuard<'_>| -> Vec<_> {
        let young = newly_young.iter().flat_map(|range| guard.vmas().young_parts(range));
        young.flat_map(|part| guard.gates().gaps(&part)).collect()
    };
    let size = |ranges: &[Range<usize>]| ranges.iter().map(Range::len).sum::<usize>();
    let mut ranges = ungated(guard);
    if ranges.is_empty() {
        return;
    }
    if guard.pager().is_none() {
        if admit(guard, &ranges) {
            return;
        }
        shortage::start_paging(guard);
        ranges = ungated(guard);
    }
    let Some(pager) = guard.pager() else { return };
    if guard.gates().charged() + size(&ranges) > pager.most_young() {
        adoption::adopt_young(guard, pager, Sharing::Kept, fresh);
        ranges = ungated(guard);
    }
    pager.make_room(guard.gates().charged() + size(&ranges));
    for range in ranges {
        guard.gates().set(range, Some(Gate::Open));
    }
}

/// Gives gates to `ranges`, in a process without a pager. They stay open if they are small beside the free credit, which
/// spares most mappings every fault of ours. False if they have to stay open, and there is no credit for that.
fn admit(guard: &mut MmapGuard<'_>, ranges: &[Range<usize>]) -> bool {
    let credit = guard.credit();
    let bytes: usize = ranges.iter().map(Range::len).sum();
    let surplus = credit.balance().surplus().max(0) as usize;
    let stays_open = guard.has_rings || bytes <= surplus / EAGER_SHARE;
    let hold = if stays_open { credit.try_hold(bytes, Priority::Optional) } else { None };
    if hold.is_none() && guard.has_rings && guard.space.is_owner() {
        return false;
    }
    for range in ranges {
        match hold {
            Some(_) => guard.gates().set(range.clone(), Some(Gate::Open)),
            None => gating::close_and_survey(guard, range),
        }
    }
    guard.settle();
    if let Some(hold) = hold {
        drop(hold);
        guard.note_untouched(bytes);
        audit::measure_if_due(guard, surplus - bytes.min(surplus));
    }
    true
}

/// Opens the gates of `range`, once there is credit for them.
pub(super) fn open(guard: &mut MmapGuard<'_>, range: &Range<usize>) {
    unpageable::open(guard, range);
    let gates = guard.gates();
    let cost = gates.cost(range);
    let _hold = if cost > 0 { shortage::obtain_for_gates(guard, cost) } else { None };
    if let Some(pager) = guard.pager() {
        if gates.charged() + gates.cost(range) > pager.most_young() {
            adoption::adopt_young(guard, pager, Sharing::Kept, None);
        }
        pager.make_room(gates.charged() + gates.cost(range));
    }
    gating::open(guard, range);
}

/// For a write that has faulted at `address`. False if no gate is closed there.
pub(super) fn open_for_fault(guard: &mut MmapGuard<'_>, address: usize) -> bool {
    let gates = guard.gates();
    let Some((_, gate)) = gates.at(address).filter(|(_, gate)| gate.is_closed()) else { return false };
    let balance = guard.credit().balance();
    let surplus = balance.surplus().max(0) as usize;
    audit::measure_if_due(guard, surplus);
    if gate == Gate::Shared && guard.pager().is_none() {
        audit::take_over_shared(guard);
    }

    let chunk = chunk::around(guard, address, &balance);
    let is_open = |address| gates.at(address).is_some_and(|(_, gate)| !gate.is_closed());
    if guard.vmas().at(address).is_some_and(Vma::is_young) && !is_open(chunk.start - 1) && !is_open(chunk.end)
    {
        guard.scattered_openings += 1;
        guard.credit().add_overhead(0, SCATTERED_KERNEL_BYTES);
    }
    guard.opened_by_faults += gates.cost(&chunk);
    open(guard, &chunk);
    true
}

/// For a call that is about to run another program, or to start a child that will. Its start takes no credit, so it
/// must not begin while there is none, unless the process `is_replaced` and has that much to free.
pub fn admit_program(space: &Arc<AddressSpace>, is_replaced: bool) {
    if !is_replaced || space.job.credit().account().granted() < PROGRAM_START {
        drop(shortage::obtain(&mut MmapGuard::lock(space), PROGRAM_START));
    }
}

/// For a call that is about to start a thread.
pub fn admit_thread(space: &Arc<AddressSpace>) {
    let mut guard = MmapGuard::lock(space);
    if !guard.is_refused {
        let hold = shortage::obtain(&mut guard, FIRST_TOUCHES + THREAD_KERNEL_BYTES);
        guard.credit().add_overhead(FIRST_TOUCHES, THREAD_KERNEL_BYTES);
        drop(hold);
        // Nothing is refunded as a thread ends.
        let surplus = guard.credit().balance().surplus();
        audit::measure_if_due(&mut guard, surplus.max(0) as usize);
    }
}

/// Makes a `call` that may put up to `bytes` in a file that lives in RAM. It says how many it has put there.
pub fn admit_file_pages<T>(space: &Arc<AddressSpace>, bytes: usize, call: impl FnOnce() -> (T, usize)) -> T {
    let _hold = shortage::obtain(&mut MmapGuard::lock(space), bytes);
    let (result, added) = call();
    space.job.credit().disown(added);
    result
}

/// For a process that is about to set up an io_uring, which writes to any memory at any time. No gate closes again.
pub fn admit_rings(space: &Arc<AddressSpace>) {
    let mut guard = MmapGuard::lock(space);
    guard.has_rings = true;
    gating::release_unpageable(&guard, &EVERYTHING);
    let cost = guard.gates().cost(&EVERYTHING);
    let hold = guard.credit().try_hold(cost, Priority::Needed).filter(|_| guard.pager().is_none());
    if hold.is_none() && space.is_owner() {
        shortage::shed(&mut guard);
    }
    gating::open(&guard, &EVERYTHING);
}

/// For a process that is about to set `ulimit -d`.
pub fn admit_data_limit(space: &Arc<AddressSpace>) {
    if let Some(pager) = MmapGuard::lock(space).pager() {
        pager.run(|| pager.spare_data_limit());
    }
}

/// Brings `range` back into RAM, and leaves it to the kernel with its gates open. It stays so while it is visited.
pub fn give_back(space: &Arc<AddressSpace>, range: &Range<usize>) {
    let mut guard = MmapGuard::lock(space);
    open(&mut guard, range);
    guard.give_back(range);
    review_locked(&mut guard, None);
}

/// Gives all of the memory back to the kernel for good, and ends the pager's threads. Only a thread of the program may
/// call this, in the process whose memory it is.
///
/// One of the pager's threads may have been woken for a lock in the place of one of the program's, which then sleeps
/// on. So any other thread of the program must be nudged afterwards, or be about to end.
pub fn stop_paging(space: &Arc<AddressSpace>, reason: impl Display) {
    let mut guard = MmapGuard::lock(space);
    space.job.say_not_paged(format_args!("{reason}"));
    guard.credit().account().close_door();
    guard.give_back(&EVERYTHING);
    adoption::give_up(&mut guard);
    // SAFETY: nothing is paged any more. The program's threads still need the mmap lock, the pins' and the table's, and
    // we hold all three. They take the pager's other locks only under the mmap lock or a standstill, and only while there
    // is a pager.
    // The pager's threads take that of the gates only under the mmap lock.
    let end_threads = || unsafe { space.job.end_threads() };
    space.client.pins.outlive(|| space.vmas().outlive(end_threads));
    // The keeper may have taken one more step.
    guard.credit().become_unbounded(0);
    guard.credit().forget_requests();
}

/// Keeps others from nudging the process, for a call that runs another program. It must last until that has failed.
pub struct Seclusion<'a>(&'a AddressSpace);

impl<'a> Seclusion<'a> {
    /// `None` in a borrower, which nobody nudges. A nudge that has been sent already is pending afterwards.
    pub fn new(space: &'a AddressSpace) -> Option<Self> {
        space.is_owner().then(|| {
            space.seclusions.fetch_add(1, SeqCst);
            space.job.credit().account().close_door();
            Self(space)
        })
    }
}

impl Drop for Seclusion<'_> {
    fn drop(&mut self) {
        let account = self.0.job.credit().account();
        if self.0.seclusions.fetch_sub(1, SeqCst) == 1 && account.role() == Role::Gated {
            account.open_door();
        }
    }
}

/// Leaves the memory without gates, and keeps the pager from adopting any. Whoever drops it must not hold the mmap lock.
pub struct Pause(Arc<AddressSpace>);

impl Pause {
    /// Pauses may overlap.
    pub fn new(space: &Arc<AddressSpace>) -> Self {
        let mut guard = MmapGuard::lock(space);
        guard.pauses += 1;
        gating::remove(&guard, &EVERYTHING);
        Self(space.clone())
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        let mut guard = MmapGuard::lock(&self.0);
        guard.pauses -= 1;
        guard.vmas().note_all_young();
        review_locked(&mut guard, None);
    }
}
