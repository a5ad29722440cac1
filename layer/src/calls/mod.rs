//! What the layer does with each system call.

mod arrival;
mod batches;
mod buffers;
mod children;
mod confinement;
mod exec;
mod forward;
mod identity;
mod listings;
mod mapping;
mod nudges;
mod opaque;
mod other_memory;
mod signalling;
mod stream;
mod timeouts;
mod tmpfs;
mod tracing;
mod transfer;

use libc::*;

use self::forward::forward;
use crate::arch::syscall::numbers::{SYS_io_pgetevents, SYS_uprobe, SYS_uretprobe};
use crate::arch::{Context, gateway, patch};
use crate::kernel::{Answer, Call, Moment, RESTART, dispatch, error};
use crate::obstacle::Obstacle;
use crate::patches;
use crate::signals::delivery;
use crate::thread::Thread;

/// Calls from this number on were added after ours were read against the kernel's source. One of them might use
/// any memory, at any time, or change the mappings. So it is refused, as it would be by the kernels that we know.
const FIRST_UNKNOWN: i64 = 472;

/// Whether the call uses all of the thread's registers, and so has to come with a signal frame.
#[allow(non_upper_case_globals)]
pub fn needs_frame(number: i64) -> bool {
    matches!(
        number,
        SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork | SYS_execve | SYS_execveat | SYS_rt_sigreturn
    )
}

/// Makes the program's call, or does what it would have done. `context` is just past the call, in the program or in a
/// slot, and becomes where the program goes on.
///
/// The way from here to the kernel is inlined for the common calls. A kernel that guards against speculation leaves the
/// processor unable to predict a return, so each frame around a call costs tens of nanoseconds.
#[inline(always)]
pub fn serve(thread: &'static Thread, call: Call, context: &mut Context) {
    let site = |context: &Context| {
        patches::locate(context.instruction_pointer()).map_or(context.site(), |place| place.site)
    };
    thread.memory().require_pager();
    thread.pin_robust_locks();
    let filters = thread.member.filters.get();
    let refusal =
        filters.and_then(|chain| confinement::refusal(thread, chain, call, site(context) + patch::NEXT));
    let answer = match refusal {
        Some(answer) => answer,
        None => {
            let _change = mapping::announce(call);
            nudges::outlast(
                thread,
                listings::shorten(call),
                #[inline(always)]
                |call, began| attempt(thread, call, began, context),
            )
        }
    };
    tmpfs::note(call);
    if call.number == SYS_close {
        patches::note_closed(call.args[0] as u32 as usize);
    }
    thread.pins.unpin_all();
    match thread.signals.correct(call, answer) {
        // The program takes the signal first, and then makes the call again.
        Err(RESTART) => context.set_instruction_pointer(site(context)),
        Ok(value) => context.set_return_value(value),
        Err(error) => context.set_return_value(error as usize),
    }
}

