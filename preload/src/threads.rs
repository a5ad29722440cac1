//! Keeps the pager's threads from getting in the way of the program's.

use std::ffi::c_void;
use std::sync::LazyLock;
use std::time::Duration;

use pagetide::internals::spawn;

use crate::objects::Object;
use crate::settings;

const POLL: Duration = Duration::from_millis(20);

static THIS_LIBRARY: LazyLock<Option<Object>> =
    LazyLock::new(|| Object::around((&raw const THIS_LIBRARY).cast()));

pagetide::__stand_in! { next;
    // This takes the dynamic linker's lock. A library that allocates as it is loaded holds that lock
    // while it waits for the pager's threads to start. They never end, so they need no destructors.
    fn __cxa_thread_atexit_impl(destructor: usize, value: *mut c_void, object: *mut c_void) -> i32 {
        let is_ours = THIS_LIBRARY.as_ref().is_some_and(|library| library.holds(object));
        if is_ours { 0 } else { next(destructor, value, object) }
    }
    // A process whose main thread has left ends with its last thread, which must not be one of ours.
    fn pthread_exit(result: *mut c_void) -> () {
        if libc::gettid() == libc::getpid() && settings::get().is_some() {
            let _ = spawn("pagetide-exit", exit_with_last_thread);
        }
        next(result)
    }
}

fn exit_with_last_thread() {
    while program_has_threads().unwrap_or(true) {
        std::thread::sleep(POLL);
    }
    std::process::exit(0);
}

fn program_has_threads() -> std::io::Result<bool> {
    let count = || std::fs::read_dir("/proc/self/task").map(Iterator::count);
    let mut listed = 0;
    for task in std::fs::read_dir("/proc/self/task")? {
        let status = std::fs::read(task?.path().join("status"))?;
        let is_ours = status.starts_with(b"Name:\tpagetide-") || status.starts_with(b"Name:\tiou-");
        if !is_ours && !String::from_utf8_lossy(&status).contains("State:\tZ") {
            return Ok(true);
        }
        listed += 1;
    }
    // A listing skips threads when others end during it.
    Ok(count()? != listed)
}
