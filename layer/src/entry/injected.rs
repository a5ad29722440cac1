//! The usual way in: the stub has mapped the layer, and the program has yet to run an instruction.

use std::sync::atomic::AtomicU64;

use super::surroundings::Surroundings;
use super::{preloaded, start};
use crate::arch::boot::Manifest;
use crate::arch::symbols::hidden_names;
use crate::arch::{AltStack, Context, sigreturn};
use crate::injection::{self, vdso};
use crate::job::Job;
use crate::kernel::change_mask;
use crate::runtime::image::Image;
use crate::runtime::stack::Stack;
use crate::signals::RESERVED;
use crate::thread::resume;

hidden_names!(construct: pagetide_begin_injected);

unsafe extern "C" fn construct(mut manifest: *const Manifest) -> ! {
    // SAFETY: none of the layer's code has run yet, and the stub has passed the manifest.
    unsafe {
        start::on_own_stack(&mut manifest, begin);
        leave_alone(&*manifest)
    }
}

/// The program as it would have begun, with the signal mask that it has inherited.
fn first_context(manifest: &Manifest) -> Context {
    let mut context = Context::at_start(manifest.entry, manifest.stack_pointer);
    context.mask = change_mask(libc::SIG_BLOCK, 0);
    context.stack = AltStack::default().seen_from(0);
    context
}

fn leave_alone(manifest: &Manifest) -> ! {
    // SAFETY: nothing on this stack is needed any more.
    unsafe { sigreturn::resume_unless(&mut first_context(manifest), &AtomicU64::new(0), 0, resume) }
}

/// Returns if the program has to run without the layer.
unsafe extern "C" fn begin(&mut manifest: &mut *const Manifest) {
    // SAFETY: no loader is there, the injector has left the manifest, and the stack above that is the kernel's work.
    let (invitation, manifest, surroundings) = unsafe {
        Image::construct_own_but(preloaded::CONSTRUCTOR as usize);
        (injection::invitation_after(manifest), &*manifest, Surroundings::at((*manifest).stack_pointer))
    };
    vdso::remove_stub();
    let job = Job::join(invitation);
    let program = surroundings.program();
    drop(surroundings);
    let mut context = first_context(manifest);
    injection::reap(manifest.injector);
    if job.is_some_and(|job| start::enter(job, program)) {
        context.mask &= !RESERVED;
        context.stack = AltStack::new(Stack::current().room());
        resume(&mut context)
    }
}
