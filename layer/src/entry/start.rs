//! Takes a process in, before any of its own code has run.

use pagetide::internals::lock_order::without_thread_locals;
use pagetide::internals::process::growth;
use pagetide::internals::{REPORTER, die};

use super::trap;
use crate::arch::stack::call_on;
use crate::job::Job;
use crate::memory::Memory;
use crate::runtime::environment;
use crate::runtime::image::Image;
use crate::runtime::stack::Stack;
use crate::thread::Thread;
use crate::{messages, patches};

/// Calls `begin` on a stack of the layer's, at whose top is our thread-local storage. It is not called if there is no
/// room for one.
///
/// # Safety
/// The call must be sound.
pub unsafe fn on_own_stack<T>(argument: &mut T, begin: unsafe extern "C" fn(&mut T)) {
    if let Ok(stack) = without_thread_locals(Stack::map) {
        // SAFETY: the stack is new.
        unsafe { call_on(argument, stack.room().end, begin) };
    }
}

/// Returns whether the process is under the layer now. If not, that has been said.
pub fn enter(job: &Job, program: Option<Image>) -> bool {
    environment::set(job.directions.settings.clone());
    let _ = REPORTER.set(messages::print);
    std::panic::set_hook(Box::new(|panic| die(panic)));
    let memory = match Memory::at_start(program.iter().flat_map(Image::zeroed)) {
        Ok(memory) => memory,
        Err(cause) => {
            messages::say_not_paged(format_args!("it cannot join the job: {cause}; raise `ulimit -v`"));
            return false;
        }
    };
    if let Err(error) = trap::install(Thread::first(memory, Stack::current())) {
        messages::say_not_paged(format_args!(
            "its system calls cannot be trapped: {}; allow prctl in its sandbox",
            std::io::Error::from_raw_os_error(-error as i32)
        ));
        return false;
    }
    patches::begin(program.as_ref(), job.directions.may_use_keys);
    growth::begin(&memory.space, false);
    true
}
