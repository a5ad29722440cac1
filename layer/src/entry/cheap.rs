//! Where a system call arrives from a patched site.

use std::sync::atomic::AtomicU64;

use crate::arch::gateway::Landing;
use crate::arch::symbols::hidden_names;
use crate::calls;
use crate::kernel::Call;
use crate::thread::Thread;

/// In the place of a thread's pending signals, it has the thread leave by a signal frame.
static ALWAYS: AtomicU64 = AtomicU64::new(1);

hidden_names!(serve: pagetide_serve_cheaply);

extern "C" fn serve(landing: &mut Landing) {
    let thread = Thread::current().expect("only the program's threads run its code");
    let context = &mut landing.context;
    context.mask = thread.signals.program_mask.get();
    let (number, args) = context.take_call();
    landing.is_deferred = calls::needs_frame(number);
    if !landing.is_deferred {
        calls::serve(thread, Call { number, args }, context);
    }
    let can_go_on = !landing.is_deferred && thread.prepare_to_return(context);
    landing.pending = if can_go_on { thread.signals.pending() } else { &ALWAYS };
}
