//! The calls by which a program confines itself, and what its seccomp filters make of the others.

#![allow(non_upper_case_globals)]

use libc::*;

use super::forward::forward;
use super::{children, identity};
use crate::arch::Info;
use crate::filter::{self, Chain, Instruction, Verdict};
use crate::kernel::{Answer, Call, access, call, end_by, error};
use crate::obstacle::Obstacle;
use crate::runtime::threads;
use crate::thread::Thread;

/// What the thread's filters answer in the place of a call whose instruction ends at `address`. `None` if they allow it.
pub fn refusal(thread: &'static Thread, chain: &Chain, call: Call, address: usize) -> Option<Answer> {
    Some(match chain.judge(call, address) {
        Verdict::Allow => return None,
        Verdict::Fail(0) => Ok(0),
        Verdict::Fail(errno) => Err(error(errno)),
        // The handler must find the registers as they were, and so comes before any other.
        Verdict::Trap(detail) => thread.signals.shut_out().map(|()| {
            thread.signals.note(&Info::from_filter(detail, address, call.number));
            call.number as usize
        }),
        Verdict::KillThread if !thread.is_alone() => children::exit(thread, call!(SYS_exit, 0)),
        Verdict::KillThread | Verdict::KillProcess => end_by(SIGSYS),
        Verdict::Refer => identity::depart(thread, Obstacle::Filter),
    })
}

/// For `seccomp`, and `PR_SET_SECCOMP`.
pub fn set_mode(thread: &Thread, call: Call) -> Answer {
    let [first, second, program, ..] = call.args;
    let (is_filter, is_strict, flags) = match call.number {
        SYS_prctl => (second == SECCOMP_MODE_FILTER as usize, second == SECCOMP_MODE_STRICT as usize, 0),
        _ => {
            let is_strict = first as u32 == SECCOMP_SET_MODE_STRICT && second as u32 == 0 && program == 0;
            (first as u32 == SECCOMP_SET_MODE_FILTER, is_strict, u64::from(second as u32))
        }
    };
    if is_strict {
        return identity::depart(thread, Obstacle::Filter);
    }
    // Libraries ask what the kernel offers with a call that has no program, or with flags that it refuses.
    match read_program(program).filter(|_| is_filter) {
        Some(program) => add_filter(thread, call, flags, program),
        None => forward(thread, call),
    }
}

/// `None` if the kernel will refuse it for its address or its length.
fn read_program(header: usize) -> Option<Vec<Instruction>> {
    let [len, address] = access::read::<[usize; 2]>(header).ok()?;
    let len = Some(usize::from(len as u16)).filter(|len| (1..=BPF_MAXINSNS as usize).contains(len))?;
    access::read_list(address, len).ok()
}

fn add_filter(thread: &Thread, call: Call, flags: u64, program: Vec<Instruction>) -> Answer {
    // Without this, a privilege that the thread may lose would be needed to end the exemption.
    // SAFETY: the call takes no pointers.
    let can_add_more = unsafe { call!(SYS_prctl, PR_GET_NO_NEW_PRIVS).make() } == Ok(1);
    let has_listener = flags & SECCOMP_FILTER_FLAG_NEW_LISTENER != 0;
    let Some(exempting) = filter::exempting_layer(&program).filter(|_| can_add_more && !has_listener) else {
        return identity::depart(thread, Obstacle::Filter);
    };
    let header = [exempting.len(), exempting.as_ptr() as usize];
    // The kernel puts the filters of all threads in one order, and ours must have the same.
    thread.group().with_members(|members| {
        // SAFETY: the call is the program's own, and the kernel only reads our copy.
        let answer = unsafe { call.with(2, &raw const header as usize).make() };
        if answer == Ok(0) {
            let chain = Chain::extend(thread.member.filters.get(), program);
            thread.member.filters.set(chain);
            if flags & SECCOMP_FILTER_FLAG_TSYNC != 0 {
                members.iter().for_each(|member| member.filters.set(chain));
            }
        }
        answer
    })
}

/// Landlock binds only the calling thread and its later children. So the thread that a pager would begin with is started
/// first, and can still make a swap file when the time comes.
pub fn restrict_files(thread: &Thread, call: Call) -> Answer {
    let space = &thread.memory().space;
    if space.is_owner() && !space.is_paging() {
        threads::keep_spare();
    }
    forward(thread, call)
}
