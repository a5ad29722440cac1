//! Gets the layer's messages to the job's standard error, by way of the supervisor.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};

use pagetide::internals::control_block::Notices;

use crate::job::Job;
use crate::kernel::call;
use crate::runtime::stack::Stack;

fn notices() -> Option<&'static Notices> {
    Job::joined().filter(|job| job.estrangement.is_none()).map(|job| &job.control_block.notices)
}

/// The program's standard error, for one of our own threads, which do not have its descriptors.
fn borrow_standard_error() -> io::Result<File> {
    // SAFETY: the calls take no pointers, and each makes a descriptor for us.
    let copy = unsafe {
        call!(SYS_pidfd_open, std::process::id()).make().and_then(|process| {
            let process = File::from_raw_fd(process as i32);
            let copy = call!(SYS_pidfd_getfd, process.as_raw_fd(), libc::STDERR_FILENO).make()?;
            Ok(File::from_raw_fd(copy as i32))
        })
    };
    // Containers refuse that. This way does not reach a socket, or a file of another user's.
    copy.or_else(|_| File::options().append(true).open("/proc/self/fd/2"))
}

fn print_directly(line: &str) {
    if Stack::current().is_helpers() {
        let _ = borrow_standard_error().and_then(|mut file| file.write_all(line.as_bytes()));
    } else {
        // SAFETY: the kernel only reads the line.
        let _ = unsafe { call!(SYS_write, libc::STDERR_FILENO, line.as_ptr(), line.len()).make() };
    }
}

/// Returns once the line has been printed, since the process may be about to end. It allocates nothing unless
/// there is no supervisor.
pub fn print(line: &str) {
    if !notices().is_some_and(|notices| notices.deliver(line)) {
        print_directly(line);
    }
}

fn program_name() -> String {
    // Our own threads have names of their own.
    let mut name = std::fs::read("/proc/self/comm").unwrap_or_else(|_| {
        let mut name = vec![0; 16];
        // SAFETY: the kernel writes at most 16 bytes.
        let _ = unsafe { call!(SYS_prctl, libc::PR_GET_NAME, name.as_mut_ptr()).make() };
        name
    });
    name.retain(|&byte| byte != 0);
    String::from_utf8_lossy(&name).trim_end().replace('\n', " ")
}

/// The program's name and the process's id.
pub fn process_name() -> String {
    format!("{} ({})", program_name(), std::process::id())
}

/// Says something that follows this process's name, unless that has been said of a process of the same name.
pub fn say_once(predicate: impl Display) {
    let predicate = predicate.to_string();
    if Job::get().control_block.notices.is_new((program_name(), &predicate)) {
        let line = format!("pagetide: {} {predicate}\n", process_name());
        if !notices().is_some_and(|notices| notices.post(&line)) {
            print_directly(&line);
        }
    }
}

pub fn say_not_paged(reason: impl Display) {
    say_once(format_args!("is not paged, and all that it holds counts against the limit: {reason}"));
}
