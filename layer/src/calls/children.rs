//! The beginning and the end of threads and processes.

use std::sync::atomic::Ordering::SeqCst;

use bytemuck::{Pod, Zeroable};
use libc::{CLONE_CHILD_CLEARTID, CLONE_CHILD_SETTID, CLONE_FILES, CLONE_THREAD, CLONE_VFORK, CLONE_VM};
use pagetide::internals::die;
use pagetide::internals::process::growth::{self, Pause};
use pagetide::internals::process::vfork;

use super::forward::forward;
use crate::arch::patch::RSEQ_SIGNATURE;
use crate::arch::syscall::CloneArgs;
use crate::arch::{self, AltStack, Context, Frame};
use crate::kernel::{Answer, Call, access, call, error, thread_id};
use crate::memory::{Memory, robust};
use crate::patches;
use crate::runtime::{addresses, heap, threads};
use crate::thread::{LastingPin, Thread, resume};

const CLONE_CLEAR_SIGHAND: u64 = 1 << 32;
/// The size of a thread's id.
const ID: usize = size_of::<libc::pid_t>();
/// `clone3` takes an id for each level of namespaces, of which there are at most 32.
const CHOSEN_IDS: usize = 32 * ID;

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
            let args = CloneArgs::from_array(call.args);
            request.flags = u64::from(args.flags as u32);
            request.stack = args.stack;
            request.parent_id = args.parent_id;
            request.child_id = args.child_id;
        }
        Ok((request, call))
    }

    fn has(&self, flag: i32) -> bool {
        self.flags & flag as u64 != 0
    }

    /// The call, for a child whose stack ends at `top`. With none, it goes on where we are.
    fn on_stack(&mut self, call: Call, top: Option<usize>) -> Call {
        if call.number == libc::SYS_clone {
            let args = CloneArgs { stack: top.unwrap_or(0), ..CloneArgs::from_array(call.args) };
            return Call { args: args.to_array(), ..call };
        }
        // The kernel uses only the sum of the two, but wants both or neither.
        self.stack_size = if top.is_some() { arch::stack::ALIGNMENT } else { 0 };
        self.stack = top.unwrap_or(0) - self.stack_size;
        call.with(0, &raw const *self as usize)
    }

    /// Does for the child what the kernel has done for its own record of it.
    fn prepare(&self, child: &Thread, context: &mut Context) {
        if self.stack != 0 {
            context.set_stack_pointer(self.stack.wrapping_add(self.stack_size));
        }
        if self.has(CLONE_CHILD_CLEARTID) {
            child.set_lasting_pin(LastingPin::Id, self.child_id..self.child_id.saturating_add(ID));
        }
    }
}

pub fn clone(thread: &'static Thread, call: Call, context: &mut Context) -> Answer {
    let (request, call) = Request::of(call)?;
    thread.signals.shut_out()?;
    for id in [request.pidfd, request.child_id, request.parent_id] {
        thread.pins.pin(id, ID, true);
    }
    thread.pins.pin(request.chosen_ids, CHOSEN_IDS, false);
    if request.has(CLONE_THREAD | CLONE_FILES) {
        patches::note_sharing();
    }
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
    /// The id of the thread that has made it.
    parent: usize,
}

fn start_of(thread: &Thread) -> *mut Start {
    (thread.stack.room().end - size_of::<Start>()) as _
}

/// The child begins on a stack of the layer's, and leaves the layer as if it had made the call.
fn share(thread: &Thread, request: Request, call: Call, context: &Context) -> Answer {
    if request.has(CLONE_THREAD) {
        growth::admit_thread(&thread.memory().space);
    } else {
        growth::admit_program(&thread.memory().space, false);
    }
    let child = thread.child(request.flags)?;
    child.is_awaited.set(request.has(CLONE_VFORK) && !request.has(CLONE_THREAD));
    if request.has(CLONE_CHILD_SETTID) {
        // The child itself stores its id, perhaps after our call has returned.
        child.pins.pin(request.child_id, ID, true);
    }
    // SAFETY: our context is on our stack, and the child's stack is new.
    let copy = unsafe { Frame::copy_context(context, start_of(child) as usize) };
    copy.set_return_value(0);
    copy.stack = AltStack::new(child.stack.room());
    request.prepare(child, copy);
    let top = &raw const *copy as usize - arch::stack::ALIGNMENT;
    let mut changed = request;
    // As for a fork. A child of `vfork` would keep the others waiting, and so looks at its parent's filters itself.
    let group = thread.group();
    let frozen_filters = (!request.has(CLONE_THREAD | CLONE_VFORK)).then(|| group.freeze());
    if frozen_filters.is_some() {
        child.member.filters.copy(&thread.member.filters);
    }
    // SAFETY: the call is the program's own, but for the stack, which is the child's alone once it has begun.
    let answer = unsafe {
        start_of(child).write(Start {
            context: copy,
            flags: request.flags,
            parent: thread.member.id.load(SeqCst),
        });
        changed.on_stack(call, Some(top)).spawn(begin)
    };
    drop(frozen_filters);
    match answer {
        // A thread has its state freed when it exits.
        Ok(_) if request.has(CLONE_THREAD) => {}
        // A process may be killed, or run another program, without our seeing it.
        Ok(id) if !request.has(CLONE_VFORK) => child.free_after(id),
        _ => {
            child.leave_group();
            // SAFETY: the child has never begun, or is one of `vfork` and is done with our memory.
            unsafe { child.free() };
        }
    }
    answer
}

