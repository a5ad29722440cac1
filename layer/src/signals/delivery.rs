//! Into a handler of the program's, and back from one.

use super::reserved::RESERVED;
use super::state::Signals;
use crate::arch::{AltStack, Context, Frame, Info, RED_ZONE};
use crate::kernel::{Action, Answer, bit, call, change_mask, thread_id};

/// Changes `context` so that the program takes each signal that is due.
pub fn deliver_due(signals: &Signals, context: &mut Context) {
    let mut temporary = signals.temporary_mask.take();
    while let Some(info) = signals.take(!(temporary.unwrap_or(signals.blocked()) & RESERVED)) {
        deliver(signals, context, &info, temporary.take());
    }
}

fn deliver(signals: &Signals, context: &mut Context, info: &Info, temporary: Option<u64>) {
    // The next signal must find the mask that this one's handler runs with.
    change_mask(libc::SIG_SETMASK, !RESERVED);
    let actions = signals.actions();
    let signal = info.signal;
    signals.settle_forced(signal);
    let action = actions.get(signal);
    if action.handler == libc::SIG_IGN {
        return;
    }
    if !action.is_handled() {
        return hand_to_kernel(context, info);
    }
    if enter(signals, context, info, action).is_none() {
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

/// Puts a frame on the program's stack, as the kernel would have, and makes `context` the handler's. `None` if the
/// stack has no room.
fn enter(signals: &Signals, context: &mut Context, info: &Info, action: Action) -> Option<()> {
    let stack = signals.stack.get();
    let below = context.stack_pointer().wrapping_sub(RED_ZONE);
    let switches = action.has(libc::SA_ONSTACK) && !stack.range().is_empty() && !stack.is_under(below);
    let top = if switches { stack.range().end } else { below };

    let mut frame = Frame { restorer: action.restorer, context: *context, info: *info };
    frame.context.stack = stack.seen_from(0);
    frame.context.mask = signals.mask(context);
    // SAFETY: the context is on our stack.
    let address = unsafe { frame.address_below(top) };
    if (switches || stack.is_under(context.stack_pointer())) && !stack.range().contains(&address) {
        return None;
    }
    // SAFETY: the context is on our stack, and the program has asked for a handler on the other.
    unsafe { frame.push(top, action.handler, context) }?;
    if stack.disarms() {
        signals.stack.set(AltStack::default());
    }
    Some(())
}

/// What `rt_sigreturn` does.
pub fn come_back(signals: &Signals, context: &mut Context) -> Answer {
    signals.shut_out()?;
    // SAFETY: the context is on our stack.
    match unsafe { Frame::pop(context) } {
        Some(saved) => restore(signals, context, saved),
        None => signals.note(&Info::from_kernel(libc::SIGSEGV)),
    }
    Ok(context.return_value())
}

fn restore(signals: &Signals, context: &mut Context, mut saved: Context) {
    if let Ok(stack) = signals.stack.get().replaced_by(saved.stack, saved.stack_pointer()) {
        signals.stack.set(stack);
    }
    // The kernel is to keep our signal stack.
    saved.stack = context.stack;
    *context = saved;
    signals.set_mask(context, saved.mask);
}
