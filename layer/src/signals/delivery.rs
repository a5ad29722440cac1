//! The way out of the layer: into a handler of the program's if a signal is due, and back from one.

use std::arch::global_asm;
use std::mem::offset_of;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::actions::Action;
use super::frame::{AltStack, Context, Frame, Info, RED_ZONE, VECTORS_HEADER, vectors_len};
use super::{NUDGED, RESERVED, Signals, bit, carrier, departure};
use crate::kernel::{Answer, call, change_mask, thread_id};
use crate::memory::access::{self, FAULT};
use crate::thread::Thread;

/// Direction, trap and resume.
const FLAGS_CLEARED: usize = 0x400 | 0x100 | 0x1_0000;

// A signal that is noted after the test, and before the kernel is entered, starts the way out again.
global_asm!(
    ".globl pagetide_return, pagetide_return_begins, pagetide_return_again",
    ".hidden pagetide_return, pagetide_return_begins, pagetide_return_again",
    "pagetide_return: mov rsp, rdi",
    "pagetide_return_begins: test [rsi], rdx; jnz pagetide_return_again",
    "mov eax, 15; syscall",
    "pagetide_return_again: mov rdi, rsp; sub rsp, 16; and rsp, -16; call {leave}",
    leave = sym leave,
);

unsafe extern "C" {
    fn pagetide_return(context: &Context, pending: &AtomicU64, heeded: u64) -> !;
    safe fn pagetide_return_begins();
    safe fn pagetide_return_again();
}

/// Where a thread that a signal has found at `address` must go so as not to leave without it.
pub fn detour(address: usize) -> Option<usize> {
    let [begins, again] = [pagetide_return_begins, pagetide_return_again].map(|label| label as usize);
    (begins..again).contains(&address).then_some(again)
}

/// Goes on with the program at `context`, which lies on this stack. No frame below it is unwound.
pub extern "C" fn leave(context: &mut Context) -> ! {
    let thread = Thread::current().expect("only the program's threads leave");
    let signals = &thread.signals;
    signals.pending.fetch_and(!NUDGED, SeqCst);
    let mut temporary = signals.temporary_mask.take();
    while let Some(info) = signals.take(!(temporary.unwrap_or(signals.blocked.get()) & RESERVED)) {
        deliver(signals, context, &info, temporary.take());
    }
    thread.member.refused.store(signals.blocked(), SeqCst);
    let heeded = if thread.is_departing() {
        departure::finish(thread, context);
        0
    } else {
        pass_on_held_back(thread);
        !signals.blocked()
    };
    // SAFETY: the kernel has made the frame, or one like it, and nothing on this stack is needed any more.
    unsafe { pagetide_return(context, &signals.pending, heeded) }
}

/// The kernel does not know that this thread has blocked a reserved signal, and so may have chosen it for one that
/// was sent to the process. That goes to a thread that will take it, if there is any.
fn pass_on_held_back(thread: &Thread) {
    let signals = &thread.signals;
    let mut held_back = signals.pending.load(SeqCst) & signals.blocked();
    while let Some(info) = signals.take(held_back) {
        held_back &= !bit(info.signal);
        let others = if info.is_for_process() { thread.group().others(&thread.member) } else { Vec::new() };
        let mut willing = others.iter().filter(|other| other.refused.load(SeqCst) & bit(info.signal) == 0);
        if !willing.any(|other| carrier::send(other.id.load(SeqCst), &info).is_ok()) {
            signals.note_sent(&info);
        }
    }
}

