//! Where every signal arrives, a trapped system call among them.

use std::sync::atomic::Ordering::SeqCst;

use pagetide::internals::die;
use pagetide::internals::process::access;

use crate::arch::gateway::{self, Passage};
use crate::arch::{self, Context, Info};
use crate::kernel::dispatch::is_trap;
use crate::kernel::{Call, bit, change_mask, error};
use crate::runtime::threads::answer_echo;
use crate::signals::{CARRIER, RESERVED, actions, carrier};
use crate::thread::{Thread, resume};
use crate::{calls, patches};

/// Takes over the signals of a process, and the system calls of its only thread.
pub fn install(thread: &Thread) -> Result<(), isize> {
    actions::HANDLER.get_or_init(|| on_signal as *const () as usize);
    thread.arm()?;
    thread.signals.take_over()
}

extern "C" fn on_signal(_: i32, info: &Info, context: &mut Context) {
    let Some(thread) = Thread::current() else { return answer_echo() };
    // SAFETY: the kernel has just made the context.
    let passage = unsafe { gateway::settle(context) };
    if thread.stack.has(context.stack_pointer()) {
        return on_signal_in_layer(thread, info, context);
    }
    // This handler may go on to wait for a lock, which a nudge must be able to end.
    if info.signal == CARRIER {
        change_mask(libc::SIG_UNBLOCK, bit(CARRIER));
    }
    let is_for_patch = patches::serve_fault(info, context.instruction_pointer(), &thread.patch_epoch);
    if let Some(place) = patches::locate(context.instruction_pointer()) {
        context.set_instruction_pointer(place.address);
        // A thread that steps itself through its code would never get past the slot's first instruction.
        if info.signal == libc::SIGTRAP {
            patches::expose(&(place.site..place.site + 1));
        }
    }
    match (passage, info.is_refused_instruction()) {
        (Passage::Refused | Passage::Framed { is_deferred: true }, true) => {
            // The gateway's signal has shut the others out, and a call must be as open to them as the program is.
            match thread.signals.open_to_program(context) {
                Ok(()) => serve(thread, context),
                Err(_) => context.rewind_call(),
            }
        }
        (Passage::Framed { .. }, true) => {}
        (Passage::Entering | Passage::Refused | Passage::Framed { is_deferred: true }, _) => {
            context.rewind_call();
            on_signal_in_program(thread, info, context);
        }
        _ if is_for_patch => {}
        _ => on_signal_in_program(thread, info, context),
    }
    resume(context)
}

/// The program's code was running, so the thread holds none of the layer's locks.
fn on_signal_in_program(thread: &'static Thread, info: &Info, context: &mut Context) {
    if let Some(carried) = carrier::unpack(info) {
        thread.signals.note_carried(&carried);
    } else if is_parents_end(thread, info) {
        thread.memory().note_owners_end();
    } else if is_for_pager(thread, info, context) {
        thread.memory().require_pager();
    } else if is_trap(info) {
        serve_trap(thread, info, context);
    } else {
        thread.signals.note(info);
        // The signal may be the end of the thread.
        thread.pin_robust_locks();
        // A `SIGSYS` that another process has sent takes the place of a trap that is raised while it waits. The call
        // has then not been made.
        if info.signal == libc::SIGSYS && context.has_swallowed_call() {
            context.rewind_call();
        }
    }
}

