//! The way out of the layer, back to the program or into a handler of the program's.

use std::sync::atomic::Ordering::SeqCst;

use super::departure;
use super::state::Thread;
use crate::arch::{Context, sigreturn};
use crate::kernel::bit;
use crate::patches;
use crate::signals::{carrier, delivery};

/// Goes on with the program at `context`, which lies on this stack. No frame below it is unwound.
///
/// A signal that is noted meanwhile has this begin again.
pub extern "C" fn resume(context: &mut Context) -> ! {
    let thread = Thread::current().expect("only the program's threads resume");
    let signals = &thread.signals;
    // It may have been about to go on in a slot, which the program must not see.
    if let Some(place) = patches::locate(context.instruction_pointer()) {
        context.set_instruction_pointer(place.address);
    }
    // Another process may have asked for something while its nudge could not come, as during a fork or an `exec`.
    thread.attend();
    thread.member.hold.submit(context);
    delivery::deliver_due(signals, context);
    thread.publish_mask();
    signals.program_mask.set(context.mask);
    signals.is_shut.set(false);
    let heeded = if thread.is_departing() {
        departure::finish(thread, context);
        0
    } else {
        pass_on_blocked(thread);
        if let Some(continuation) = patches::bypass(context.instruction_pointer()) {
            context.set_instruction_pointer(continuation);
        }
        !signals.blocked()
    };
    // SAFETY: the kernel has made the frame, or one like it, and nothing on this stack is needed any more.
    unsafe { sigreturn::resume_unless(context, signals.pending(), heeded, resume) }
}

/// The kernel does not know that this thread has blocked a reserved signal, and so may have chosen it for one that
/// was sent to the process. That goes to a thread that will take it, if there is any.
fn pass_on_blocked(thread: &Thread) {
    let signals = &thread.signals;
    let mut blocked = signals.pending().load(SeqCst) & signals.blocked();
    while let Some(info) = signals.take(blocked) {
        blocked &= !bit(info.signal);
        let others = if info.is_for_process() { thread.group().others(&thread.member) } else { Vec::new() };
        let mut willing = others.iter().filter(|other| other.refused.load(SeqCst) & bit(info.signal) == 0);
        if !willing.any(|other| carrier::send(other.id.load(SeqCst), &info).is_ok()) {
            signals.note_sent(&info);
        }
    }
}