fn deliver(signals: &Signals, context: &mut Context, info: &Info, temporary: Option<u64>) {
    // The next signal must find the mask that this one's handler runs with.
    change_mask(libc::SIG_SETMASK, !RESERVED);
    let (actions, signal) = (signals.actions(), info.signal);
    let action = actions.get(signal);
    if action.handler == libc::SIG_IGN {
        return;
    }
    if !action.is_handled() {
        return hand_to_kernel(context, info);
    }
    if enter(signals, context, info, action).is_err() {
        if signal == libc::SIGSEGV {
            signals.force_default(signal);
        }
        return signals.note(&Info::from_kernel(libc::SIGSEGV));
    }
    let own = if action.has(libc::SA_NODEFER) { 0 } else { bit(signal) };
    signals.set_mask(context, temporary.unwrap_or(signals.mask(context)) | action.mask | own);
    if action.has(libc::SA_RESETHAND) {
        let mut reset = action;
        reset.handler = libc::SIG_DFL;
        let _ = actions.swap(signal, Some(reset));
    }
}

/// Has the default action taken once the layer is left, so that a core dump shows the program's own state.
fn hand_to_kernel(context: &mut Context, info: &Info) {
    if RESERVED & bit(info.signal) != 0 {
        // The kernel would drop it if it came from the first process of a container.
        if std::process::id() == 1 && !info.is_forced() {
            return;
        }
        let _ = Action::default().swap_in(info.signal);
    }
    change_mask(libc::SIG_BLOCK, bit(info.signal));
    context.mask &= !bit(info.signal);
    // SAFETY: the kernel only reads the information.
    let _ = unsafe {
        call!(SYS_rt_tgsigqueueinfo, std::process::id(), thread_id(), info.signal, &raw const *info).make()
    };
}

/// Puts a frame on the program's stack, as the kernel would have, and makes `context` the handler's.
fn enter(signals: &Signals, context: &mut Context, info: &Info, action: Action) -> Result<(), isize> {
    let (stack, below) = (signals.stack.get(), context.rsp.wrapping_sub(RED_ZONE));
    let switches = action.has(libc::SA_ONSTACK) && !stack.range().is_empty() && !stack.is_under(below);
    // SAFETY: the context is on our stack.
    let bytes = unsafe { context.vector_bytes() };
    let vectors = if switches { stack.range().end } else { below }.wrapping_sub(bytes.len()) & !63;
    let place = (vectors.wrapping_sub(size_of::<Frame>()) & !15).wrapping_sub(8);
    if (switches || stack.is_under(context.rsp)) && !stack.range().contains(&place) {
        return Err(FAULT);
    }
    let mut frame = Frame { restorer: action.restorer, context: *context, info: *info };
    (frame.context.stack, frame.context.mask) = (stack.seen_from(0), signals.mask(context));
    frame.context.vectors = if bytes.is_empty() { 0 } else { vectors };
    // SAFETY: the program has asked for a handler on this stack.
    unsafe { access::write(vectors, bytes).and_then(|()| access::write(place, &[frame])) }?;
    if stack.disarms() {
        signals.stack.set(AltStack::default());
    }
    (context.rip, context.rsp, context.rax, context.vectors) = (action.handler, place, 0, 0);
    (context.rdi, context.rsi) = (info.signal as usize, place + offset_of!(Frame, info));
    (context.rdx, context.flags) = (place + offset_of!(Frame, context), context.flags & !FLAGS_CLEARED);
    Ok(())
}

/// What `rt_sigreturn` does.
pub fn come_back(signals: &Signals, context: &mut Context) -> Answer {
    signals.shut_out()?;
    if restore(signals, context).is_err() {
        signals.note(&Info::from_kernel(libc::SIGSEGV));
    }
    Ok(context.rax)
}

fn restore(signals: &Signals, context: &mut Context) -> Result<(), isize> {
    let mut saved: Context = access::read(context.rsp)?;
    if saved.vectors != 0 {
        let len = vectors_len(access::read(saved.vectors.wrapping_add(VECTORS_HEADER))?);
        // SAFETY: the context is on our stack.
        access::read_into(saved.vectors, unsafe { context.vector_bytes() }.get_mut(..len).ok_or(FAULT)?)?;
        saved.vectors = context.vectors;
    }
    if let Ok(stack) = signals.stack.get().replaced_by(saved.stack, saved.rsp) {
        signals.stack.set(stack);
    }
    saved.stack = context.stack;
    *context = saved;
    signals.set_mask(context, saved.mask);
    Ok(())
}