unsafe extern "C" fn begin() -> ! {
    let thread = Thread::current().expect("its parent has made its state");
    // SAFETY: `share` has put it there.
    let Start { context, flags, parent } = unsafe { start_of(thread).read() };
    if thread.is_awaited.get()
        && let Some(parent) = thread.lender(parent)
    {
        thread.member.filters.copy(&parent.filters);
    }
    restore_handlers(thread, flags);
    trap_anew(thread);
    thread.watch_parent(true);
    resume(context)
}

fn restore_handlers(child: &Thread, flags: u64) {
    if flags & CLONE_CLEAR_SIGHAND != 0 {
        child.signals.actions().clear();
    }
}

fn trap_anew(child: &Thread) {
    if let Err(error) = child.arm() {
        let cause = std::io::Error::from_raw_os_error(-error as i32);
        die(format_args!(
            "cannot trap the system calls of a new thread: {cause}; allow prctl in its sandbox"
        ));
    }
}

fn fork(thread: &'static Thread, request: Request, call: Call, context: &mut Context) -> Answer {
    // This holds the mmap lock, which comes before all those of `fork_under_locks`.
    let prepared = thread.memory().prepare_fork(request.has(CLONE_FILES))?;
    let mut changed = request;
    let answer = fork_under_locks(thread, changed.on_stack(call, None));
    if answer == Ok(0) {
        // Other processes may nudge it as soon as it has its memory.
        restore_handlers(thread, request.flags);
        let memory = Memory::of_child(prepared, thread.lasting_pin(LastingPin::Rseq));
        thread.begin_process(memory);
        request.prepare(thread, context);
        trap_anew(thread);
        thread.stack.trim();
    } else {
        prepared.into_parent(answer.unwrap_or(0) as u32);
    }
    answer
}

/// Forks while no other thread is in the middle of changing what the child inherits of the layer's state.
fn fork_under_locks(thread: &Thread, call: Call) -> Answer {
    let _frozen_code = patches::freeze();
    // Another thread may be giving all a seccomp filter, which the child must have in the layer if it has it in the kernel.
    let group = thread.group();
    let _frozen_filters = group.freeze();
    let actions = thread.signals.actions();
    let _frozen_actions = actions.freeze();
    let mut leaving = Thread::freeze_all();
    let own_threads = threads::freeze();
    let frozen_addresses = addresses::freeze();
    let frozen_heap = heap::freeze();
    // SAFETY: the call is the program's own, and the child finds all that it uses of ours in one piece.
    let answer = unsafe { call.make() };
    // The child needs these two to free the stacks of the threads that it does not have.
    drop(frozen_heap);
    drop(frozen_addresses);
    if answer == Ok(0) {
        own_threads.forget_all();
        leaving.clear();
        patches::begin_process();
    }
    answer
}

/// For a call that tells the kernel of memory to use until the thread has ended.
pub fn register(thread: &Thread, call: Call) -> Answer {
    let [address, len, flags, ..] = call.args;
    let (pin, len) = match call.number {
        libc::SYS_set_tid_address => (LastingPin::Id, ID),
        libc::SYS_set_robust_list => (LastingPin::RobustList, len),
        // The only flag unregisters the area.
        _ => (LastingPin::Rseq, if flags as u32 == 0 { len as u32 as usize } else { 0 }),
    };
    // Patches keep away only from the usual one.
    if call.number == libc::SYS_rseq && call.args[3] as u32 != RSEQ_SIGNATURE {
        patches::stop();
    }
    let answer = forward(thread, call)?;
    thread.set_lasting_pin(pin, address..address.saturating_add(len));
    Ok(answer)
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
    thread.presence().end();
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
        robust::pin_locks(&thread.pins, other.robust_list.load(SeqCst));
    }
    vfork::provide_for_borrowers(&thread.memory().space)
}
