//! The calls that set handlers, masks and signal stacks, or send signals or wait for them.

use std::sync::atomic::Ordering::SeqCst;

use super::forward::forward;
use crate::arch::{Context, Info};
use crate::kernel::{Answer, Call, access, bit, call, error};
use crate::signals::{CARRIER, carrier};
use crate::thread::Thread;

fn check_size(size: usize) -> Result<(), isize> {
    if size == size_of::<u64>() { Ok(()) } else { Err(error(libc::EINVAL)) }
}

/// Writes the old value, if the program has asked for it.
fn tell<T: bytemuck::Pod>(address: usize, old: T) -> Answer {
    // SAFETY: the program has named the place.
    if address == 0 { Ok(0) } else { unsafe { access::write(address, &[old]) }.map(|()| 0) }
}

pub fn set_action(thread: &Thread, Call { args: [signal, new, old, size, ..], .. }: Call) -> Answer {
    check_size(size)?;
    let new = access::read_optional(new)?;
    if new.is_some() {
        thread.signals.shut_out()?;
    }
    tell(old, thread.signals.actions().swap(signal as i32, new)?)
}

pub fn set_mask(
    thread: &Thread,
    Call { args: [how, new, old, size, ..], .. }: Call,
    context: &mut Context,
) -> Answer {
    check_size(size)?;
    let before = thread.signals.mask(context);
    if let Some(set) = access::read_optional::<u64>(new)? {
        let after = match how as i32 {
            libc::SIG_BLOCK => before | set,
            libc::SIG_UNBLOCK => before & !set,
            libc::SIG_SETMASK => set,
            _ => return Err(error(libc::EINVAL)),
        };
        thread.signals.change_mask_now(context, after)?;
    }
    tell(old, before)
}

/// Sends the signals that we raise ourselves in a way that cannot lose them.
pub fn send(thread: &Thread, call: Call) -> Answer {
    let process = std::process::id() as usize;
    let own_id = thread.member.id.load(SeqCst);
    let [first, second, third, fourth, ..] = call.args;
    let (group, target, signal, info) = match call.number {
        libc::SYS_tkill => (process, first, second, None),
        libc::SYS_tgkill => (first, second, third, None),
        libc::SYS_rt_tgsigqueueinfo => (first, second, third, Some(fourth)),
        _ => (first, own_id, second, Some(third)),
    };
    let target = target as u32 as usize;
    let signal = signal as i32;
    if group as u32 as usize != process || ![libc::SIGSEGV, libc::SIGBUS, libc::SIGSYS].contains(&signal) {
        return forward(thread, call);
    }
    // SAFETY: the call takes no pointers.
    let made_up = || unsafe { call!(SYS_getuid).make() }.map(|user| Info::from_this_process(signal, user));
    let mut sent: Info = info.map_or_else(made_up, access::read)?;
    sent.signal = signal;
    // Any other thread would take it for a fault of its own.
    if call.number == libc::SYS_rt_sigqueueinfo && sent.code > 0 && own_id == process {
        thread.signals.note_sent(&sent);
        return Ok(0);
    }
    let is_allowed = info.is_none() || sent.code < 0 && sent.code != libc::SI_TKILL;
    let is_other =
        || thread.group().others(&thread.member).iter().any(|other| other.id.load(SeqCst) == target);
    if is_allowed && is_other() && carrier::send(target, &sent).is_ok() {
        Ok(0)
    } else {
        forward(thread, call)
    }
}

/// The set at `address`, and the same without the carrier, which no wait may block or take.
fn read_set(address: usize) -> Option<(u64, u64)> {
    access::read_optional::<u64>(address).ok().flatten().map(|set| (set, set & !bit(CARRIER)))
}

pub fn wait(thread: &Thread, call: Call) -> Answer {
    let Some((_, wanted)) = read_set(call.args[0]) else { return forward(thread, call) };
    thread.member.refused.store(thread.signals.blocked() & !wanted, SeqCst);
    forward(thread, call.with(0, &raw const wanted as usize))
}

pub fn set_stack(thread: &Thread, Call { args: [new, old, ..], .. }: Call, context: &Context) -> Answer {
    let before = thread.signals.stack.get();
    if let Some(new) = access::read_optional(new)? {
        thread.signals.stack.set(before.replaced_by(new, context.stack_pointer()).map_err(error)?);
    }
    tell(old, before.seen_from(context.stack_pointer()))
}

/// A handler that ends such a wait runs with the wait's mask.
pub fn wait_with_mask(thread: &Thread, call: Call) -> Answer {
    let (index, is_indirect) = match call.number {
        libc::SYS_rt_sigsuspend => (0, false),
        libc::SYS_ppoll => (3, false),
        libc::SYS_epoll_pwait | libc::SYS_epoll_pwait2 => (4, false),
        _ => (5, true),
    };
    // The last two calls take the address of the set's address and size.
    let pair = match is_indirect {
        true => access::read_optional::<[usize; 2]>(call.args[index]).ok().flatten(),
        false => Some([call.args[index], 0]),
    };
    let Some(([_, size], (mask, passed))) = pair.and_then(|pair| Some((pair, read_set(pair[0])?))) else {
        return forward(thread, call);
    };
    let pair = [&raw const passed as usize, size];
    thread.signals.waits_with_mask.set(true);
    let answer =
        forward(thread, call.with(index, if is_indirect { pair.as_ptr() as usize } else { pair[0] }));
    thread.signals.waits_with_mask.set(false);
    thread.signals.temporary_mask.set((answer == Err(error(libc::EINTR))).then_some(mask));
    answer
}
