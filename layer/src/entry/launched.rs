//! The layer as a program, which `pagetide run` starts, and a process that cannot be traced. It runs a command in its own
//! place, with an injector.
//!
//! It has the command's arguments and environment. That ends with the two variables for preloading, and with one that
//! names the command's file.

use std::ffi::{CStr, OsStr};
use std::io;
use std::os::unix::ffi::OsStrExt;

use pagetide::internals::Executable;
use pagetide::internals::control_block::{PROGRAM_VARIABLE, VARIABLE};

use super::start;
use super::surroundings::Surroundings;
use crate::arch::symbols::hidden_names;
use crate::injection::{self, Injector};
use crate::job::{Invitation, PRELOAD};
use crate::kernel::{call, error};

/// As `pagetide run` ends when it cannot start the command itself.
const FAILED: i32 = 125;
const CANNOT_RUN: i32 = 126;
const NOT_FOUND: i32 = 127;

const SHELL: &CStr = c"/bin/sh";

hidden_names!(construct: pagetide_begin_launched);

unsafe extern "C" fn construct(mut stack_pointer: usize) -> ! {
    // SAFETY: none of the layer's code has run yet.
    unsafe { start::on_own_stack(&mut stack_pointer, begin) };
    fail(FAILED, "pagetide: there is no room to start the command; raise `ulimit -v`\n")
}

unsafe extern "C" fn begin(&mut stack_pointer: &mut usize) {
    // SAFETY: the kernel has just laid the lists out.
    let surroundings = unsafe { Surroundings::at(stack_pointer) };
    let variables = [PRELOAD, VARIABLE, PROGRAM_VARIABLE].map(|name| surroundings.variable(name));
    let [Some(preload), Some(directions), Some(program)] = variables else {
        fail(FAILED, "pagetide: this file is a part of `pagetide run`; run that instead\n")
    };
    let invitation = Invitation::in_variables(directions.entry, preload.value).expect("it is a C string");
    let path = &program.entry[PROGRAM_VARIABLE.len() + 1..];
    let entries = addresses(surroundings.entries());
    let launch = |path, arguments: &[&CStr]| run(path, &addresses(arguments), &entries, &invitation);
    let arguments = surroundings.arguments();
    let mut refusal = launch(path, &arguments);
    // As `execvp` does.
    if refusal == error(libc::ENOEXEC) {
        refusal = launch(SHELL, &[&[SHELL, path], &arguments[1..]].concat());
    }
    let cause = io::Error::from_raw_os_error(-refusal as i32);
    let status = if cause.kind() == io::ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN };
    fail(status, &format!("pagetide: cannot run {:?}: {cause}\n", arguments[0]))
}

fn addresses(strings: &[&CStr]) -> Vec<usize> {
    strings.iter().map(|string| string.as_ptr() as usize).collect()
}

/// Returns why the kernel has refused.
fn run(path: &CStr, arguments: &[usize], entries: &[usize], invitation: &Invitation) -> isize {
    let execute = |entries: &[usize]| {
        let [arguments, entries] = [arguments, entries].map(|list| [list, &[0]].concat());
        // SAFETY: the kernel only reads the name and the lists.
        unsafe { call!(SYS_execve, path.as_ptr(), arguments.as_ptr(), entries.as_ptr()).make() }
    };
    let for_preloading = &entries[..entries.len() - 1];
    let own = &entries[..entries.len() - 3];
    let executable = Executable::find(OsStr::from_bytes(path.to_bytes()).as_ref());
    if executable.as_ref().is_some_and(|it| it.privilege().is_some()) {
        return execute(own).unwrap_err();
    }
    if let Some(injector) = executable.and_then(|it| Injector::start(&it, invitation, own.len())) {
        let answer = execute(own);
        injector.dismiss();
        if !injection::may_have_caused(answer) {
            return answer.unwrap_err();
        }
    }
    execute(for_preloading).unwrap_err()
}

/// It needs no thread-local storage.
fn fail(status: i32, line: &str) -> ! {
    loop {
        // SAFETY: the kernel only reads the line.
        unsafe {
            let _ = call!(SYS_write, libc::STDERR_FILENO, line.as_ptr(), line.len()).make();
            let _ = call!(SYS_exit_group, status).make();
        }
    }
}
