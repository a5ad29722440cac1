//! Has the layer enter the next program too, whatever environment that is given.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pagetide::internals::Executable;
use pagetide::internals::control_block::VARIABLE;
use pagetide::internals::process::growth::{self, Seclusion};

use super::{buffers, children, identity};
use crate::injection::{self, Injector};
use crate::job::{Job, PRELOAD, value_of};
use crate::kernel::{Answer, Call, access, bit, change_mask};
use crate::memory::pins::ThreadPins;
use crate::messages;
use crate::obstacle::{self, Obstacle};
use crate::runtime::threads;
use crate::signals::{CARRIER, carrier};
use crate::thread::Thread;

pub fn execute(thread: &Thread, call: Call) -> Answer {
    // The next program could use the filter's exemption, and its layer would not be at the addresses that have it.
    if thread.member.filters.get().is_some() {
        return identity::depart(thread, Obstacle::FilteredProgram);
    }
    let environment = if call.number == libc::SYS_execve { 2 } else { 3 };
    growth::admit_program(&thread.memory().space, true);
    buffers::pin(&thread.pins, call);
    pin_strings(&thread.pins, call.args[environment - 1])?;
    let entries = pin_strings(&thread.pins, call.args[environment])?;
    let executable = path_of(call).and_then(|path| Executable::find(&path));
    // A program that has the variable is the command of another `pagetide run`, and joins that job.
    let is_privileged = executable.as_ref().is_some_and(|it| it.privilege().is_some());
    if is_privileged || variable(&entries, VARIABLE).is_some() || !can_load_layer() {
        return replace_program(thread, call);
    }
    let job = Job::get();
    let wanted = executable.filter(|_| job.directions.may_trace);
    if let Some(injector) = wanted.and_then(|it| Injector::start(&it, &job.invitation, entries.len())) {
        thread.injector.replace(Some(injector));
        let answer = replace_program(thread, call);
        thread.injector.take().expect("it has just been put there").dismiss();
        if !injection::may_have_caused(answer) {
            return answer;
        }
    }
    if obstacle::is_traced() {
        return identity::depart(thread, Obstacle::Tracer);
    }
    let Some(extended) = add_variables(entries) else { return replace_program(thread, call) };
    let call = call.with(environment, extended.0.as_ptr() as usize);
    thread.environment.replace(extended);
    replace_program(thread, call)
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
    // SAFETY: the call is the program's own, with at most two more variables.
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
    // Only opening it shows what Landlock allows. The next program may have the free descriptor that this one lacks.
    let refusal = File::open(OsStr::from_bytes(library.to_bytes())).err();
    let Some(refusal) = refusal.filter(|it| it.raw_os_error() != Some(libc::EMFILE)) else { return true };
    messages::say_once(format_args!(
        "runs a program that is not paged, and all that it holds counts against the limit: it cannot load {}: {refusal}; \
         set XDG_CACHE_HOME to a directory that it can read",
        library.to_string_lossy(),
    ));
    false
}

/// The environment with our two entries at its end, where the layer takes them away again, and the first of those.
fn add_variables(mut entries: Vec<usize>) -> Option<(Vec<usize>, CString)> {
    let invitation = &Job::get().invitation;
    let others = variable(&entries, PRELOAD).unwrap_or_default();
    let preloads = [PRELOAD.as_bytes(), b"=", invitation.library.as_bytes(), b":", &others];
    let preloads = CString::new(preloads.concat()).ok()?;
    entries.extend([preloads.as_ptr() as usize, invitation.directions_entry.as_ptr() as usize, 0]);
    Some((entries, preloads))
}