#[allow(non_upper_case_globals)]
#[inline(always)]
fn attempt(thread: &'static Thread, call: Call, began: Moment, context: &mut Context) -> Answer {
    match call.number {
        SYS_mmap => mapping::map(thread, call),
        SYS_munmap => mapping::unmap(thread, call),
        SYS_mremap => mapping::remap(thread, call),
        SYS_remap_file_pages => mapping::change_shared(thread, call),
        SYS_brk => mapping::set_break(thread, call),
        SYS_mprotect | SYS_pkey_mprotect => mapping::protect(thread, call),
        SYS_madvise => mapping::advise(thread, call),
        SYS_process_madvise => mapping::advise_process(thread, call),
        SYS_mlock | SYS_mlock2 | SYS_munlock | SYS_mlockall | SYS_munlockall => mapping::lock(thread, call),
        SYS_shmat => mapping::attach(thread, call),
        SYS_mseal | SYS_io_submit | SYS_ioctl | SYS_setsockopt => mapping::keep_for_kernel(thread, call),
        SYS_setrlimit if call.args[0] as u32 == RLIMIT_DATA => mapping::restrict(thread, call),
        SYS_prlimit64 if call.args[1] as u32 == RLIMIT_DATA && call.args[2] != 0 => {
            mapping::restrict(thread, call)
        }
        // The pager's threads could not read what a key protects. Programs take this for a processor without keys.
        SYS_pkey_alloc => Err(error(ENOSPC)),

        SYS_rt_sigaction => signalling::set_action(thread, call),
        SYS_rt_sigprocmask => signalling::set_mask(thread, call, context),
        SYS_tkill | SYS_tgkill | SYS_rt_tgsigqueueinfo | SYS_rt_sigqueueinfo => {
            signalling::send(thread, call)
        }
        SYS_rt_sigtimedwait => signalling::wait(thread, call),
        SYS_sigaltstack => signalling::set_stack(thread, call, context),
        SYS_rt_sigreturn => delivery::come_back(&thread.signals, context),
        SYS_rt_sigsuspend | SYS_ppoll | SYS_pselect6 | SYS_epoll_pwait | SYS_epoll_pwait2
        | SYS_io_pgetevents => signalling::wait_with_mask(thread, call),

        SYS_clone | SYS_clone3 | SYS_fork | SYS_vfork => children::clone(thread, call, context),
        SYS_set_tid_address | SYS_set_robust_list | SYS_rseq => children::register(thread, call),
        SYS_exit => children::exit(thread, call),
        SYS_exit_group => children::exit_group(thread, call),
        SYS_execve | SYS_execveat => exec::execute(thread, call),

        SYS_setuid | SYS_setgid | SYS_setreuid | SYS_setregid | SYS_setresuid | SYS_setresgid
        | SYS_setgroups => identity::change(thread, call),
        SYS_unshare | SYS_setns => identity::change_namespace(thread, call),
        SYS_prctl => control(thread, call),
        SYS_seccomp => confinement::set_mode(thread, call),
        SYS_landlock_restrict_self => confinement::restrict_files(thread, call),
        SYS_ptrace => tracing::trace(thread, call),
        number if gateway::is_shown_by(number, call.args[0]) => {
            thread.without_landing(|| forward(thread, call))
        }
        // These work only at the address that a tracer has put them at.
        SYS_uretprobe | SYS_uprobe => identity::depart(thread, Obstacle::Tracer),
        SYS_io_uring_setup => identity::set_up_ring(thread, call),

        SYS_open | SYS_openat | SYS_openat2 => other_memory::open(thread, call),
        SYS_lseek => other_memory::seek(thread, call),
        SYS_process_vm_readv | SYS_process_vm_writev => other_memory::copy(thread, call),
        SYS_sendmmsg => batches::send(thread, call, began),
        SYS_recvmmsg => batches::receive(thread, call, began),
        SYS_mincore => listings::list_residence(thread, call),

        FIRST_UNKNOWN.. => Err(error(ENOSYS)),
        _ => match tmpfs::Write::of(thread, call) {
            Some(write) => write.charge(thread, |call| pass_on(thread, call, began)),
            None => pass_on(thread, call, began),
        },
    }
}

#[inline(always)]
fn pass_on(thread: &Thread, call: Call, began: Moment) -> Answer {
    match transfer::serve(thread, call, began) {
        Some(answer) => answer,
        None => forward::inline(thread, call),
    }
}

fn control(thread: &Thread, call: Call) -> Answer {
    match call.args[0] as i32 {
        // A page that KSM merges can lose its write protection.
        PR_SET_MEMORY_MERGE => Ok(0),
        PR_SET_SECCOMP => confinement::set_mode(thread, call),
        PR_SET_MDWE => mapping::restrict(thread, call),
        _ => dispatch::answer_for_program(call.args).unwrap_or_else(|| forward(thread, call)),
    }
}
