//! The beginning and the end of threads and processes.

use std::sync::atomic::Ordering::SeqCst;

use bytemuck::{Pod, Zeroable};
use libc::{CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID, CLONE_FILES, CLONE_THREAD, CLONE_VFORK, CLONE_VM};
use pagetide::internals::die;

use super::forward;
use crate::kernel::{Answer, Call, call, error, thread_id};
use crate::memory::{Pause, access, robust};
use crate::runtime::{addresses, heap, threads};
use crate::signals::frame::{AltStack, Context};
use crate::signals::{CLONE_CLEAR_SIGHAND, delivery};
use crate::thread::{Fixture, Thread};
use crate::trap;

/// `struct clone_args`, with room to grow.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Request {
    flags: u64,
    pidfd: usize,
    child_id: usize,
    parent_id: usize,
    exit_signal: usize,
    stack: usize,
    stack_size: usize,
    tls: usize,
    chosen_ids: usize,
    rest: [usize; 23],
}

impl Request {
    /// The request, and the call as a `clone` or a `clone3`.
    fn of(call: Call) -> Result<(Self, Call), isize> {
        let mut request = Self::default();
        let call = match call.number {
            libc::SYS_fork => call!(SYS_clone, libc::SIGCHLD),
            libc::SYS_vfork => call!(SYS_clone, CLONE_VM | CLONE_VFORK | libc::SIGCHLD),
            _ => call,
        };
        if call.number == libc::SYS_clone3 {
            let room =
                bytemuck::bytes_of_mut(&mut request).get_mut(..call.args[1]).ok_or(error(libc::E2BIG))?;
            access::read_into(call.args[0], room)?;
            if (request.stack == 0) != (request.stack_size == 0) {
                return Err(error(libc::EINVAL));
            }
        } else {
            [_, request.stack, request.parent_id, request.child_id, ..] = call.args;
            request.flags = u64::from(call.args[0] as u32);
        }
        Ok((request, call))
    }

    fn has(&self, flag: i32) -> bool {
        self.flags & flag as u64 != 0
    }

    /// The call, for a child whose stack ends at `top`. With none, it goes on where we are.
    fn on_stack(&mut self, call: Call, top: Option<usize>) -> Call {
        if call.number == libc::SYS_clone {
            return call.with(1, top.unwrap_or(0));
        }
        (self.stack, self.stack_size) = top.map_or((0, 0), |top| (top - 16, 16));
        call.with(0, &raw const *self as usize)
    }

    /// Does for the child what the kernel has done for its own record of it.
    fn prepare(&self, child: &Thread, context: &mut Context) {
        if self.stack != 0 {
            context.rsp = self.stack.wrapping_add(self.stack_size);
        }
        if self.has(CLONE_CHILD_CLEARTID) {
            child.set_fixture(Fixture::Id, self.child_id..self.child_id.saturating_add(4));
        }
    }
}

pub fn clone(thread: &'static Thread, call: Call, context: &mut Context) -> Answer {
    let (request, call) = Request::of(call)?;
    thread.signals.shut_out()?;
    [request.pidfd, request.child_id, request.parent_id]
        .into_iter()
        .for_each(|id| thread.loans.lend(id, 4, true));
    thread.loans.lend(request.chosen_ids, 128, false);
    if request.has(CLONE_VM) {
        share(thread, request, call, context)
    } else {
        fork(thread, request, call, context)
    }
}

/// What a child that shares our memory finds at the top of its stack.
#[repr(C)]
struct Start {
    context: &'static mut Context,
    flags: u64,
}

fn start_of(thread: &Thread) -> *mut Start {
    (thread.stack.room().end - size_of::<Start>()) as _
}

