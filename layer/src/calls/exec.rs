//! Has the next program load the layer too, whatever environment it is given.

use std::ffi::CString;

use pagetide::internals::control_block::VARIABLE;
use pagetide::internals::process::growth::{self, Seclusion};

use super::{buffers, children};
use crate::job::{Job, PRELOAD, value_of};
use crate::kernel::{Answer, Call, access, bit, call, change_mask};
use crate::memory::pins::ThreadPins;
use crate::messages;
use crate::runtime::threads;
use crate::signals::{CARRIER, carrier};
use crate::thread::Thread;

pub fn execute(thread: &Thread, mut call: Call) -> Answer {
    let arguments = if call.number == libc::SYS_execve { 1 } else { 2 };
    growth::admit_program(&thread.memory().space, true);
    buffers::pin(&thread.pins, call);
    pin_strings(&thread.pins, call.args[arguments])?;
    let entries = pin_strings(&thread.pins, call.args[arguments + 1])?;
    if let Some(extended) = extend(entries) {
        call.args[arguments + 1] = extended.0.as_ptr() as usize;
        thread.environment.replace(extended);
    }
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
    // SAFETY: the call is the program's own, with two more variables.
    let answer = unsafe { thread.signals.make(call) };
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

/// The environment with our two entries at its end, where the layer takes them away again, and the first of
/// those. `None` if the program is to be left alone.
fn extend(mut entries: Vec<usize>) -> Option<(Vec<usize>, CString)> {
    let job = Job::get();
    let value = |name: &str| {
        let is_named = |&&entry: &&usize| {
            access::read_list(entry, name.len() + 1).is_ok_and(|start| value_of(name, &start).is_some())
        };
        let start = entries.iter().rfind(is_named)? + name.len() + 1;
        access::read_list::<u8>(start, access::string_len(start).saturating_sub(1)).ok()
    };
    if value(VARIABLE).is_some() {
        return None;
    }
    // SAFETY: the kernel only reads the name. The loader would complain of a library that it cannot open.
    if let Err(refusal) = unsafe { call!(SYS_access, job.library.as_ptr(), libc::R_OK).make() } {
        messages::say_once(format_args!(
            "runs a program that is not paged, and all that it holds counts against the limit: it cannot load {}: {}; \
             set XDG_CACHE_HOME to a directory that it can read",
            job.library.to_string_lossy(),
            std::io::Error::from_raw_os_error(-refusal as i32)
        ));
        return None;
    }
    let preloads =
        [PRELOAD.as_bytes(), b"=", job.library.as_bytes(), b":", &value(PRELOAD).unwrap_or_default()];
    let preloads = CString::new(preloads.concat()).ok()?;
    entries.extend([preloads.as_ptr() as usize, job.directions_entry.as_ptr() as usize, 0]);
    Some((entries, preloads))
}
