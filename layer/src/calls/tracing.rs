//! `ptrace`.
//!
//! LeakSanitizer starts a tracer in the program's own memory, stops every thread, and reads the heap. The tracer needs
//! the pager and the layer's locks for that. So our own threads are not to be had, and one of the program's is first held
//! where it has no lock. The tracer sees the registers that the program has there.

use libc::*;

use super::forward::forward;
use super::identity;
use crate::arch::Registers;
use crate::job::Job;
use crate::kernel::{Answer, Call, access, error};
use crate::obstacle::{self, Obstacle};
use crate::runtime::threads;
use crate::signals::carrier;
use crate::thread::Thread;

pub fn trace(thread: &Thread, call: Call) -> Answer {
    let [request, target, kind, data, ..] = call.args;
    let target = target as u32 as usize;
    let lender = || thread.lender(target);
    match request as u32 {
        // Departing would read all of the parent's memory back. A stop before the `exec` would never end, with the
        // parent waiting in `vfork`, so the tracer loses nothing if it gets the child only then.
        PTRACE_TRACEME
            if thread.is_awaited.get() && Job::get().directions.may_trace && !obstacle::is_traced() =>
        {
            if thread.is_to_be_traced.replace(true) {
                Err(error(EPERM))
            } else {
                Ok(0)
            }
        }
        PTRACE_TRACEME => identity::depart(thread, Obstacle::Tracer),
        PTRACE_ATTACH | PTRACE_SEIZE if threads::has_id(target) => Err(error(EPERM)),
        // A parent that waits in `vfork` has no lock, and would not answer.
        PTRACE_ATTACH if !thread.is_awaited.get() => match lender() {
            Some(member) => member.hold.during(
                || carrier::nudge_in(thread.memory().space.owner(), target),
                || forward(thread, call),
            ),
            None => forward(thread, call),
        },
        request @ (PTRACE_GETREGS | PTRACE_GETREGSET) => {
            let answer = forward(thread, call)?;
            // SAFETY: the kernel has just read its registers, so it is stopped.
            let Some(context) = lender().and_then(|member| unsafe { member.hold.context() }) else {
                return Ok(answer);
            };
            let [address, len] =
                if request == PTRACE_GETREGS { [data, size_of::<Registers>()] } else { access::read(data)? };
            if (request == PTRACE_GETREGS || kind == NT_PRSTATUS as usize) && len == size_of::<Registers>() {
                let registers = access::read::<Registers>(address)?.with_those_of(&context);
                // SAFETY: the kernel has just written there.
                unsafe { access::write(address, &[registers]) }?;
            }
            Ok(answer)
        }
        _ => forward(thread, call),
    }
}
