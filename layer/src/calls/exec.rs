//! Has the layer enter the next program too, whatever environment that is given.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access as access_of};
use pagetide::internals::Executable;
use pagetide::internals::control_block::{PROGRAM_VARIABLE, VARIABLE};
use pagetide::internals::process::growth::{self, Seclusion};

use super::{buffers, children, identity};
use crate::arch::boot;
use crate::injection::{self, Injector};
use crate::job::{Job, PRELOAD, value_of};
use crate::kernel::{Answer, Call, RESTART, access, bit, call, change_mask};
use crate::memory::pins::ThreadPins;
use crate::messages;
use crate::obstacle::{self, Obstacle};
use crate::runtime::threads;
use crate::signals::{CARRIER, carrier};
use crate::thread::Thread;

/// A signal that comes while the program is looked at, or an injector starts, has the call begin again. One that keeps
/// coming must not do so for ever, so after this many the program is left to its loader.
const MOST_INTERRUPTIONS: u32 = 8;

pub fn execute(thread: &Thread, call: Call) -> Answer {
    // The injector of a thread that has lost the race would stay a child of the winner's program.
    let group = thread.group_in_place();
    let _turn = group.execs.lock();
    let interruptions = thread.interrupted_execs.take();
    let answer = attempt(thread, call, interruptions >= MOST_INTERRUPTIONS);
    if answer == Err(RESTART) {
        thread.interrupted_execs.set(interruptions.saturating_add(1));
    }
    answer
}

fn attempt(thread: &Thread, call: Call, is_hurried: bool) -> Answer {
    // The next program could use the filter's exemption, and its layer would not be at the addresses that have it.
    if thread.member.filters.get().is_some() {
        get_tracer(thread)?;
        return identity::depart(thread, Obstacle::FilteredProgram);
    }
    let environment = if call.number == libc::SYS_execve { 2 } else { 3 };
    growth::admit_program(&thread.memory().space, true);
    buffers::pin(&thread.pins, call);
    pin_strings(&thread.pins, call.args[environment - 1])?;
    let entries = pin_strings(&thread.pins, call.args[environment])?;
    let path = path_of(call).filter(|_| !is_hurried || thread.is_to_be_traced.get());
    let executable = path.as_deref().and_then(Executable::find);
    if thread.is_to_be_traced.get() && executable.is_some() {
        messages::say_not_paged(Obstacle::Tracer);
        get_tracer(thread)?;
        let _ = replace_program(thread, call);
        return identity::depart(thread, Obstacle::Tracer);
    }
    // A program that has the variable is the command of another `pagetide run`, and joins that job.
    let is_privileged = executable.as_ref().is_some_and(|it| it.privilege().is_some());
    if is_privileged || variable(&entries, VARIABLE).is_some() || !can_load_layer() {
        return replace_program(thread, call);
    }
    let job = Job::get();
    let wanted = executable.as_ref().filter(|_| job.directions.may_trace);
    let start = |executable| Injector::start(executable, &job.invitation, entries.len());
    if let Some(injector) = wanted.and_then(start) {
        thread.injector.replace(Some(injector));
        let answer = replace_program(thread, call);
        thread.injector.take().expect("it has just been put there").dismiss();
        if !injection::may_have_caused(answer) {
            return answer;
        }
    }
    if executable.is_some() && obstacle::is_traced() {
        return identity::depart(thread, Obstacle::Tracer);
    }
    let launched = path.filter(|_| call.number == libc::SYS_execve && wanted.is_some_and(needs_launcher));
    let call = if launched.is_some() { call.with(0, job.invitation.library.as_ptr() as usize) } else { call };
    let extended = add_variables(entries, launched.as_deref());
    let call = call.with(environment, extended.0.as_ptr() as usize);
    thread.environment.replace(extended);
    replace_program(thread, call)
}

/// Makes the `PTRACE_TRACEME` that has been put off, if any. The thread must raise no signal of ours afterwards.
fn get_tracer(thread: &Thread) -> Result<(), isize> {
    if thread.is_to_be_traced.take() {
        // SAFETY: the request takes no pointers.
        unsafe { call!(SYS_ptrace, libc::PTRACE_TRACEME).make() }?;
    }
    Ok(())
}

/// A process that has changed its user cannot be traced until it has run a program. A static one has no loader to preload
/// the layer either, so the layer's own file is run first. That can no longer fail back to the caller.
fn needs_launcher(executable: &Executable) -> bool {
    // SAFETY: the call takes no pointers.
    let is_dumpable = unsafe { call!(SYS_prctl, libc::PR_GET_DUMPABLE).make() } == Ok(1);
    let can_run = |path: &OsStr| access_of(path, AccessFlags::X_OK).is_ok();
    let library = OsStr::from_bytes(Job::get().invitation.library.to_bytes());
    !is_dumpable
        && boot::is_static(&executable.head)
        && can_run(executable.path.as_os_str())
        && can_run(library)
}

