//! What the layer keeps for each of the program's threads.

use std::cell::{Cell, RefCell};
use std::ffi::CString;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard};

use pagetide::internals::lock;

use crate::group::{Group, Member};
use crate::kernel::{call, has_ended, thread_id};
use crate::memory::loans::Loans;
use crate::memory::{Borrower, Memory, Pause, robust};
use crate::runtime::stack::Stack;
use crate::signals::{Signals, carrier};

/// Threads that have been seen to leave, or whose leaving would not be seen, by id and address.
static LEAVING: Mutex<Vec<(usize, usize)>> = Mutex::new(Vec::new());

/// What the kernel uses of a thread's memory at any time, until the thread has ended.
#[derive(Clone, Copy)]
pub enum Fixture {
    Id,
    RobustList,
    Rseq,
}

/// Only its own thread uses it, and whoever frees it afterwards.
pub struct Thread {
    pub stack: &'static Stack,
    pub signals: Signals,
    /// What the call under way has lent to the kernel.
    pub loans: Loans,
    /// The environment of an `execve`. One that succeeds after `vfork` leaves it for the parent to free.
    pub environment: RefCell<(Vec<usize>, CString)>,
    /// The pager's, when one of the thread's faults was last found not to be the pager's.
    pub fault_epoch: Cell<u64>,
    pub member: Arc<Member>,
    /// Its parent waits in `vfork`, and frees this afterwards.
    pub is_awaited: Cell<bool>,
    /// Its call is the one for which the process is leaving the layer.
    pub has_asked_to_depart: Cell<bool>,
    /// Keeps the memory that it borrows out of the pager's hands, once it has left the layer.
    pub pause: RefCell<Option<Pause>>,
    /// Set while it runs in the memory of another process, as after `vfork`.
    borrower: RefCell<Option<Borrower>>,
    fixtures: RefCell<[Range<usize>; 3]>,
    /// The robust locks that it had when it last entered the layer.
    robust_locks: Loans,
    group: RefCell<Arc<Group>>,
}

