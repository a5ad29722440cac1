//! The way in where a program cannot be traced: its loader preloads the layer, and calls this constructor.

use pagetide::internals::control_block::VARIABLE;

use super::start;
use super::surroundings::Surroundings;
use crate::job::{Invitation, Job, PRELOAD};
use crate::messages;
use crate::obstacle::Obstacle;
use crate::thread::Thread;

#[used]
#[unsafe(link_section = ".init_array")]
pub static CONSTRUCTOR: unsafe extern "C" fn() = {
    unsafe extern "C" fn construct() {
        // SAFETY: none of the layer's code has run yet.
        unsafe { start::on_own_stack(&mut (), begin) };
    }
    construct
};

/// The stack pointer that the process began with. Only glibc would give a constructor the lists that are there.
fn first_stack_pointer() -> Option<usize> {
    const STARTSTACK: usize = 28;
    let line = std::fs::read("/proc/self/stat").ok()?;
    let end_of_name = line.iter().rposition(|&byte| byte == b')')?;
    let mut from_third = str::from_utf8(&line[end_of_name + 1..]).ok()?.split_whitespace();
    from_third.nth(STARTSTACK - 3)?.parse().ok().filter(|&address| address != 0)
}

unsafe extern "C" fn begin((): &mut ()) {
    let Some(stack_pointer) = first_stack_pointer() else { return };
    // SAFETY: none of the program's code has run, so the lists are still the kernel's.
    let surroundings = unsafe { Surroundings::at(stack_pointer) };
    let Some(preload) = surroundings.variable(PRELOAD) else { return };
    let Some(directions) = surroundings.variable(VARIABLE) else { return };
    let Some(job) = Invitation::in_variables(directions.entry, preload.value).and_then(Job::join) else {
        return;
    };
    let program = surroundings.program();
    let Some(obstacle) = Obstacle::find(program.as_ref(), preload.after_first()) else {
        surroundings.hide(&preload, &directions);
        if start::enter(job, program) {
            Thread::current().expect("it has just been entered").signals.actions().take_earlier_handlers();
        }
        return;
    };
    messages::say_not_paged(obstacle);
    match obstacle {
        Obstacle::Sanitizer => surroundings.run_again(&surroundings.without_layer(&preload)),
        // The variables stay, so that the programs that it starts are paged.
        Obstacle::EarlierThreads => {}
        _ => surroundings.hide(&preload, &directions),
    }
}
