//! What the layer keeps for each of the program's threads.

use std::cell::{Cell, Ref, RefCell};
use std::ffi::CString;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use pagetide::internals::lock::{Mutex, MutexGuard};
use pagetide::internals::lock_order::LEAVING_THREADS;
use pagetide::internals::process::Presence;
use pagetide::internals::process::growth::Pause;
use pagetide::internals::process::vfork::Borrower;

use super::group::{Group, Member};
use super::known_files::KnownFiles;
use crate::arch::{AltStack, Context, gateway};
use crate::injection::Injector;
use crate::kernel::{Answer, Call, call, dispatch, has_ended, thread_id};
use crate::memory::pins::ThreadPins;
use crate::memory::{Memory, robust};
use crate::runtime::image::Image;
use crate::runtime::stack::Stack;
use crate::signals::{Signals, carrier};

/// Threads that have been seen to leave, or whose leaving would not be seen.
#[unsafe(link_section = ".data.written")]
static LEAVING: Mutex<Vec<Leaving>, LEAVING_THREADS> = Mutex::new(Vec::new());

/// A thread whose state is freed once the kernel is done with it.
#[derive(PartialEq)]
pub struct Leaving {
    id: usize,
    /// The address of its `Thread`.
    state: usize,
}

/// What the kernel may use of a thread's memory at any time, and so stays pinned until the thread has ended.
#[derive(Clone, Copy)]
pub enum LastingPin {
    Id,
    RobustList,
    Rseq,
}

/// Whether idle threads spend their time in this call. All the memory that any of these uses is known.
#[allow(non_upper_case_globals)]
#[inline(always)]
fn waits(number: i64) -> bool {
    use libc::*;
    matches!(
        number,
        SYS_futex
            | SYS_epoll_wait
            | SYS_epoll_pwait
            | SYS_epoll_pwait2
            | SYS_poll
            | SYS_ppoll
            | SYS_select
            | SYS_pselect6
            | SYS_nanosleep
            | SYS_clock_nanosleep
            | SYS_pause
            | SYS_rt_sigsuspend
            | SYS_rt_sigtimedwait
            | SYS_wait4
            | SYS_waitid
            | SYS_accept
            | SYS_accept4
            | SYS_read
            | SYS_recvfrom
    )
}

fn free_ended_threads() {
    let ended: Vec<_> = LEAVING.lock().extract_if(.., |leaving| has_ended(leaving.id)).collect();
    for leaving in ended {
        // SAFETY: its thread has ended.
        unsafe { (*(leaving.state as *const Thread)).free() };
    }
}

/// Only its own thread uses it, and whoever frees it afterwards.
pub struct Thread {
    pub stack: &'static Stack,
    pub signals: Signals,
    /// Counts it among the threads that may touch the memory.
    presence: RefCell<Presence>,
    /// The memory that the call under way uses.
    pub pins: ThreadPins,
    /// What an `execve` uses of ours. One that succeeds after `vfork` leaves these for the parent to free.
    pub environment: RefCell<(Vec<usize>, Vec<CString>)>,
    pub injector: RefCell<Option<Injector>>,
    /// How many in a row a signal has interrupted.
    pub interrupted_execs: Cell<u32>,
    /// The pager's epoch at this thread's last fault that the pager did not know. See `entry::trap::is_for_pager`.
    pub fault_epoch: Cell<u64>,
    /// The same, for faults that patches cause.
    pub patch_epoch: Cell<u64>,
    /// Those that it has written to, and that are not on tmpfs.
    pub files_off_ram: KnownFiles,
    /// What the other threads of its process see of it.
    pub member: Arc<Member>,
    /// Its parent waits in `vfork`, and frees this afterwards.
    pub is_awaited: Cell<bool>,
    /// Such a child has asked for a tracer, which it gets as it runs a program.
    pub is_to_be_traced: Cell<bool>,
    /// Its call is the one for which the process is leaving the layer.
    pub has_asked_to_depart: Cell<bool>,
    /// Keeps the memory that it borrows out of the pager's hands, once it has left the layer.
    pub pause: RefCell<Option<Pause>>,
    /// Set while it runs in the memory of another process, as after `vfork`.
    borrower: RefCell<Option<Borrower>>,
    /// The threads of its parent, if it is such a process.
    lenders: RefCell<Option<Arc<Group>>>,
    /// By `LastingPin`.
    lasting_pins: RefCell<[Range<usize>; 3]>,
    /// The robust locks that it held when it last entered the layer.
    robust_locks: ThreadPins,
    group: RefCell<Arc<Group>>,
}