impl Thread {
    fn settle(
        stack: &'static Stack,
        memory: &'static Memory,
        signals: Signals,
        group: Arc<Group>,
    ) -> &'static Self {
        let member = Arc::default();
        group.join(&member);
        let thread = Box::leak(Box::new(Self {
            stack,
            signals,
            loans: Loans::new(memory),
            environment: RefCell::default(),
            fault_epoch: Cell::default(),
            member,
            is_awaited: Cell::default(),
            has_asked_to_depart: Cell::default(),
            pause: RefCell::default(),
            borrower: RefCell::default(),
            fixtures: RefCell::default(),
            robust_locks: Loans::new(memory),
            group: group.into(),
        }));
        stack.user.set(&raw const *thread as usize);
        thread
    }

    pub fn first(memory: &'static Memory, stack: &'static Stack) -> &'static Self {
        let thread = Self::settle(stack, memory, Signals::default(), Arc::default());
        // The loader has registered it before we came.
        let (mut head, mut len) = (0usize, 0usize);
        // SAFETY: the kernel writes the locals.
        let _ = unsafe { call!(SYS_get_robust_list, 0, &raw mut head, &raw mut len).make() };
        thread.member.robust_list.store(head, SeqCst);
        thread
    }

    /// The state for a child that shares our memory, and is made with these flags of `clone`.
    pub fn child(&self, flags: u64) -> Result<&'static Self, isize> {
        let ended: Vec<_> = lock(&LEAVING).extract_if(.., |&mut (id, _)| has_ended(id)).collect();
        // SAFETY: their threads have ended.
        ended.into_iter().for_each(|(_, thread)| unsafe { (*(thread as *const Self)).free() });
        let is_thread = flags & libc::CLONE_THREAD as u64 != 0;
        let group = if is_thread { self.group() } else { Arc::default() };
        let stack = Stack::map()?;
        let child = Self::settle(stack, self.memory(), self.signals.for_child(flags), group);
        if !is_thread || self.borrower.borrow().is_some() {
            child.borrower.replace(Some(self.memory().borrow()));
        }
        Ok(child)
    }

    /// `None` on one of the layer's own threads.
    pub fn current() -> Option<&'static Self> {
        // SAFETY: the address is that of a thread's state, which outlives the thread.
        unsafe { (Stack::current().user.get() as *const Self).as_ref() }
    }

    pub fn memory(&self) -> &'static Memory {
        self.loans.memory()
    }

    pub fn group(&self) -> Arc<Group> {
        self.group.borrow().clone()
    }

    pub fn is_departing(&self) -> bool {
        self.group.borrow().is_departing.load(SeqCst)
    }

    /// A child of `vfork` does so for as long as it is under the layer.
    pub fn watch_parent(&self, watches: bool) {
        if self.is_awaited.get() {
            carrier::watch_parent(watches);
        }
    }

    /// For the thread itself, once it runs.
    pub fn show_id(&self) {
        self.member.id.store(thread_id(), SeqCst);
    }

    pub fn fixture(&self, fixture: Fixture) -> Range<usize> {
        self.fixtures.borrow()[fixture as usize].clone()
    }

    /// Keeps `range` in RAM in place of the last one.
    pub fn set_fixture(&self, fixture: Fixture, range: Range<usize>) {
        self.memory().hold(&range, true);
        if let Fixture::RobustList = fixture {
            self.member.robust_list.store(range.start, SeqCst);
        }
        let old = std::mem::replace(&mut self.fixtures.borrow_mut()[fixture as usize], range);
        self.memory().release(&old);
    }

    /// Keeps the robust locks that it has now in RAM, in place of those that it had. It may be killed at any time.
    pub fn keep_robust_locks(&self) {
        self.robust_locks.replace(|loans| robust::lend_locks(loans, self.member.robust_list.load(SeqCst)));
    }

    pub fn is_alone(&self) -> bool {
        self.group.borrow().count() == 1
    }

    /// Returns whether it was the last.
    pub fn leave_group(&self) -> bool {
        self.group.borrow().leave(&self.member)
    }

    /// For a thread that will not use the program's memory again.
    pub fn stop_borrowing(&self) {
        self.borrower.take();
    }

    /// Has this freed some time after the thread `id` has ended.
    pub fn free_after(&'static self, id: usize) {
        let (mut leaving, address) = (lock(&LEAVING), &raw const *self as usize);
        if !leaving.contains(&(id, address)) {
            leaving.push((id, address));
        }
    }

    /// # Safety
    /// Its thread must have ended, have run another program, or never have begun.
    pub unsafe fn free(&self) {
        self.loans.end();
        self.robust_locks.end();
        self.fixtures.borrow().iter().for_each(|range| self.memory().release(range));
        // SAFETY: nobody uses the stack or the state, which `settle` has leaked.
        unsafe {
            self.stack.unmap();
            drop(Box::from_raw((&raw const *self).cast_mut()));
        }
    }

    /// Keeps the list of leaving threads whole across a fork.
    pub fn freeze_all() -> MutexGuard<'static, Vec<(usize, usize)>> {
        lock(&LEAVING)
    }

    /// Makes this the only thread of a forked child, which has `memory`. Linux passes one fixture on, which that holds.
    pub fn begin_process(&self, memory: &'static Memory) {
        self.loans.move_to(memory);
        self.robust_locks.move_to(memory);
        self.is_awaited.set(false);
        self.member.robust_list.store(0, SeqCst);
        // Both lead to the parent's state, whose locks other threads may have had.
        std::mem::forget(self.borrower.take());
        std::mem::forget(self.group.take());
        self.group.borrow().join(&self.member);
        self.signals.begin_process();
        let [.., rseq] = self.fixtures.take();
        self.fixtures.borrow_mut()[Fixture::Rseq as usize] = rseq;
    }
}