/// The layer's own code was running, and may hold any lock. So a signal for the program is only noted, and is
/// delivered when the thread resumes.
fn on_signal_in_layer(thread: &Thread, info: &Info, context: &mut Context) {
    if info.signal == libc::SIGSYS {
        // Its handler is open to other signals. One that has come on top of it has shut the rest out of this
        // handler only, and not of the code that this returns to.
        change_mask(libc::SIG_BLOCK, !RESERVED);
        if thread.signals.has_noted_ordinary() {
            context.mask |= !RESERVED;
        }
    }
    let is_sent = || was_waiting(info, context) || info.code <= 0;
    let slipped_in = || Some(*info).filter(|info| thread.signals.has_slipped_in(info) && is_sent());
    if let Some(carried) = carrier::unpack(info).or_else(slipped_in) {
        thread.signals.note_carried(&carried);
        // A second carrier finds the thread on its detour already.
        if context.has_rewound_call() {
            thread.signals.was_rewound.set(true);
        }
        // The call goes on after a nudge, and what its mask keeps out must not come in between.
        if thread.signals.waits_with_mask.get() {
            thread.signals.is_shut.set(true);
            context.mask |= !RESERVED;
        }
    } else if is_parents_end(thread, info) {
        thread.memory().note_owners_end();
    } else if was_waiting(info, context) {
        thread.signals.note_sent(info);
    } else if info.refused_key().is_some() && patches::serve_fault(info, 0, &thread.patch_epoch) {
        return;
    } else if is_for_pager(thread, info, context) {
        return thread.memory().require_pager();
    } else if is_trap(info) {
        return serve_vdso(context);
    } else if info.is_fault() {
        return recover(info, context);
    } else {
        thread.signals.note(info);
    }
    interrupt_layer(thread, info, context);
}

fn is_parents_end(thread: &Thread, info: &Info) -> bool {
    thread.is_awaited.get() && carrier::is_parents_end(info)
}

/// Waits for the page or the credit, if the signal is a fault that a gate or paging by protection has raised.
fn is_for_pager(thread: &Thread, info: &Info, context: &Context) -> bool {
    let is_page_fault = info.signal == libc::SIGSEGV && info.is_fault() && info.code != libc::SI_KERNEL;
    if !is_page_fault {
        return false;
    }
    // The threads of a killed owner may have died with the table of VMAs locked.
    thread.memory().require_pager();
    let id = || thread.member.id.load(SeqCst) as u32;
    access::serve_fault(
        &thread.memory().space,
        info.address(),
        context.prot_needed(),
        id,
        &thread.presence(),
        &thread.fault_epoch,
    )
}

/// Whether a signal that was waiting has come as soon as it could, so that no instruction has raised it. Its code
/// does not tell: a crash handler sends the signal again with the information that it got.
fn was_waiting(info: &Info, context: &Context) -> bool {
    let address = context.instruction_pointer();
    let is_refused_call = info.is_from_filter() && info.address() == address;
    arch::syscall::is_end_of_call(address) && !is_refused_call || address == on_signal as *const () as usize
}

fn serve_trap(thread: &'static Thread, info: &Info, context: &mut Context) {
    let (number, _) = context.take_call();
    if !info.is_native_call() {
        return context.set_return_value(error(libc::ENOSYS) as usize);
    }
    // A borrower could be killed halfway, and leave its parent a lock and half a patch.
    if !calls::needs_frame(number) && !thread.is_borrower() {
        patches::note_trap(context.site(), |pages| thread.memory().space.is_pinned(pages));
    }
    serve(thread, context);
}

fn serve(thread: &'static Thread, context: &mut Context) {
    let (number, args) = context.take_call();
    calls::serve(thread, Call { number, args }, context);
}

/// The layer has called the vDSO, which falls back on a system call where it has no clock.
fn serve_vdso(context: &mut Context) {
    let (number, args) = context.take_call();
    // SAFETY: the call is the layer's own.
    let answer = unsafe { Call { number, args }.make() };
    context.set_return_value(answer.unwrap_or_else(|error| error as usize));
}

/// The layer's own code has faulted, which only an access to the program's memory may.
fn recover(info: &Info, context: &mut Context) {
    let address = context.instruction_pointer();
    match arch::access::recovery(address) {
        Some(recovery) => context.set_instruction_pointer(recovery),
        None => die(format_args!("the layer took signal {} at {address:#x}", info.signal)),
    }
}

/// Keeps the layer from sleeping in a call, or from resuming, without the signal that has just been noted.
fn interrupt_layer(thread: &Thread, info: &Info, context: &mut Context) {
    if RESERVED & bit(info.signal) == 0 {
        // There is room to note only one such signal.
        context.mask |= !RESERVED;
    } else {
        thread.signals.was_disturbed.set(true);
    }
    let address = context.instruction_pointer();
    if thread.signals.is_due()
        && let Some(detour) = arch::syscall::detour(address).or(arch::sigreturn::detour(address))
    {
        context.set_instruction_pointer(detour);
    }
}