/// The child begins on a stack of the layer's, and leaves the layer as if it had made the call.
fn share(thread: &Thread, request: Request, call: Call, context: &Context) -> Answer {
    let child = thread.child(request.flags)?;
    child.is_awaited.set(request.has(CLONE_VFORK) && !request.has(CLONE_THREAD));
    // The child itself stores its id, perhaps after our call has returned.
    child.loans.lend(request.child_id, if request.has(CLONE_CHILD_SETTID) { 4 } else { 0 }, true);
    // SAFETY: the child's stack is new, and is the child's alone once it has begun.
    unsafe {
        let copy = context.copy_below(start_of(child) as usize);
        (copy.rax, copy.stack) = (0, AltStack::new(child.stack.room()));
        request.prepare(child, copy);
        let top = &raw const *copy as usize - 16;
        start_of(child).write(Start { context: copy, flags: request.flags });
        let mut changed = request;
        let answer = changed.on_stack(call, Some(top)).spawn(begin);
        match answer {
            Ok(_) if request.has(CLONE_THREAD) => {}
            Ok(id) if !request.has(CLONE_VFORK) => child.free_after(id),
            _ => {
                child.leave_group();
                child.free();
            }
        }
        answer
    }
}

unsafe extern "C" fn begin() -> ! {
    let thread = Thread::current().expect("its parent has made its state");
    // SAFETY: `share` has put it there.
    let Start { context, flags } = unsafe { start_of(thread).read() };
    trap_anew(thread, flags);
    thread.watch_parent(true);
    delivery::leave(context)
}

fn trap_anew(child: &Thread, flags: u64) {
    if flags & CLONE_CLEAR_SIGHAND != 0 {
        child.signals.actions().clear();
    }
    if let Err(error) = trap::arm(child) {
        let cause = std::io::Error::from_raw_os_error(-error as i32);
        die(format_args!(
            "cannot trap the system calls of a new thread: {cause}; allow prctl in its sandbox"
        ));
    }
}

fn fork(thread: &'static Thread, request: Request, call: Call, context: &mut Context) -> Answer {
    let (mut changed, actions) = (request, thread.signals.actions());
    let snapshot = thread.memory().lock().snapshot(request.has(CLONE_FILES))?;
    let answer = {
        // The locks are taken in the order in which any other thread takes them.
        let _actions = actions.freeze();
        let mut leaving = Thread::freeze_all();
        let own = threads::freeze();
        let frozen_addresses = addresses::freeze();
        let frozen_heap = heap::freeze();
        // SAFETY: the call is the program's own, and the child finds all that it uses of ours in one piece.
        let answer = unsafe { changed.on_stack(call, None).make() };
        drop(frozen_heap);
        drop(frozen_addresses);
        if answer == Ok(0) {
            own.forget_all();
            leaving.clear();
        }
        answer
    };
    if answer == Ok(0) {
        thread.begin_process(snapshot.into_child(thread.fixture(Fixture::Rseq)));
        request.prepare(thread, context);
        trap_anew(thread, request.flags);
    } else {
        snapshot.into_parent(answer.unwrap_or(0) as u32);
    }
    answer
}

pub fn set_fixture(thread: &Thread, call: Call) -> Answer {
    let [address, len, flags, ..] = call.args;
    let (fixture, len) = match call.number {
        libc::SYS_set_tid_address => (Fixture::Id, 4),
        libc::SYS_set_robust_list => (Fixture::RobustList, len),
        _ => (Fixture::Rseq, if flags as u32 == 0 { len as u32 as usize } else { 0 }),
    };
    forward(thread, call).inspect(|_| thread.set_fixture(fixture, address..address.saturating_add(len)))
}

pub fn exit(thread: &'static Thread, call: Call) -> Answer {
    thread.signals.shut_out()?;
    if !thread.is_awaited.get() {
        thread.free_after(thread_id());
    }
    if thread.leave_group() {
        // Our own threads would keep the process alive.
        return exit_group(thread, call);
    }
    thread.stop_borrowing();
    // SAFETY: the call is the program's own.
    unsafe { call.make() }
}

pub fn exit_group(thread: &Thread, call: Call) -> Answer {
    let _pause = prepare_to_end(thread);
    thread.stop_borrowing();
    // SAFETY: the call is the program's own.
    unsafe { Call { number: libc::SYS_exit_group, ..call }.make() }
}

/// For a call that ends the process's other threads, and its pager. The result must last until that has failed.
pub fn prepare_to_end(thread: &Thread) -> Option<Pause> {
    for other in thread.group().others(&thread.member) {
        robust::lend_locks(&thread.loans, other.robust_list.load(SeqCst));
    }
    thread.memory().provide_for_borrowers()
}