impl Thread {
    fn new(
        stack: &'static Stack,
        memory: &'static Memory,
        signals: Signals,
        group: Arc<Group>,
        is_borrower: bool,
    ) -> &'static Self {
        let member = Arc::default();
        group.join(&member);
        let thread = Box::leak(Box::new(Self {
            stack,
            signals,
            presence: Presence::new(&memory.space, is_borrower).into(),
            pins: ThreadPins::new(memory),
            environment: RefCell::default(),
            injector: RefCell::default(),
            interrupted_execs: Cell::default(),
            fault_epoch: Cell::default(),
            patch_epoch: Cell::default(),
            files_off_ram: KnownFiles::default(),
            member,
            is_awaited: Cell::default(),
            is_to_be_traced: Cell::default(),
            has_asked_to_depart: Cell::default(),
            pause: RefCell::default(),
            borrower: is_borrower.then(|| Borrower::new(&memory.space)).into(),
            lenders: RefCell::default(),
            lasting_pins: RefCell::default(),
            robust_locks: ThreadPins::new(memory),
            group: group.into(),
        }));
        stack.user.set(&raw const *thread as usize);
        thread
    }

    pub fn first(memory: &'static Memory, stack: &'static Stack) -> &'static Self {
        let thread = Self::new(stack, memory, Signals::default(), Arc::default(), false);
        // A loader that has preloaded us has registered the robust list by now.
        let mut head = 0usize;
        let mut len = 0usize;
        // SAFETY: the kernel writes the locals.
        let _ = unsafe { call!(SYS_get_robust_list, 0, &raw mut head, &raw mut len).make() };
        thread.member.robust_list.store(head, SeqCst);
        thread
    }

    /// The state for a child that shares our memory, and is made with these flags of `clone`.
    pub fn child(&self, flags: u64) -> Result<&'static Self, isize> {
        free_ended_threads();
        let is_thread = flags & libc::CLONE_THREAD as u64 != 0;
        let group = if is_thread { self.group() } else { Arc::default() };
        let stack = Stack::map()?;
        let is_borrower = !is_thread || self.is_borrower();
        let child = Self::new(stack, self.memory(), self.signals.for_child(flags), group, is_borrower);
        child.lenders.replace((!is_thread).then(|| self.group()));
        child.member.filters.inherit(&self.member.filters);
        Ok(child)
    }

    /// `None` on one of the layer's own threads.
    pub fn current() -> Option<&'static Self> {
        // SAFETY: the address is that of a thread's state, which outlives the thread.
        unsafe { (Stack::current().user.get() as *const Self).as_ref() }
    }

    pub fn memory(&self) -> &'static Memory {
        self.pins.memory()
    }

    pub fn presence(&self) -> Ref<'_, Presence> {
        self.presence.borrow()
    }

    /// As [`Signals::make`]. While the thread sleeps in a call that is known to use only pinned memory, the pager may
    /// fill pages in place.
    ///
    /// # Safety
    /// As for that.
    #[inline(always)]
    pub unsafe fn make(&self, call: Call) -> Answer {
        // SAFETY: the caller vouches for the call.
        let make = || unsafe { self.signals.make(call) };
        if waits(call.number) { self.presence().rest(make) } else { make() }
    }

    pub fn group(&self) -> Arc<Group> {
        self.group.borrow().clone()
    }

    /// For a call that may not return, and would then leave a count behind in its parent's memory.
    pub fn group_in_place(&self) -> Ref<'_, Arc<Group>> {
        self.group.borrow()
    }

    pub fn is_departing(&self) -> bool {
        self.group.borrow().is_departing.load(SeqCst)
    }

    /// Whether it is wanted at the layer's door, so that a call which has been nudged must end.
    pub fn is_called_out(&self) -> bool {
        self.is_departing() || self.member.hold.is_asked()
    }

    /// The thread `id` of the parent in whose memory this process runs.
    pub fn lender(&self, id: usize) -> Option<Arc<Member>> {
        let lenders = self.lenders.borrow().clone()?;
        lenders.with_members(|members| members.iter().find(|member| member.id.load(SeqCst) == id).cloned())
    }

    /// Tells the other threads which reserved signals it does not take.
    pub fn publish_mask(&self) {
        if self.member.refused.load(SeqCst) != self.signals.blocked() {
            self.member.refused.store(self.signals.blocked(), SeqCst);
        }
    }

    /// Does the little that leaving the layer takes if no signal is pending. False if it takes a signal frame.
    pub fn prepare_to_return(&self, context: &Context) -> bool {
        self.publish_mask();
        let is_wanted = self.is_called_out() || self.memory().space.is_summoned();
        !is_wanted && self.signals.temporary_mask.get().is_none() && self.signals.reopen(context).is_ok()
    }

    /// Does what a nudge asks for. The thread has no lock and no call's pins, though its call may be unfinished.
    pub fn attend(&self) {
        self.signals.forget_nudge();
        self.memory().attend();
    }

    /// A child of `vfork` watches for its parent's end for as long as it is under the layer. Others never do.
    pub fn watch_parent(&self, watches: bool) {
        if self.is_awaited.get() {
            carrier::watch_parent(watches);
        }
    }

    /// For the thread itself, once it runs: has its system calls trapped, and its signals come on the layer's stack.
    pub fn arm(&self) -> Result<(), isize> {
        self.member.id.store(thread_id(), SeqCst);
        dispatch::arm(Image::own().addresses())?;
        let stack = AltStack::new(self.stack.room());
        // A forked child has the stack already, and the kernel refuses to set one that is in use.
        // SAFETY: the kernel reads the local, and the stack is this thread's alone.
        unsafe {
            let _ = call!(SYS_sigaltstack, &raw const stack).make();
            gateway::set_landing(Some(self.stack.room().end));
        }
        Ok(())
    }

    /// Runs `work` with the thread's registers as the program believes them to be.
    pub fn without_landing<T>(&self, work: impl FnOnce() -> T) -> T {
        // SAFETY: the stack is this thread's.
        let set = |top| unsafe { gateway::set_landing(top) };
        set(None);
        let result = work();
        set(Some(self.stack.room().end));
        result
    }

    pub fn lasting_pin(&self, pin: LastingPin) -> Range<usize> {
        self.lasting_pins.borrow()[pin as usize].clone()
    }

    /// Pins `range` in place of the last one.
    pub fn set_lasting_pin(&self, pin: LastingPin, range: Range<usize>) {
        self.memory().pin(&range, true);
        if let LastingPin::RobustList = pin {
            self.member.robust_list.store(range.start, SeqCst);
        }
        let old = std::mem::replace(&mut self.lasting_pins.borrow_mut()[pin as usize], range);
        self.memory().space.unpin(&old);
    }

    /// Pins the robust locks that it holds now, in place of those that it held. It may be killed at any time.
    pub fn pin_robust_locks(&self) {
        self.robust_locks.replace(|pins| robust::pin_locks(pins, self.member.robust_list.load(SeqCst)));
    }

    /// Those of the program, in its process.
    pub fn count_threads(&self) -> usize {
        self.group.borrow().count()
    }

    pub fn is_alone(&self) -> bool {
        self.count_threads() == 1
    }

    /// Returns whether it was the last.
    pub fn leave_group(&self) -> bool {
        self.group.borrow().leave(&self.member)
    }

    pub fn is_borrower(&self) -> bool {
        self.borrower.borrow().is_some()
    }

    /// For a thread that will not use the program's memory again.
    pub fn stop_borrowing(&self) {
        self.borrower.take();
    }

    /// Has this freed some time after the thread `id` has ended.
    pub fn free_after(&'static self, id: usize) {
        let entry = Leaving { id, state: &raw const *self as usize };
        let mut leaving = LEAVING.lock();
        if !leaving.contains(&entry) {
            leaving.push(entry);
        }
    }

    /// # Safety
    /// Its thread must have ended, have run another program, or never have begun.
    pub unsafe fn free(&self) {
        // It runs on this stack.
        self.injector.take();
        self.pins.unpin_all();
        self.robust_locks.unpin_all();
        for range in self.lasting_pins.borrow().iter() {
            self.memory().space.unpin(range);
        }
        // SAFETY: nobody uses the stack or the state, which `new` has leaked.
        unsafe {
            self.stack.unmap();
            drop(Box::from_raw((&raw const *self).cast_mut()));
        }
    }

    /// Keeps the list of leaving threads whole across a fork.
    pub fn freeze_all() -> MutexGuard<'static, Vec<Leaving>, LEAVING_THREADS> {
        LEAVING.lock()
    }

    /// Makes this the only thread of a forked child, which has `memory`.
    pub fn begin_process(&self, memory: &'static Memory) {
        self.pins.move_to(memory);
        self.robust_locks.move_to(memory);
        self.is_awaited.set(false);
        self.is_to_be_traced.set(false);
        self.fault_epoch.set(0);
        self.member.robust_list.store(0, SeqCst);
        // Dropping these would take locks in the parent's state, which other threads may have held at the fork.
        std::mem::forget(self.borrower.take());
        std::mem::forget(self.presence.replace(Presence::new(&memory.space, false)));
        std::mem::forget(self.lenders.take());
        std::mem::forget(self.group.take());
        self.group.borrow().join(&self.member);
        self.signals.begin_process();
        // Linux passes only the rseq area on to a child, and `memory` has that pinned already.
        let [.., rseq] = self.lasting_pins.take();
        self.lasting_pins.borrow_mut()[LastingPin::Rseq as usize] = rseq;
    }
}