/// The file that the call names.
fn path_of(call: Call) -> Option<PathBuf> {
    let (directory, name) = match call.number {
        libc::SYS_execve => (libc::AT_FDCWD, call.args[0]),
        _ => (call.args[0] as i32, call.args[1]),
    };
    let name = access::read_string(name)?;
    let name = Path::new(OsStr::from_bytes(&name));
    let descriptor = || PathBuf::from(format!("/proc/thread-self/fd/{directory}"));
    Some(match directory {
        libc::AT_FDCWD => name.into(),
        _ if name.as_os_str().is_empty() => descriptor(),
        _ => descriptor().join(name),
    })
}

fn replace_program(thread: &Thread, call: Call) -> Answer {
    let _pause = children::prepare_to_end(thread);
    let _seclusion = Seclusion::new(&thread.memory().space);
    carrier::take_pending();
    // Nothing can fault from here on, so the kernel can have the reserved signals as the program sees them.
    if thread.is_alone() {
        thread.signals.actions().hand_back_ignored();
    }
    change_mask(libc::SIG_BLOCK, thread.signals.blocked() & bit(CARRIER));
    // The kernel refuses new threads meanwhile, which a pager that is starting would take for the end.
    let no_new_threads = if thread.memory().space.is_owner() { Some(threads::freeze()) } else { None };
    thread.watch_parent(false);
    // SAFETY: the call is the program's own, with at most our variables and our file.
    let answer = unsafe { thread.signals.make_with_true_mask(call) };
    thread.watch_parent(true);
    // A fork takes the lock of the actions before this one.
    drop(no_new_threads);
    thread.signals.take_over().and(answer)
}

/// Pins a list of strings that ends with a null pointer, and returns their addresses.
fn pin_strings(pins: &ThreadPins, list: usize) -> Result<Vec<usize>, isize> {
    let mut strings = Vec::new();
    while list != 0
        && let string @ 1.. = access::read::<usize>(list + 8 * strings.len())?
    {
        strings.push(string);
    }
    pins.pin(list, 8 * (strings.len() + 1), false);
    // Neighbours are pinned as one, since a shell may pass a hundred thousand.
    let mut ranges: Vec<_> =
        strings.iter().map(|&start| (start, start + access::string_len(start))).collect();
    ranges.sort_unstable();
    for run in ranges.chunk_by(|before, after| after.0 < before.1 + crate::arch::PAGE) {
        pins.pin(run[0].0, run[run.len() - 1].1 - run[0].0, false);
    }
    Ok(strings)
}

/// The value of the last of the environment's `entries` for `name`.
fn variable(entries: &[usize], name: &str) -> Option<Vec<u8>> {
    let is_named = |&&entry: &&usize| {
        access::read::<u8>(entry) == Ok(name.as_bytes()[0])
            && access::read_list(entry, name.len() + 1).is_ok_and(|start| value_of(name, &start).is_some())
    };
    access::read_string(entries.iter().rfind(is_named)? + name.len() + 1)
}

/// Says so if not. A loader would complain of a library that it cannot open.
fn can_load_layer() -> bool {
    let library = &Job::get().invitation.library;
    let path = OsStr::from_bytes(library.to_bytes());
    // The one leaves out the capabilities that the `exec` will take, and only the other shows what Landlock allows. The
    // next program may have the free descriptor that this one lacks.
    let refusal =
        access_of(path, AccessFlags::R_OK).map_err(Into::into).and_then(|()| File::open(path)).err();
    let Some(refusal) = refusal.filter(|it| it.raw_os_error() != Some(libc::EMFILE)) else { return true };
    messages::say_once(format_args!(
        "runs a program that is not paged, and all that it holds counts against the limit: it cannot load {}: {refusal}; \
         set XDG_CACHE_HOME to a directory that it can read",
        library.to_string_lossy(),
    ));
    false
}

/// The environment with our entries at its end, where the layer takes them away again, and those entries.
fn add_variables(mut entries: Vec<usize>, launched: Option<&Path>) -> (Vec<usize>, Vec<CString>) {
    let invitation = &Job::get().invitation;
    let entry = |name: &str, value: &[u8]| {
        CString::new([name.as_bytes(), b"=", value].concat()).expect("its parts are C strings")
    };
    let others = variable(&entries, PRELOAD).unwrap_or_default();
    let preloads = entry(PRELOAD, &[invitation.library.as_bytes(), b":", &others].concat());
    let mut added = vec![preloads, invitation.directions_entry.clone()];
    added.extend(launched.map(|path| entry(PROGRAM_VARIABLE, path.as_os_str().as_bytes())));
    entries.extend(added.iter().map(|entry| entry.as_ptr() as usize).chain([0]));
    (entries, added)
}
