//! Takes a process in, before any of its own code has run.

use pagetide::internals::control_block::VARIABLE;
use pagetide::internals::lock_order::without_thread_locals;
use pagetide::internals::process::growth;
use pagetide::internals::{REPORTER, die};

use super::surroundings::{Strings, Surroundings};
use super::trap;
use crate::arch::stack::call_on;
use crate::job::{Job, PRELOAD};
use crate::memory::Memory;
use crate::messages;
use crate::obstacle::Obstacle;
use crate::runtime::environment;
use crate::runtime::image::Image;
use crate::runtime::imports::{self, StandIns};
use crate::runtime::stack::Stack;
use crate::thread::Thread;

/// What the process was started with. Only glibc passes the lists to a constructor.
struct Start {
    arguments: Strings,
    environment: Strings,
    stand_ins: Option<StandIns>,
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: unsafe extern "C" fn(i32, Strings, Strings) = {
    unsafe extern "C" fn construct(_: i32, arguments: Strings, environment: Strings) {
        // SAFETY: none of the layer's code has run yet.
        let mut start = Start { arguments, environment, stand_ins: Some(unsafe { StandIns::install() }) };
        // Our thread-local storage is at the top of that stack.
        if let Ok(stack) = without_thread_locals(Stack::map) {
            // SAFETY: the stack is new.
            unsafe { call_on(&mut start, stack.room().end, begin) };
        }
    }
    construct
};

unsafe extern "C" fn begin(start: &mut Start) {
    let has_glibc = imports::has_glibc();
    let environment = if has_glibc { Some(start.environment) } else { imports::program_environment() };
    let Some(environment) = environment else { return };
    // SAFETY: none of the program's code has run, so the list is still the kernel's.
    let surroundings = unsafe { Surroundings::at(environment) };
    let Some(preload) = surroundings.variable(PRELOAD) else { return };
    let Some(directions) = surroundings.variable(VARIABLE) else { return };
    let Some(job) = Job::join(directions.entry, preload.value) else { return };
    let program = if has_glibc { surroundings.program() } else { None };
    let stand_ins = start.stand_ins.take().expect("the constructor has installed them");
    let Some(obstacle) = Obstacle::find(program.as_ref(), stand_ins.imported_memcpy()) else {
        stand_ins.remove();
        surroundings.hide(&preload, &directions);
        return enter(job, program);
    };
    messages::say_not_paged(obstacle);
    match obstacle {
        Obstacle::Sanitizer => surroundings.run_again(start.arguments, &surroundings.without_layer(&preload)),
        Obstacle::Tracer | Obstacle::Filter => surroundings.hide(&preload, &directions),
        // The variables stay, so that the programs that it starts are paged.
        Obstacle::OtherLibc | Obstacle::EarlierThreads => {}
    }
}

fn enter(job: &Job, program: Option<Image>) {
    environment::set(job.directions.settings.clone());
    let _ = REPORTER.set(messages::print);
    std::panic::set_hook(Box::new(|panic| die(panic)));
    let memory = match Memory::at_start(program.iter().flat_map(Image::zeroed)) {
        Ok(memory) => memory,
        Err(cause) => {
            return messages::say_not_paged(format_args!(
                "it cannot join the job: {cause}; raise `ulimit -v`"
            ));
        }
    };
    match trap::install(Thread::first(memory, Stack::current())) {
        Ok(()) => growth::begin(&memory.space, false),
        Err(error) => messages::say_not_paged(format_args!(
            "its system calls cannot be trapped: {}; allow prctl in its sandbox",
            std::io::Error::from_raw_os_error(-error as i32)
        )),
    }
}
