//! Where every signal arrives, a trapped system call among them.

use pagetide::internals::{die, fault_epoch, right_needed, serve_fault};

use crate::calls;
use crate::kernel::{self, Call, RESTART, call, change_mask};
use crate::memory::access;
use crate::runtime::image::Image;
use crate::runtime::threads::answer_echo;
use crate::signals::frame::{AltStack, Context, Info};
use crate::signals::{RESERVED, actions, bit, carrier, delivery};
use crate::thread::Thread;

pub const PR_SET_SYSCALL_USER_DISPATCH: usize = 59;
const SYS_USER_DISPATCH: i32 = 2;
/// The instruction.
const SYSCALL: [u8; 2] = [0x0f, 0x05];
const AUDIT_ARCH_X86_64: u32 = 0xc000_003e;

/// Takes over the signals of a process, and the system calls of its only thread.
pub fn install(thread: &Thread) -> Result<(), isize> {
    actions::HANDLER.get_or_init(|| on_signal as *const () as usize);
    arm(thread).and_then(|()| thread.signals.take_over())
}

/// Has this thread's system calls trapped from now on. Neither a child nor the next program inherits that.
pub fn arm(thread: &Thread) -> Result<(), isize> {
    thread.show_id();
    let (own, stack) = (Image::own().addresses(), AltStack::new(thread.stack.room()));
    // SAFETY: the calls change only how this thread is signalled, and the handler is ready.
    unsafe {
        call!(SYS_prctl, PR_SET_SYSCALL_USER_DISPATCH, 1, own.start, own.len()).make()?;
        // A forked child has the stack already, and the kernel refuses to set one that is in use.
        let _ = call!(SYS_sigaltstack, &raw const stack).make();
    }
    Ok(())
}

fn is_trap(info: &Info) -> bool {
    (info.signal, info.code) == (libc::SIGSYS, SYS_USER_DISPATCH)
}

/// Waits for the page, if the signal is a fault that page protection has raised in place of userfaultfd.
fn is_for_pager(thread: &Thread, info: &Info, context: &Context) -> bool {
    let may_have_been = || {
        let epoch = fault_epoch();
        thread.fault_epoch.replace(epoch) != epoch
    };
    let is_page_fault = info.signal == libc::SIGSEGV && info.is_fault() && info.code != libc::SI_KERNEL;
    is_page_fault && (serve_fault(info.address(), right_needed(context.error_code)) || may_have_been())
}

/// Whether a signal that was waiting has come as soon as it could, so that no instruction has raised it. Its code
/// does not tell: a crash handler sends the signal again with the information that it got.
fn was_waiting(info: &Info, context: &Context) -> bool {
    const SYS_SECCOMP: i32 = 1;
    let is_refused_call =
        (info.signal, info.code, info.address()) == (libc::SIGSYS, SYS_SECCOMP, context.rip);
    kernel::is_end_of_call(context.rip) && !is_refused_call || context.rip == on_signal as *const () as usize
}

extern "C" fn on_signal(_: i32, info: &Info, context: &mut Context) {
    let Some(thread) = Thread::current() else { return answer_echo() };
    let is_in_layer = thread.stack.has(context.rsp);
    if is_in_layer && info.signal == libc::SIGSYS {
        // Its handler is open to other signals. One that has come on top of it has shut the rest out of this
        // handler only, and not of the code that this returns to.
        change_mask(libc::SIG_BLOCK, !RESERVED);
        context.mask |= if thread.signals.has_noted_ordinary() { !RESERVED } else { 0 };
    }
    if let Some(carried) = carrier::unpack(info) {
        thread.signals.note_carried(&carried);
        if is_in_layer {
            thread
                .signals
                .was_rewound
                .set(kernel::detour(context.rip).is_some() && kernel::is_end_of_call(context.rcx));
        }
    } else if thread.is_awaited.get() && carrier::is_parents_end(info) {
        thread.memory().note_owners_end();
    } else if is_in_layer && was_waiting(info, context) {
        thread.signals.note_sent(info);
    } else if is_for_pager(thread, info, context) {
        thread.memory().require_pager();
        if is_in_layer {
            return;
        }
    } else if is_in_layer && (is_trap(info) || info.is_fault()) {
        return recover(info, context);
    } else if is_trap(info) {
        serve(thread, info, context);
    } else {
        thread.signals.note(info);
        if !is_in_layer {
            // The signal may be the end of the thread.
            thread.keep_robust_locks();
            repeat_swallowed_call(info, context);
        }
    }
    if is_in_layer { interrupt_layer(thread, info, context) } else { delivery::leave(context) }
}

/// A `SIGSYS` that another process has sent takes the place of a trap that is raised while it waits. The call has
/// then not been made. `syscall` leaves the address after it in `rcx`, and `serve` clears that.
fn repeat_swallowed_call(info: &Info, context: &mut Context) {
    let follows_call = || access::read(context.rip.wrapping_sub(SYSCALL.len())) == Ok(SYSCALL);
    if info.signal == libc::SIGSYS && context.rcx == context.rip && follows_call() {
        context.rip -= SYSCALL.len();
    }
}

fn serve(thread: &'static Thread, info: &Info, context: &mut Context) {
    let call = context.call();
    context.rcx = 0;
    thread.memory().require_pager();
    thread.keep_robust_locks();
    let is_native = info.architecture() == AUDIT_ARCH_X86_64;
    let answer =
        if is_native { calls::serve(thread, call, context) } else { Err(kernel::error(libc::ENOSYS)) };
    thread.loans.end();
    match thread.signals.correct(call, answer) {
        // The program is put back before its `syscall` instruction, to take the signal first.
        Err(RESTART) => context.rip -= SYSCALL.len(),
        Ok(value) => context.rax = value,
        Err(error) => context.rax = error as usize,
    }
}

/// The layer's own code has trapped or faulted.
fn recover(info: &Info, context: &mut Context) {
    if is_trap(info) {
        // SAFETY: we have called the vDSO, which falls back on a system call where it has no clock.
        context.rax = unsafe { Call::make(context.call()) }.unwrap_or_else(|error| error as usize);
    } else {
        let crash = || die(format_args!("the layer took signal {} at {:#x}", info.signal, context.rip));
        context.rip = access::recovery(context.rip).unwrap_or_else(crash);
    }
}

/// A signal has been noted in the middle of the layer's own code, which may hold any lock.
fn interrupt_layer(thread: &Thread, info: &Info, context: &mut Context) {
    if RESERVED & bit(info.signal) == 0 {
        context.mask |= !RESERVED;
    } else {
        thread.signals.was_disturbed.set(true);
    }
    if thread.signals.is_due() {
        context.rip = kernel::detour(context.rip).or(delivery::detour(context.rip)).unwrap_or(context.rip);
    }
}
